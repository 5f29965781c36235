//! The first items of a listing by some key, and the JSON that `/flows` and `/links` answer with.

use std::cmp::Reverse;

use serde::Serialize;

use crate::config::fold;
use crate::relay::{Rule, Settings};

pub const DEFAULT_LIMIT: usize = 100;
const MOST_LISTED: usize = 10_000;
const MOST_SUGGESTED: usize = 8;

/// The largest items so far. It holds at most twice the limit, however many it is offered.
pub struct Ranking<T> {
    /// What the items are called.
    plural: &'static str,
    limit: usize,
    total: u64,
    matched: u64,
    best: Vec<(Reverse<u64>, T)>,
}

impl<T: Send> Ranking<T> {
    /// The error tells the client what is wrong with its limit.
    pub fn new(plural: &'static str, limit: Option<usize>) -> anyhow::Result<Self> {
        let limit = limit.unwrap_or(DEFAULT_LIMIT);
        anyhow::ensure!(
            limit <= MOST_LISTED,
            "the limit must be {MOST_LISTED} or less; use a filter to see other {plural}"
        );
        Ok(Self {
            plural,
            limit,
            total: 0,
            matched: 0,
            best: Vec::new(),
        })
    }

    /// An item that has not passed the filters has no `key`, and is only counted.
    pub fn offer(&mut self, key: Option<u64>, item: T) {
        self.total += 1;
        if let Some(key) = key {
            self.matched += 1;
            self.best.push((Reverse(key), item));
            if self.best.len() >= 2 * self.limit {
                self.trim();
            }
        }
    }

    /// The number of items that it was offered, and the largest.
    pub fn into_best(mut self) -> (u64, impl Iterator<Item = T>) {
        self.trim();
        (self.total, self.best.into_iter().map(|(_, item)| item))
    }

    /// The number of items in the answer, and its JSON with each item `shown` on a line. The `doubt`
    /// is a warning if nothing has matched.
    pub fn finish<S: Serialize>(
        mut self,
        shown: fn(&T) -> S,
        doubt: Option<String>,
    ) -> (usize, impl Iterator<Item = String> + Send + use<T, S>) {
        self.trim();
        let Self {
            plural,
            total,
            matched,
            best,
            ..
        } = self;
        let warning = doubt.filter(|_| matched == 0);
        let warning = warning.map_or(String::new(), |it| {
            format!("\"warning\":{},", serde_json::json!(it))
        });
        let head = format!("{{\"total\":{total},\"matched\":{matched},{warning}\"{plural}\":[");
        let count = best.len();
        let lines = best.into_iter().enumerate().map(move |(index, (_, item))| {
            let comma = if index == 0 { "" } else { "," };
            format!("{comma}\n{}", serde_json::json!(shown(&item)))
        });
        (
            count,
            [head].into_iter().chain(lines).chain(["\n]}\n".into()]),
        )
    }

    fn trim(&mut self) {
        self.best.sort_by_key(|(key, _)| *key);
        self.best.truncate(self.limit);
    }
}

/// Whether `name` passes a filter that asks for the `wanted` one, if it asks.
pub fn is_named(wanted: Option<&str>, name: &str) -> bool {
    wanted.is_none_or(|wanted| fold(wanted) == fold(name))
}

/// Says so if the `wanted` name is not among those that `name_of` gives for the rules.
pub fn unknown_name(
    kind: &str,
    wanted: Option<&str>,
    settings: &Settings,
    name_of: fn(&Rule) -> Option<&str>,
) -> Option<String> {
    let names = || settings.rules().filter_map(name_of);
    let wanted = wanted.filter(|_| !names().any(|name| is_named(wanted, name)))?;
    let mut known = Vec::from_iter(names().map(|name| format!("{name:?}")).take(MOST_SUGGESTED));
    known.dedup();
    let known = if known.is_empty() {
        "none".into()
    } else {
        known.join(", ")
    };
    let more = if names().count() > MOST_SUGGESTED {
        " and more"
    } else {
        ""
    };
    Some(format!(
        "no {kind} is named {wanted:?}; the settings have {known}{more}"
    ))
}

#[cfg(test)]
#[path = "../../tests/unit/daemon/ranking.rs"]
mod tests;

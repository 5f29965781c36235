//! What `/flows` and `/links` have in common: the first items by some key, and the JSON around them.

use std::cmp::Reverse;
use std::iter::once;

use ipnet::IpNet;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use smart_default::SmartDefault;

use crate::config::{fold, values};
use crate::relay::{Rule, Settings};

pub const DEFAULT_LIMIT: usize = 100;
const MOST_LISTED: usize = 10_000;
const MOST_SUGGESTED: usize = 8;

/// The parameters in a listing's URL.
pub trait Filter: DeserializeOwned {
    type Item: Send + 'static;
    type Shown: Serialize + From<Self::Item>;
    /// What the items are called, and what the parameter `destination` names.
    const PLURAL: &str;
    const NAMED: &str;

    /// The parameters `host`, `destination` and `limit`.
    fn common(&self) -> (Option<&str>, Option<&str>, usize);
    /// The name that `destination` must be to match the items of a rule.
    fn name_of(rule: &Rule) -> Option<&str>;
    /// What an item is ranked by, if it passes the filters. `hosts` is the parameter `host`.
    fn key(&self, hosts: Option<IpNet>, item: &Self::Item) -> Option<u64>;
}

/// A listing as its client reads it.
#[derive(Debug, Deserialize)]
pub struct Listing<T> {
    pub total: u64,
    /// Those that passed the filters, of which `items` has the first.
    pub matched: u64,
    /// Why nothing can match.
    pub warning: Option<String>,
    #[serde(alias = "flows", alias = "links")]
    pub items: Vec<T>,
}

/// The busiest of so many.
#[derive(Debug, Clone, SmartDefault, Serialize, Deserialize)]
pub struct Top<T> {
    pub total: u64,
    pub rows: Vec<T>,
}

/// The largest items so far. It holds at most twice the limit, however many it is offered.
pub struct Ranking<F: Filter> {
    filter: F,
    hosts: Option<IpNet>,
    limit: usize,
    total: u64,
    matched: u64,
    best: Vec<(Reverse<u64>, F::Item)>,
}

impl<F: Filter> Ranking<F> {
    /// The error tells the client what is wrong with its `parameters`.
    pub fn new(parameters: &str) -> anyhow::Result<Self> {
        let filter: F = serde_urlencoded::from_str(parameters)?;
        let ((host, _, limit), plural) = (filter.common(), F::PLURAL);
        anyhow::ensure!(
            limit <= MOST_LISTED,
            "the limit must be {MOST_LISTED} or less; use a filter to see other {plural}"
        );
        Ok(Self {
            hosts: host.map(values::prefix).transpose()?,
            filter,
            limit,
            total: 0,
            matched: 0,
            best: Vec::new(),
        })
    }

    pub fn offer(&mut self, item: F::Item) {
        self.total += 1;
        if let Some(key) = self.filter.key(self.hosts, &item) {
            self.matched += 1;
            self.best.push((Reverse(key), item));
            if self.best.len() >= 2 * self.limit {
                self.trim();
            }
        }
    }

    pub fn into_top(mut self) -> Top<F::Shown> {
        self.trim();
        Top {
            total: self.total,
            rows: self.best.into_iter().map(|it| it.1.into()).collect(),
        }
    }

    /// The number of items in the answer, and the JSON of a [`Listing`] with each item on a line.
    pub fn finish(mut self, settings: &Settings) -> (usize, impl Iterator<Item = String> + use<F>) {
        self.trim();
        let (total, matched, plural, count) =
            (self.total, self.matched, F::PLURAL, self.best.len());
        let warning = self.unknown_name(settings).filter(|_| matched == 0);
        let warning = warning.map_or(String::new(), |it| format!("\"warning\":{},", json!(it)));
        let head = format!("{{\"total\":{total},\"matched\":{matched},{warning}\"{plural}\":[");
        let lines = self.best.into_iter().enumerate().map(|(index, (_, item))| {
            let comma = if index == 0 { "" } else { "," };
            format!("{comma}\n{}", json!(F::Shown::from(item)))
        });
        (count, once(head).chain(lines).chain(["\n]}\n".into()]))
    }

    /// Says so if no rule has the name that is asked for.
    fn unknown_name(&self, settings: &Settings) -> Option<String> {
        let (_, wanted, _) = self.filter.common();
        let names = || settings.rules().filter_map(F::name_of);
        let wanted = wanted.filter(|_| !names().any(|name| is_named(wanted, name)))?;
        let mut known =
            Vec::from_iter(names().map(|name| format!("{name:?}")).take(MOST_SUGGESTED));
        known.dedup();
        let known = match (known.join(", "), names().count()) {
            (_, 0) => "none".into(),
            (all, ..=MOST_SUGGESTED) => all,
            (first, _) => first + " and more",
        };
        let problem = format!("no {} is named {wanted:?}", F::NAMED);
        Some(format!("{problem}; the settings have {known}"))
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

/// Checks a flag that is sent on as the parameter `host`.
pub fn prefix(text: &str) -> anyhow::Result<String> {
    Ok(values::prefix(text)?.to_string())
}

#[cfg(test)]
#[path = "../../tests/unit/daemon/ranking.rs"]
mod tests;

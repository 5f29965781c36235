//! The first items of a listing by some key, and the JSON that `/flows` and `/links` answer with.

use std::cmp::Reverse;

use serde::Serialize;

use crate::config::fold;

pub const DEFAULT_LIMIT: usize = 100;
const MOST_LISTED: usize = 10_000;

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

    /// The number of items in the answer, and its JSON with each item `shown` on a line.
    pub fn finish<S: Serialize>(
        mut self,
        shown: fn(&T) -> S,
    ) -> (usize, impl Iterator<Item = String> + Send) {
        self.trim();
        let Self {
            plural,
            total,
            matched,
            best,
            ..
        } = self;
        let head = format!("{{\"total\":{total},\"matched\":{matched},\"{plural}\":[");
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_little_however_much_it_is_offered() {
        let mut ranking = Ranking::new("numbers", Some(2)).unwrap();
        for number in 0..1000 {
            ranking.offer((number % 2 == 0).then_some(number), number);
            assert!(ranking.best.len() <= 4);
        }
        let json: String = ranking.finish(|it| *it).1.collect();
        assert_eq!(
            json,
            "{\"total\":1000,\"matched\":500,\"numbers\":[\n998,\n996\n]}\n"
        );
    }
}

//! Keeps the statistics of each pair of a destination and an algorithm.
//!
//! A pair gets its entry with its first flow, so thousands of unused rules cost nothing. A flow
//! stays with its pair when the settings change.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use slab::Slab;

use super::listing::Cursor;
use super::settings::{Rule, Settings};
use super::stats::DestinationStats;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Account(usize);

#[derive(Debug, Default)]
pub struct Ledger {
    stats: Slab<DestinationStats>,
    accounts: HashMap<(Arc<str>, &'static str), Account>,
}

impl Ledger {
    /// Forgets the pairs that are neither configured nor in use, and opens the default's, so that
    /// a gateway without traffic still has series to show.
    pub fn follow(&mut self, settings: &Settings) {
        if !self.stats.is_empty() {
            let configured: HashSet<_> = settings.rules().filter_map(pair).collect();
            self.accounts.retain(|pair, account| {
                let keep = configured.contains(pair) || self.stats[account.0].active > 0;
                if !keep {
                    self.stats.remove(account.0);
                }
                keep
            });
        }
        self.open(&settings.default);
    }

    /// `None` for a rule that bypasses.
    pub fn open(&mut self, rule: &Rule) -> Option<Account> {
        let account = self
            .accounts
            .entry(pair(rule)?)
            .or_insert_with_key(|(name, algorithm)| {
                let stats = DestinationStats {
                    destination: name.clone(),
                    algorithm,
                    ..DestinationStats::default()
                };
                Account(self.stats.insert(stats))
            });
        Some(*account)
    }

    pub fn get(&self, account: Account) -> &DestinationStats {
        &self.stats[account.0]
    }

    pub fn get_mut(&mut self, account: Account) -> &mut DestinationStats {
        &mut self.stats[account.0]
    }

    pub fn page(&self, from: Cursor, slots: usize) -> (Vec<DestinationStats>, Option<Cursor>) {
        let (stats, next) = from.page(&self.stats, slots);
        (stats.cloned().collect(), next)
    }
}

fn pair(rule: &Rule) -> Option<(Arc<str>, &'static str)> {
    Some((rule.name.clone(), rule.algorithm.as_ref()?.name()))
}

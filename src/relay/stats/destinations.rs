//! Keeps the statistics of each pair of a destination and an algorithm.
//!
//! A pair gets its entry with its first flow, so thousands of unused rules cost nothing. A flow
//! stays with its pair when the settings change.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use slab::Slab;

use super::DestinationStats;
use super::listing::{Cursor, Page};
use crate::relay::policy::settings::{Rule, Settings};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StatsId(usize);

/// The name of a rule, and that of its algorithm.
pub type Pair = (Arc<str>, &'static str);

#[derive(Debug, Default)]
pub struct DestinationTable {
    stats: Slab<DestinationStats>,
    ids: HashMap<Pair, StatsId>,
}

impl DestinationTable {
    /// Forgets the pairs that are neither configured nor in use, and opens the default's, so that
    /// a gateway without traffic still has series to show.
    pub fn follow(&mut self, settings: &Settings) {
        if !self.stats.is_empty() {
            let configured: HashSet<_> = settings.rules().filter_map(pair).collect();
            self.ids.retain(|pair, stats_id| {
                let keep = configured.contains(pair) || self.stats[stats_id.0].active > 0;
                if !keep {
                    self.stats.remove(stats_id.0);
                }
                keep
            });
        }
        self.open(&settings.default);
    }

    /// `None` for a rule that bypasses.
    pub fn open(&mut self, rule: &Rule) -> Option<StatsId> {
        let entry = self.ids.entry(pair(rule)?);
        let stats_id = entry.or_insert_with_key(|(name, algorithm)| {
            let stats = DestinationStats {
                destination: name.clone(),
                algorithm,
                ..DestinationStats::default()
            };
            StatsId(self.stats.insert(stats))
        });
        Some(*stats_id)
    }

    pub fn get(&self, stats_id: StatsId) -> &DestinationStats {
        &self.stats[stats_id.0]
    }

    pub fn get_mut(&mut self, stats_id: StatsId) -> &mut DestinationStats {
        &mut self.stats[stats_id.0]
    }

    /// `None` if it has been forgotten.
    pub fn find(&mut self, pair: &Pair) -> Option<&mut DestinationStats> {
        self.stats.get_mut(self.ids.get(pair)?.0)
    }

    pub fn page(&self, from: Cursor, slots: usize) -> Page<DestinationStats> {
        let (stats, next) = from.page(&self.stats, slots);
        (stats.into_iter().cloned().collect(), next)
    }
}

pub fn pair(rule: &Rule) -> Option<Pair> {
    Some((rule.name.clone(), rule.algorithm.as_ref()?.name()))
}

//! What a relay tells of itself: its statistics, its shared links and its flows.

use std::sync::Arc;

use super::journal::Journal;
use super::stats::listing::Page;
use super::table::Kind;
use super::{Cursor, DestinationStats, FlowInfo, Policy, Relay, Stats};
use crate::tcp::LinkReport;
use crate::units::Instant;
use crate::wire::Side;

impl Relay {
    pub fn stats(&self) -> Stats {
        Stats {
            destinations: self.destinations(Cursor::default(), usize::MAX).0,
            ..self.totals()
        }
    }

    /// The statistics of up to `most` destinations, and where they go on.
    pub fn destinations(&self, from: Cursor, most: usize) -> Page<DestinationStats> {
        self.destinations.page(from, most)
    }

    /// The statistics without the destinations, of which there may be thousands.
    pub fn totals(&self) -> Stats {
        Stats {
            pending_handshakes: self.table.count(Kind::Handshake) as u64,
            buffer_bytes: self.memory.used(),
            dormant: self.table.count(Kind::Dormant) as u64,
            lacks_journal: self.keeps_terms && self.journal.is_none(),
            journal_bytes: self.memory.used_by_journal(),
            journal_shortages: self.journal.as_ref().map_or(0, Journal::shortages),
            ..self.stats.clone()
        }
    }

    /// The links without a prefix, by their names, once for each direction. All relays have
    /// the same.
    pub fn links(&self, now: Instant) -> Vec<(Arc<str>, LinkReport)> {
        let (named, mut reports) = (self.policy.links().named(), Vec::new());
        for source in Side::BOTH {
            for (name, link) in &named {
                let report = link.measured(source).map(|it| it.report(now));
                reports.extend(report.map(|it| (name.clone(), it)));
            }
        }
        reports
    }

    /// All relays have the same.
    pub fn policy(&self) -> &Arc<Policy> {
        &self.policy
    }

    /// Up to `most` flows, and where the listing goes on. A page at a time keeps the frames moving.
    pub fn list(&self, now: Instant, from: Cursor, most: usize) -> Page<FlowInfo> {
        let (connections, next) = self.table.page(from, most);
        let flows = connections.into_iter().filter_map(|it| {
            let flow = it.state.flow()?;
            Some(flow.describe(now, it.state.label(), &self.destinations))
        });
        (flows.collect(), next)
    }
}

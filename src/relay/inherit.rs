//! What a relay takes over from an earlier one, and leaves to the next.

use std::collections::HashSet;
use std::sync::Arc;

use super::connection::Gap;
use super::flow::Flow;
use super::journal::{Inherited, Journal};
use super::turn::Turn;
use super::{End, Relay, Sink};
use crate::units::Instant;

/// What a relay starts with.
#[derive(Debug, Default)]
pub struct Inheritance {
    /// Without one, nothing outlives this relay.
    pub journal: Option<Journal>,
    pub connections: Vec<Inherited>,
    /// The [hashes](Inherited::hash) of all relays' inherited connections, if there are several relays.
    pub pinned: Arc<HashSet<u64>>,
}

impl Relay {
    /// Keeps connections' terms from now on, and takes over those of an earlier relay. To be called first.
    pub fn inherit(&mut self, now: Instant, inheritance: Inheritance, sink: &mut impl Sink) {
        if inheritance.journal.is_some() {
            self.memory.hold_twice();
        }
        (self.journal, self.pinned) = (inheritance.journal, inheritance.pinned);
        self.keeps_terms = true;
        let mut turn = self.turn(now, sink);
        for inherited in inheritance.connections {
            turn.inherit(inherited);
        }
    }

    /// Lets go of the flows whose owed bytes are in the journal, without a word to their hosts.
    /// Returns how many there were.
    pub fn hand_over(&mut self, now: Instant, sink: &mut impl Sink) -> usize {
        let before = self.flows();
        self.turn(now, sink).run_all(|connection, cx| {
            if cx.journal.is_some() && connection.state.flow().is_some_and(Flow::owes_any) {
                connection.take_flow(cx, End::Shutdown);
            }
        });
        before - self.flows()
    }

    /// Wipes from the journal what no connection needs any more. To be called last.
    pub fn close(&mut self) {
        if let Some(journal) = &mut self.journal {
            journal.close();
        }
    }
}

impl Turn<'_> {
    /// Owed bytes are delivered whatever the limits say, and even if the connection is now bypassed.
    fn inherit(&mut self, inherited: Inherited) {
        let checkpoint = inherited.checkpoint;
        if !checkpoint.hosts.lan.template.fits(self.cx.link.framing) {
            return inherited.original.release();
        }
        let (key, id) = (checkpoint.key, self.table.insert(checkpoint.key));
        if !checkpoint.owes() {
            self.run(id, |it, cx| it.keep_terms(cx, checkpoint));
            return inherited.original.release();
        }
        let matched = self.policy.for_flow(&key, checkpoint.server);
        let mut rule = matched.clone();
        rule.algorithm.get_or_insert_default();
        let stats_id = self.cx.destinations.open(&rule);
        let stats_id = stats_id.expect("it has an algorithm");
        let negotiated = checkpoint.negotiated(self.cx.link);
        let mut flow = Flow::new(self.cx.now, key, &negotiated, &rule, stats_id);
        flow.enrol(self.policy, matched, self.host_cache);
        if flow.follow(self.policy) {
            self.unwanted.insert(id);
        }
        self.run(id, |connection, cx| {
            let available = flow.inherit(cx, inherited);
            connection.splice(cx, flow);
            connection.doubt(cx, Gap::Absence, checkpoint, Some(available));
        });
    }
}

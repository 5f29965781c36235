//! What a relay takes over from an earlier one, and leaves to the next.

use std::collections::HashSet;
use std::sync::Arc;

use smoltcp::time::Instant;

use super::connection::Gap;
use super::flow::Flow;
use super::journal::{Inherited, Journal};
use super::{End, Relay, Rule, Sink};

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
        for inherited in inheritance.connections {
            let checkpoint = inherited.checkpoint;
            let fits = checkpoint.hosts.lan.template.fits(self.link.framing);
            if fits && checkpoint.owes() {
                self.inherit_debt(now, inherited, sink);
                continue;
            }
            if fits {
                let id = self.table.insert(checkpoint.key);
                self.run(now, id, sink, |connection, cx| {
                    connection.keep_terms(cx, checkpoint)
                });
            }
            inherited.original.release();
        }
    }

    /// Lets go of the flows whose owed bytes are in the journal, without a word to their hosts.
    /// Returns how many there were.
    pub fn hand_over(&mut self, now: Instant, sink: &mut impl Sink) -> usize {
        let before = self.flows();
        self.run_all(now, sink, |connection, cx| {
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

    /// Owed bytes are delivered whatever the limits say, and even if the connection is now bypassed.
    fn inherit_debt(&mut self, now: Instant, inherited: Inherited, sink: &mut dyn Sink) {
        let (checkpoint, policy) = (inherited.checkpoint, Arc::clone(&self.policy));
        let matched = policy.for_flow(&checkpoint.key, checkpoint.server);
        let algorithm = matched.rule.algorithm.clone().unwrap_or_default();
        let rule = Rule {
            algorithm: Some(algorithm.clone()),
            ..matched.rule.clone()
        };
        let Some(stats_id) = self.destinations.open(&rule) else {
            return;
        };
        let negotiated = checkpoint.negotiated(&self.link);
        let mut flow = Box::new(Flow::new(
            now,
            checkpoint.key,
            &negotiated,
            &algorithm,
            stats_id,
        ));
        flow.enrol(&policy, matched, &self.host_cache);
        let id = self.table.insert(checkpoint.key);
        if flow.follow(&policy) {
            self.unwanted.insert(id);
        }
        self.run(now, id, sink, |connection, cx| {
            let available = flow.inherit(cx, inherited);
            connection.splice(cx, flow);
            connection.doubt(cx, Gap::Absence, checkpoint, Some(available));
        });
    }
}

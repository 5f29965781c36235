//! Taking connections up in mid-stream.
//!
//! ```text
//! flow --steps aside--> dormant --both hosts heard--> flow
//!                          ^                           ^
//! an earlier process's ----+--- owes nothing           +--- owes bytes: asks its hosts first
//! ```

pub mod checkpoint;
mod dormant;
mod identity;

use std::collections::HashSet;
use std::sync::Arc;

use smoltcp::time::{Duration, Instant};

use super::flow::Flow;
use super::handshake::Handshakes;
use super::handshake::extensions::Extensions;
use super::journal::{Inherited, Journal};
use super::{End, Frame, Relay, Rule, Sink};
use crate::wire::key::Key;
use crate::wire::parse::Packet;
use checkpoint::Checkpoint;
use dormant::{Dormant, DormantTable, Sighting};

/// How often dormant connections are looked at for their age, and how many each time.
const SWEEP: (Duration, usize) = (Duration::from_secs(1), 256);

/// What a relay that takes connections up has beyond one that does not.
#[derive(Debug)]
pub struct Resumption {
    dormant: DormantTable,
    /// Handshakes that are followed only for their terms.
    watched: Handshakes,
    /// The hashes of the connections that were handed out to the relays by that hash.
    pub pinned: Arc<HashSet<u64>>,
    began: Instant,
    next_sweep: Instant,
}

/// What a relay starts with.
#[derive(Debug, Default)]
pub struct Inheritance {
    /// Without one, nothing outlives this relay.
    pub journal: Option<Journal>,
    pub connections: Vec<Inherited>,
    /// The [hashes](Inherited::hash) of all relays' inherited connections, if there are several relays.
    pub pinned: Arc<HashSet<u64>>,
}

impl Resumption {
    pub fn dormant_connections(&self) -> usize {
        self.dormant.len()
    }
}

impl Relay {
    /// Keeps connections' terms from now on, and takes over those of an earlier relay. To be called
    /// first. The inherited connections are in the journal when it returns, as far as there is room.
    pub fn inherit(&mut self, now: Instant, inheritance: Inheritance, sink: &mut impl Sink) {
        if inheritance.journal.is_some() {
            self.memory.hold_twice();
        }
        self.journal = inheritance.journal;
        self.resumption = Some(Box::new(Resumption {
            dormant: DormantTable::default(),
            watched: Handshakes::default(),
            pinned: inheritance.pinned,
            began: now,
            next_sweep: now,
        }));
        for inherited in inheritance.connections {
            let checkpoint = &inherited.checkpoint;
            if !checkpoint.hosts.lan.template.fits(self.link.framing) {
                continue;
            }
            match checkpoint.owes() {
                true => self.rescue(now, inherited, sink),
                false => self.keep_terms(now, *checkpoint, 0),
            }
        }
    }

    /// Lets go of the flows whose owed bytes are all in the journal, without a word to their hosts.
    /// Returns how many there were.
    pub fn hand_over(&mut self) -> usize {
        let mut ids = self.table.ids();
        ids.retain(|&id| self.table.get(id).flow.can_be_handed_over());
        for &id in &ids {
            self.remove_flow(id, End::Shutdown)
                .flow
                .release(&mut self.memory);
        }
        ids.len()
    }

    /// Wipes from the journal what no connection needs any more. To be called last.
    pub fn close(&mut self) {
        if let Some(journal) = &mut self.journal {
            journal.close();
        }
    }

    /// Takes in a segment that no flow has taken.
    pub(super) fn watch_unspliced(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        frame: &Frame<'_>,
        sink: &mut dyn Sink,
    ) {
        let Some(resumption) = &mut self.resumption else {
            return;
        };
        let dormant = resumption.dormant.get(&packet.key);
        if (dormant.is_none() && !packet.segment.flags.syn)
            || !(frame.checksum_trusted || packet.checksum_holds())
        {
            return;
        }
        if let Some(dormant) = dormant {
            let sighting = dormant.observe(now, packet, frame.segment_size);
            if sighting != Sighting::Over && std::mem::take(&mut dormant.has_gap) {
                sink.note_gap(packet.key.hosts);
            }
            match sighting {
                Sighting::Passing => {
                    if let Some(journal) = &mut self.journal {
                        journal.follow(&mut dormant.record, &dormant.checkpoint, &mut self.memory);
                    }
                }
                Sighting::Ready => self.take_up(now, &packet.key, sink),
                Sighting::Over => self.forget_terms(&packet.key),
            }
        }
        if packet.segment.flags.syn {
            self.watch_handshake(now, packet);
        }
    }

    /// Keeps the terms of a flow that has ended, if its connection goes on and could be spliced again.
    pub(super) fn retire(&mut self, now: Instant, flow: &Flow, end: End) {
        let setbacks = match end {
            End::Shutdown | End::Policy => 0,
            End::Evicted if !flow.has_lost_a_host() => 0,
            End::Rerouted => flow.setbacks(now),
            End::Memory => flow.setbacks(now).max(1),
            _ => return,
        };
        if self.resumption.is_some() {
            self.keep_terms(now, flow.checkpoint(), setbacks);
        }
    }

    pub(super) fn keep_terms(&mut self, now: Instant, checkpoint: Checkpoint, setbacks: u8) {
        self.forget_terms(&checkpoint.key);
        let most = self.limits.max_flows;
        let is_full = |it: &&mut Resumption| it.dormant.len() >= most;
        if let Some(full) = self.resumption.as_deref_mut().filter(is_full) {
            let Some(victim) = full.dormant.victim() else {
                return;
            };
            self.forget_terms(&victim);
        }
        let Some(resumption) = &mut self.resumption else {
            return;
        };
        let mut dormant = Dormant::new(now, checkpoint, setbacks);
        if let Some(journal) = &mut self.journal {
            journal.follow(&mut dormant.record, &dormant.checkpoint, &mut self.memory);
        }
        resumption.dormant.insert(dormant);
    }

    /// The work that has no deadline, and is done whenever the relay is polled.
    pub(super) fn tidy_state(&mut self, now: Instant) {
        if let Some(journal) = &mut self.journal {
            journal.tidy(now);
        }
        let is_due = |it: &&mut Resumption| now >= it.next_sweep;
        let Some(resumption) = self.resumption.as_deref_mut().filter(is_due) else {
            return;
        };
        let (interval, slots) = SWEEP;
        resumption.next_sweep = now + interval;
        while resumption.watched.expire(now) {}
        for key in resumption.dormant.expired(now, resumption.began, slots) {
            self.forget_terms(&key);
        }
    }

    /// The terms are settled with the SYN-ACK. The kernel may keep all later segments to itself.
    fn watch_handshake(&mut self, now: Instant, packet: &Packet<'_>) {
        let Some(Resumption { watched, .. }) = self.resumption.as_deref_mut() else {
            return;
        };
        if packet.segment.flags.ack {
            if let Some(negotiated) = watched.conclude(now, packet, &self.link)
                && self.table.find(&packet.key).is_none()
            {
                let checkpoint = Checkpoint::at_handshake(now, packet.key, &negotiated);
                self.keep_terms(now, checkpoint, 0);
            }
            return;
        }
        let rule = || self.policy.for_flow(&packet.key, packet.from.other()).rule;
        if !self.handshakes.contains(&packet.key) && (self.draining || rule().algorithm.is_none()) {
            // One that cannot be followed has no terms worth keeping.
            let _ = watched.on_syn(now, packet, Extensions::NONE, self.limits.max_handshakes);
        }
    }

    fn take_up(&mut self, now: Instant, key: &Key, sink: &mut dyn Sink) {
        let Some(dormant) = self.resumption.as_mut().and_then(|it| it.dormant.get(key)) else {
            return;
        };
        dormant.postpone(now);
        if self.draining || self.memory.is_tight() {
            return;
        }
        let (checkpoint, setbacks) = (dormant.resume(now), dormant.setbacks);
        let link = self.link;
        let negotiated = checkpoint.negotiated(&link);
        let resume = |flow: &mut Flow| flow.take_up(now, &checkpoint, &link, setbacks);
        if self.open_flow(now, *key, &negotiated, resume, sink).is_ok() {
            self.stats.taken_up += 1;
            self.forget_terms(key);
        }
    }

    /// Owed bytes are delivered whatever the limits say, and even if the connection is now bypassed.
    fn rescue(&mut self, now: Instant, inherited: Inherited, sink: &mut dyn Sink) {
        let (checkpoint, policy) = (&inherited.checkpoint, Arc::clone(&self.policy));
        let matched = policy.for_flow(&checkpoint.key, checkpoint.server);
        let algorithm = matched.rule.algorithm.clone().unwrap_or_default();
        let negotiated = checkpoint.negotiated(&self.link);
        let mut flow = Flow::new(now, checkpoint.key, &negotiated, &algorithm);
        let Some(stats_id) = self.destinations.open(&Rule {
            algorithm: Some(algorithm),
            ..matched.rule.clone()
        }) else {
            return;
        };
        flow.enrol(&policy, matched, &self.host_cache);
        sink.note_gap(checkpoint.key.hosts);
        flow.rescue(now, inherited, &self.link, &mut self.memory);
        let is_unwanted = flow.follow(&policy);
        let id = self.insert_flow(now, flow, stats_id, sink);
        if is_unwanted {
            self.unwanted.insert(id);
        }
    }

    fn forget_terms(&mut self, key: &Key) {
        let dormant = self
            .resumption
            .as_mut()
            .and_then(|it| it.dormant.remove(key));
        if let Some((dormant, journal)) = dormant.zip(self.journal.as_mut()) {
            journal.erase(dormant.record, &mut self.memory);
        }
    }
}

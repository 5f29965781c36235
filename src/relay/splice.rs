//! From a SYN to a flow: whether a connection is spliced, and under which rule.

use std::sync::Arc;

use smoltcp::time::Instant;

use super::flow::Flow;
use super::handshake::extensions::Extensions;
use super::handshake::{Negotiated, Progress};
use super::resume::checkpoint::Checkpoint;
use super::stats::destinations::{StatsId, pair};
use super::table::{Entry, FlowId};
use super::trial::is_control;
use super::{Bypass, End, Group, Relay, Rule, Side, Sink, Verdict};
use crate::tcp::to_wire;
use crate::units::Fraction;
use crate::wire::key::Key;
use crate::wire::parse::Packet;

/// Where a segment of a handshake goes next.
pub enum Step {
    Forward(Extensions),
    /// To this flow, or else on its way.
    Flow(Option<FlowId>),
}

impl Relay {
    pub(super) fn begin_handshake(
        &mut self,
        now: Instant,
        syn: &Packet<'_>,
    ) -> Result<Extensions, Bypass> {
        if self.draining {
            return Err(Bypass::Draining);
        }
        let rule = self.policy.for_flow(&syn.key, syn.from.other()).rule;
        rule.algorithm.as_ref().ok_or(Bypass::Policy)?;
        // Extensions must not be left on a connection that is then not spliced.
        let has_room = self.table.len() + self.handshakes.len() < self.limits.max_flows;
        let extensions = if has_room && !is_control(rule, syn.segment.seq) {
            Extensions::wanted_by(rule)
        } else {
            Extensions::NONE
        };
        self.handshakes
            .on_syn(now, syn, extensions, self.limits.max_handshakes)
    }

    /// `old` is a flow with the same key, which an answered handshake replaces.
    pub(super) fn follow_handshake(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        old: Option<FlowId>,
        sink: &mut dyn Sink,
    ) -> Step {
        let outcome = match self.handshakes.on_segment(now, packet, &self.link) {
            Progress::None => return Step::Flow(old),
            Progress::Answered(extensions) => Ok(Step::Forward(extensions)),
            Progress::Complete(negotiated) => self
                .splice(now, packet, &negotiated, sink)
                .map(|id| Step::Flow(Some(id))),
            Progress::Failed(reason) => Err(reason),
        };
        if let Some(old) = old {
            self.with_flow(now, old, sink, |flow, _| flow.forget(End::Reused));
        }
        outcome.unwrap_or_else(|reason| {
            self.stats.bypassed.count(reason);
            Step::Flow(None)
        })
    }

    fn splice(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        negotiated: &Negotiated,
        sink: &mut dyn Sink,
    ) -> Result<FlowId, Bypass> {
        let (key, policy) = (packet.key, Arc::clone(&self.policy));
        let rule = policy.for_flow(&key, negotiated.server).rule;
        let is_timed = rule.control > Fraction::ZERO && self.trial.len() < self.limits.max_flows;
        let pair = pair(rule).filter(|_| is_timed && !is_too_near(rule, negotiated));
        let client = &negotiated.legs[negotiated.server.other()];
        let is_chosen = is_control(rule, to_wire(client.receive_start - 1)) && !negotiated.extended;
        let (opened, group) = match pair.is_some() && is_chosen {
            true => (Err(Bypass::Control), Group::Control),
            false => (
                self.open_flow(now, key, negotiated, |_| {}, sink),
                Group::Accelerated,
            ),
        };
        match (opened, pair) {
            (Ok(_) | Err(Bypass::Control), Some(pair)) => {
                self.destinations.open(rule);
                self.trial
                    .enrol(now, key, (pair, group), negotiated.legs.lan.receive_start);
            }
            (Err(Bypass::Policy | Bypass::MaxFlows), _) => {
                self.keep_terms(now, Checkpoint::at_handshake(now, key, negotiated), 0);
            }
            _ => {}
        }
        opened
    }

    /// Makes a flow if the rule and the limits allow it. `prepare` sees it before it has run.
    pub(super) fn open_flow(
        &mut self,
        now: Instant,
        key: Key,
        negotiated: &Negotiated,
        prepare: impl FnOnce(&mut Flow),
        sink: &mut dyn Sink,
    ) -> Result<FlowId, Bypass> {
        let policy = self.policy.clone();
        let matched = policy.for_flow(&key, negotiated.server);
        let rule = matched.rule;
        let (algorithm, stats_id) = rule
            .algorithm
            .as_ref()
            .zip(self.destinations.open(rule))
            .ok_or(Bypass::Policy)?;
        if is_too_near(rule, negotiated) {
            return Err(Bypass::MinRtt);
        }
        if self.table.len() >= self.limits.max_flows {
            let idle = self.table.find_evictable(now).ok_or(Bypass::MaxFlows)?;
            self.with_flow(now, idle, sink, |flow, _| flow.forget(End::Evicted));
        }
        let stats = self.destinations.get_mut(stats_id);
        stats.ecn_refused += u64::from(Extensions::wanted_by(rule).ecn && !negotiated.legs.wan.ecn);
        let mut flow = Flow::new(now, key, negotiated, algorithm);
        flow.enrol(&policy, matched, &self.host_cache);
        prepare(&mut flow);
        Ok(self.insert_flow(now, flow, stats_id, sink))
    }

    pub(super) fn insert_flow(
        &mut self,
        now: Instant,
        flow: Flow,
        stats_id: StatsId,
        sink: &mut dyn Sink,
    ) -> FlowId {
        let stats = self.destinations.get_mut(stats_id);
        stats.flows += 1;
        stats.active += 1;
        let id = self.table.insert(flow, stats_id);
        if self.resumption.is_some() {
            self.with_flow(now, id, sink, Flow::secure);
        }
        id
    }

    /// The caller gives back its pages.
    pub(super) fn remove_flow(&mut self, id: FlowId, end: End) -> Box<Entry> {
        let entry = self.table.remove(id);
        for side in Side::BOTH.into_iter().filter(|&side| entry.awaits[side]) {
            self.outages
                .set(entry.flow.key().hosts[side].addr, id, false);
        }
        let stats = self.destinations.get_mut(entry.stats_id);
        stats.active -= 1;
        stats.ended.count(end);
        self.unwanted.remove(&id);
        entry
    }
}

/// A connection that has been given extensions needs its flow, however near its host.
fn is_too_near(rule: &Rule, negotiated: &Negotiated) -> bool {
    let rtts = rule.min_rtt.zip(negotiated.legs.wan.rtt);
    rtts.is_some_and(|(least, rtt)| rtt < least) && !negotiated.extended
}

/// Sends a SYN or SYN-ACK on, as it came unless it is to offer something else.
pub fn forward(packet: &Packet<'_>, extensions: Extensions, sink: &mut dyn Sink) -> Verdict {
    if extensions == Extensions::of(packet) {
        return Verdict::Pass;
    }
    extensions.forward(packet, sink);
    Verdict::Consumed
}

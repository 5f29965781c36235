//! From a SYN to a flow: whether a connection is spliced, and under which rule.

use std::sync::Arc;

use smoltcp::time::Instant;

use super::checkpoint::Checkpoint;
use super::connection::State;
use super::flow::Flow;
use super::handshake::extensions::Extensions;
use super::handshake::{Handshake, Negotiated, Progress};
use super::stats::destinations::pair;
use super::table::Id;
use super::trial::{Subject, is_control};
use super::{Bypass, End, Group, Relay, Rule, Sink, Verdict};
use crate::tcp::to_wire;
use crate::units::Fraction;
use crate::wire::parse::Packet;

impl Relay {
    pub(super) fn begin_handshake(
        &mut self,
        now: Instant,
        id: Id,
        syn: &Packet<'_>,
        sink: &mut dyn Sink,
    ) -> Verdict {
        let earlier = self.table.get(id).take_handshake();
        self.table.recount(id);
        let (census, rule) = (
            self.table.census(),
            self.policy.for_flow(&syn.key, syn.from.other()).rule,
        );
        // Extensions must not be left on a connection that is then not spliced.
        let has_room = ((census.flows + census.handshakes) as usize) < self.limits.max_flows;
        let wanted = match rule.algorithm {
            _ if self.draining => Err(Bypass::Draining),
            None => Err(Bypass::Policy),
            Some(_) if has_room && !is_control(rule, syn.segment.seq) => {
                Ok(Extensions::wanted_by(rule))
            }
            Some(_) => Ok(Extensions::NONE),
        };
        let is_full = census.handshakes as usize >= self.limits.max_handshakes;
        let begun = Handshake::begin(now, syn, wanted.ok(), earlier).and_then(|begun| {
            if is_full {
                Err(Bypass::MaxHandshakes)
            } else {
                Ok(begun)
            }
        });
        if let Some(reason) = wanted.err().or(begun.as_ref().err().copied()) {
            self.stats.bypassed.count(reason);
        }
        // Even a connection that is bypassed now may be taken up later, which needs its terms.
        let Some((handshake, extensions)) =
            begun.ok().filter(|_| wanted.is_ok() || self.keeps_terms)
        else {
            return Verdict::Pass;
        };
        self.run(now, id, sink, |connection, cx| {
            connection.open(cx, handshake)
        });
        forward(syn, extensions, sink)
    }

    /// `None` unless the packet is the handshake's alone.
    pub(super) fn follow_handshake(
        &mut self,
        now: Instant,
        id: Id,
        packet: &Packet<'_>,
        sink: &mut dyn Sink,
    ) -> Option<Verdict> {
        let (connection, flags) = (self.table.get(id), packet.segment.flags);
        // Anyone can begin a handshake on a flow's ports, so its reset must not touch that flow.
        let may_shake = connection.state.flow().is_none() || (flags.syn && !flags.rst);
        let handshake = connection.handshake().filter(|_| may_shake)?;
        let is_for_splice = handshake.is_for_splice();
        let outcome = match handshake.on_segment(now, packet, &self.link) {
            Progress::None => return None,
            Progress::Answered(extensions) => {
                self.run(now, id, sink, |connection, cx| {
                    connection.end(cx, End::Reused)
                });
                return Some(forward(packet, extensions, sink));
            }
            Progress::Complete(negotiated) => Ok(negotiated),
            Progress::Failed(reason) => Err(reason),
        };
        self.run(now, id, sink, |connection, cx| {
            connection.end(cx, End::Reused);
            connection.forget(cx);
        });
        let spliced = outcome.and_then(|negotiated| {
            let spliced = match is_for_splice {
                true => self.splice(now, id, &negotiated, sink),
                false => Err(Bypass::Policy),
            };
            if let Err(Bypass::Policy | Bypass::MaxFlows) = spliced {
                let checkpoint = Checkpoint::at_handshake(now, packet.key, &negotiated);
                self.run(now, id, sink, |connection, cx| {
                    connection.keep_terms(cx, checkpoint)
                });
            }
            spliced
        });
        if let Some(reason) = spliced.err().filter(|_| is_for_splice) {
            self.stats.bypassed.count(reason);
        }
        None
    }

    /// Splices a dormant connection in mid-stream, if it is ready.
    pub(super) fn take_up(&mut self, now: Instant, id: Id, sink: &mut dyn Sink) {
        let State::Dormant(dormant) = &mut self.table.get(id).state else {
            return;
        };
        if !dormant.take_turn(now) || self.draining || self.memory.is_tight() {
            return;
        }
        let (checkpoint, setbacks) = (dormant.checkpoint, dormant.setbacks);
        let Ok(mut flow) = self.new_flow(now, id, &checkpoint.negotiated(&self.link), sink) else {
            return;
        };
        self.stats.taken_up += 1;
        self.run(now, id, sink, |connection, cx| {
            flow.take_up(cx, &checkpoint, setbacks);
            connection.splice(cx, flow);
        });
    }

    fn splice(
        &mut self,
        now: Instant,
        id: Id,
        negotiated: &Negotiated,
        sink: &mut dyn Sink,
    ) -> Result<(), Bypass> {
        let policy = Arc::clone(&self.policy);
        let rule = policy
            .for_flow(&self.table.get(id).key, negotiated.server)
            .rule;
        let has_room = (self.table.census().timed as usize) < self.limits.max_flows;
        let is_timed = rule.control > Fraction::ZERO && has_room && !is_too_near(rule, negotiated);
        let pair = pair(rule).filter(|_| is_timed);
        let client = &negotiated.legs[negotiated.server.other()];
        let is_chosen = is_control(rule, to_wire(client.receive_start - 1)) && !negotiated.extended;
        let (flow, group) = match pair.is_some() && is_chosen {
            true => (None, Group::Control),
            false => (
                Some(self.new_flow(now, id, negotiated, sink)?),
                Group::Accelerated,
            ),
        };
        let start = negotiated.legs.lan.receive_start;
        self.table.get(id).subject = pair.map(|pair| Subject::new(now, pair, group, start).into());
        self.destinations.open(rule);
        let flow = flow.ok_or(Bypass::Control)?;
        self.run(now, id, sink, |connection, cx| connection.splice(cx, flow));
        Ok(())
    }

    /// Makes a flow if the rule and the limits allow it.
    fn new_flow(
        &mut self,
        now: Instant,
        id: Id,
        negotiated: &Negotiated,
        sink: &mut dyn Sink,
    ) -> Result<Box<Flow>, Bypass> {
        let (key, policy) = (self.table.get(id).key, Arc::clone(&self.policy));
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
        if self.flows() >= self.limits.max_flows {
            let idle = self.table.find_evictable(now).ok_or(Bypass::MaxFlows)?;
            self.run(now, idle, sink, |connection, cx| {
                connection.end(cx, End::Evicted)
            });
        }
        let stats = self.destinations.get_mut(stats_id);
        stats.ecn_refused += u64::from(Extensions::wanted_by(rule).ecn && !negotiated.legs.wan.ecn);
        let mut flow = Box::new(Flow::new(now, key, negotiated, algorithm, stats_id));
        flow.enrol(&policy, matched, &self.host_cache);
        Ok(flow)
    }
}

/// A connection that has been given extensions needs its flow, however near its host.
fn is_too_near(rule: &Rule, negotiated: &Negotiated) -> bool {
    let rtts = rule.min_rtt.zip(negotiated.legs.wan.rtt);
    rtts.is_some_and(|(least, rtt)| rtt < least) && !negotiated.extended
}

/// Sends a SYN or SYN-ACK on, as it came unless it is to offer something else.
fn forward(packet: &Packet<'_>, extensions: Extensions, sink: &mut dyn Sink) -> Verdict {
    if extensions == Extensions::of(packet) {
        return Verdict::Pass;
    }
    extensions.forward(packet, sink);
    Verdict::Consumed
}

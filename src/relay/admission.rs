//! From a SYN to a flow: whether a connection is spliced, and under which rule.

use super::checkpoint::Checkpoint;
use super::connection::{Connection, State};
use super::control_group::{TimedConnection, is_control};
use super::flow::Flow;
use super::handshake::extensions::Extensions;
use super::handshake::{Handshake, Negotiated, Progress};
use super::stats::destinations::pair;
use super::table::{Id, Kind};
use super::turn::Turn;
use super::{Bypass, End, Group, Rule, Sink, Verdict};
use crate::tcp::to_wire;
use crate::units::Fraction;
use crate::wire::Packet;

impl Turn<'_> {
    pub(super) fn begin_handshake(&mut self, id: Id, syn: &Packet<'_>) -> Verdict {
        let earlier = self.table.get(id).take_handshake();
        self.table.recount(id);
        let rule = self.policy.for_flow(&syn.key, syn.from.other());
        // Extensions must not be left on a connection that is then not spliced.
        let spoken_for = self.table.count(Kind::Flow) + self.table.count(Kind::Handshake);
        let may_extend = spoken_for < self.limits.max_flows && !is_control(rule, syn.segment.seq);
        let (links, address) = (self.policy.links(), syn.key.hosts.wan.addr.into());
        let wanted = match rule.algorithm {
            _ if self.is_draining => Err(Bypass::Draining),
            None => Err(Bypass::Policy),
            Some(_) if !links.make_room(self.cx.now, rule, address) => Err(Bypass::MaxLinks),
            Some(_) if may_extend => Ok(Extensions::wanted_by(rule)),
            Some(_) => Ok(Extensions::default()),
        };
        let kind = wanted.map_or(Kind::Watched, |_| Kind::Handshake);
        let has_room = self.table.count(kind) < self.limits.max_handshakes;
        let begun = Handshake::begin(self.cx.now, syn, wanted.ok(), earlier)
            .and_then(|begun| has_room.then_some(begun).ok_or(Bypass::MaxHandshakes));
        if let Some(reason) = wanted.err().or(begun.as_ref().err().copied()) {
            self.cx.stats.bypassed.count(reason);
        }
        match begun {
            // Even a connection that is bypassed now may be taken up later, which needs its terms.
            Ok((handshake, extensions)) if wanted.is_ok() || self.cx.keeps_terms => {
                self.run(id, |it, cx| it.open(cx, handshake));
                forward(syn, extensions, self.cx.sink)
            }
            _ => Verdict::Pass,
        }
    }

    /// `None` unless the packet is the handshake's alone.
    pub(super) fn follow_handshake(&mut self, id: Id, packet: &Packet<'_>) -> Option<Verdict> {
        let (connection, flags) = (self.table.get(id), packet.segment.flags);
        // Anyone can begin a handshake on a flow's ports, so its reset must not touch that flow.
        let may_shake = connection.state.flow().is_none() || (flags.syn && !flags.rst);
        let handshake = connection.handshake().filter(|_| may_shake)?;
        let is_for_splice = handshake.is_for_splice();
        let progress = handshake.on_segment(self.cx.now, packet, self.cx.link)?;
        self.run(id, |it, cx| it.end(cx, End::Reused));
        let outcome = match progress {
            Progress::Answered(extensions) => {
                return Some(forward(packet, extensions, self.cx.sink));
            }
            Progress::Complete(negotiated) => Ok(negotiated),
            Progress::Failed(reason) => Err(reason),
        };
        self.run(id, Connection::forget);
        let spliced = outcome.and_then(|negotiated| {
            let spliced = match is_for_splice {
                true => self.splice(id, &negotiated),
                false => Err(Bypass::Policy),
            };
            if let Err(Bypass::Policy | Bypass::MaxFlows | Bypass::MaxLinks) = spliced {
                let checkpoint = Checkpoint::at_handshake(self.cx.now, packet.key, &negotiated);
                self.run(id, |it, cx| it.keep_terms(cx, checkpoint));
            }
            spliced
        });
        if let Some(reason) = spliced.err().filter(|_| is_for_splice) {
            self.cx.stats.bypassed.count(reason);
        }
        None
    }

    /// Splices a dormant connection in mid-stream, if it is ready.
    pub(super) fn take_up(&mut self, id: Id) {
        let State::Dormant(dormant) = &mut self.table.get(id).state else {
            return;
        };
        if !dormant.take_turn(self.cx.now) || self.is_draining || self.cx.memory.is_tight() {
            return;
        }
        let (checkpoint, failed_take_ups) = (dormant.checkpoint, dormant.failed_take_ups);
        if let Ok(mut flow) = self.new_flow(id, &checkpoint.negotiated(self.cx.link)) {
            self.cx.stats.taken_up += 1;
            flow.take_up(&mut self.cx, &checkpoint, failed_take_ups);
            self.run(id, |it, cx| it.splice(cx, flow));
        }
    }

    fn splice(&mut self, id: Id, negotiated: &Negotiated) -> Result<(), Bypass> {
        let key = self.table.get(id).key;
        let rule = self.policy.for_flow(&key, negotiated.server);
        let has_room = self.table.count(Kind::Timed) < self.limits.max_flows;
        let is_timed = rule.control > Fraction::ZERO && has_room && !is_too_near(rule, negotiated);
        let pair = pair(rule).filter(|_| is_timed);
        let client = &negotiated.legs[negotiated.server.other()];
        let is_chosen = is_control(rule, to_wire(client.receive_start - 1)) && !negotiated.extended;
        let (flow, group) = match pair.is_some() && is_chosen {
            true => (None, Group::Control),
            false => (Some(self.new_flow(id, negotiated)?), Group::Accelerated),
        };
        if let Some(pair) = pair {
            let timed = TimedConnection::new(self.cx.now, pair, group, negotiated);
            self.table.get(id).timed = Some(timed.into());
            self.cx.destinations.open(rule);
        }
        let flow = flow.ok_or(Bypass::Control)?;
        self.run(id, |it, cx| it.splice(cx, flow));
        Ok(())
    }

    /// Makes a flow if the rule and the limits allow it.
    fn new_flow(&mut self, id: Id, negotiated: &Negotiated) -> Result<Box<Flow>, Bypass> {
        let (key, now) = (self.table.get(id).key, self.cx.now);
        let rule = self.policy.for_flow(&key, negotiated.server);

        let stats_id = self.cx.destinations.open(rule).ok_or(Bypass::Policy)?;
        if is_too_near(rule, negotiated) {
            return Err(Bypass::MinRtt);
        }
        let address = key.hosts.wan.addr.into();
        // One that has been given extensions needs its flow, and there was room at its SYN.
        if !self.policy.links().make_room(now, rule, address) && !negotiated.extended {
            return Err(Bypass::MaxLinks);
        }
        if self.table.count(Kind::Flow) >= self.limits.max_flows {
            let idle = self.table.find_evictable(now).ok_or(Bypass::MaxFlows)?;
            self.run(idle, |it, cx| it.end(cx, End::Evicted));
        }
        let stats = self.cx.destinations.get_mut(stats_id);
        stats.ecn_refused += u64::from(Extensions::wanted_by(rule).ecn && !negotiated.legs.wan.ecn);
        let mut flow = Flow::new(now, key, negotiated, rule, stats_id);
        flow.enrol(self.policy, rule, self.host_cache);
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

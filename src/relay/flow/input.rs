//! What a flow does with each packet that belongs to it.

use smoltcp::wire::IpAddress;

use super::overflow::{Overflow, Phase};
use super::{Context, Flow, Input, Mode};
use crate::relay::buffer::pool::Claim;
use crate::relay::stats::{Discard, End};
use crate::tcp::{Admission, Arrival, Leg, Offset, is_older, to_offset};
use crate::units::Instant;
use crate::wire::{Packet, Segment, Side, Sides, TooBig, Verdict};

/// What the connection must do about a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Done(Verdict),
    /// The same, and an ACK must go before the next packet is taken in.
    Urgent(Verdict),
    /// It shows that packets have gone around us.
    Detour,
    /// Its host has reset the connection, perhaps only in answer to a segment of our own.
    Reset {
        is_answer: bool,
    },
    /// Its payload cannot be relayed.
    Unspliceable(End),
}

const PASS: Outcome = Outcome::Done(Verdict::Pass);
const CONSUMED: Outcome = Outcome::Done(Verdict::Consumed);

impl Flow {
    pub fn on_packet(
        &mut self,
        cx: &mut Context<'_>,
        input: &Input<'_>,
        modes: Sides<Mode>,
    ) -> Outcome {
        let (packet, from) = (&input.packet, input.packet.from);
        let flags = packet.segment.flags;
        if self.shows_detour(packet, modes) {
            return Outcome::Detour;
        }
        let has_reset = modes[from.other()] == Mode::Refused;
        if has_reset || (flags.rst && self.legs[from].sender.explains_reset()) {
            return CONSUMED;
        }
        self.hear(packet);
        if flags.syn && !flags.ack {
            // The host's reset of a challenge ACK is its own word.
            self.hosts[from.other()].awaits_answer = true;
            // Only the far host knows whether this connection is still alive. If it is, its
            // challenge ACK goes back; if not, its SYN-ACK begins a new flow.
            if self.is_settled(modes) {
                return self.consult_far_host(from);
            }
        }
        let mut admission = self.legs[from].admit(cx.now, &packet.segment);
        if admission == (Admission::AcksUnsent { in_window: true }) && self.catch_up(cx.now, packet)
        {
            admission = self.legs[from].admit(cx.now, &packet.segment);
        }
        let outcome = match admission {
            Admission::Acceptable(arrival) => self.on_acceptable(cx, input, &arrival, modes),
            Admission::Reset => self.on_reset(packet),
            Admission::Probe => self.on_probe(cx.now, packet, modes),
            // Either forged, which the far host will see as well as we can, or the data went another way.
            Admission::AcksUnsent { in_window } => {
                let is_detour = self.detour.on_ack_of_unsent(packet, in_window);
                if is_detour { Outcome::Detour } else { PASS }
            }
            Admission::Refused => self.on_refused(cx, packet, modes),
        };
        let is_urgent = self.legs[from].receiver.is_urgent();
        match outcome {
            Outcome::Done(verdict) if is_urgent => Outcome::Urgent(verdict),
            other => other,
        }
    }

    /// Whether `syn` is a copy of the one that opened this connection.
    pub fn began_with(&self, syn: &Packet<'_>) -> bool {
        let clocks = self.legs[syn.from].terms().tsval.zip(syn.segment.timestamp);
        syn.segment.seq == self.hosts[syn.from].initial_seq
            && !clocks.is_some_and(|(latest, option)| is_older(latest, option.value))
    }

    /// RFC 1191 and RFC 8201, with the check of RFC 5927, 4.1: the quote must be of data in flight.
    pub fn on_too_big(&mut self, side: Side, message: &TooBig) {
        let least_mtu = match self.key.hosts.lan.addr {
            IpAddress::Ipv4(_) => 552,
            IpAddress::Ipv6(_) => 1280,
        };
        let (host, sender) = (&mut self.hosts[side], &mut self.legs[side].sender);
        let in_flight =
            (sender.acked()..sender.next()).contains(&to_offset(message.seq, sender.acked()));
        let mss = message.mtu.max(least_mtu) - host.overhead;
        let needs_fragments = message.mtu < least_mtu;
        if in_flight && (mss < sender.mss() || (needs_fragments && !host.needs_fragments)) {
            host.needs_fragments |= needs_fragments;
            host.mss = host.mss.min(mss);
            sender.set_mss(host.mss);
            sender.resend_all();
        }
    }

    fn on_acceptable(
        &mut self,
        cx: &mut Context<'_>,
        input: &Input<'_>,
        arrival: &Arrival,
        modes: Sides<Mode>,
    ) -> Outcome {
        let (packet, from) = (&input.packet, input.packet.from);
        self.last_heard = cx.now;
        self.hosts[from].template = packet.template;
        self.detour.on_acceptable(from);
        if from == Side::Lan {
            self.legs.wan.set_priority(self.priority());
        }

        let (overflow, next) = (self.streams[from].overflow, self.legs[from].receiver.next());
        let is_resending = overflow.is_some_and(|it| it.at < next);
        let (segment, refusal) = match packet.unspliceable {
            None if modes[from] != Mode::Refused => self.store(cx, input, arrival),
            cause => (packet.segment.without_data(), cause.map(End::from)),
        };
        let (leg, length) = (&mut self.legs[from], segment.span_len());
        let delivered_before = leg.sender.acked();
        let is_repeat = length > 0 && arrival.start + length <= leg.receiver.acked();
        let missing = arrival.start.saturating_sub(leg.receiver.highest());
        if from == Side::Wan && length > 0 && missing > 0 {
            cx.destinations.get_mut(self.stats_id).missing_bytes += missing;
        }
        leg.accept(cx.now, &segment, arrival, input.segment_size);
        if from == Side::Wan && length > 0 {
            let go_back_n = &mut self.streams.wan.go_back_n;
            go_back_n.on_data(cx.now, leg, arrival.start, next);
        }
        self.hosts[from].may_have_closed &= arrival.wanted.is_empty();
        let is_stuck = leg.receiver.is_repeat_above_hole();
        if is_stuck && self.detour.on_repeat(cx.now, from, arrival.start) {
            return Outcome::Detour;
        }
        if refusal == Some(End::Memory) {
            leg.receiver.ack_by(cx.now);
        }
        self.relay_answer(cx.now, from, delivered_before);

        match refusal {
            // Room will come as owed bytes are delivered. Without any, nothing would ever free a page,
            // but a source that has been getting on with an overflow is given one more try.
            Some(End::Memory) if self.owes(from) || is_resending => CONSUMED,
            Some(reason) => Outcome::Unspliceable(reason),
            // Our ACK was lost, perhaps to a next hop that has changed. Only a frame from the far
            // host can show the new one.
            None if is_repeat && self.is_settled(modes) => self.consult_far_host(from),
            None if is_repeat => {
                self.refresh_next_hop(from);
                CONSUMED
            }
            None => CONSUMED,
        }
    }

    /// Returns as much of the segment as has been taken, and the reason if that is not all.
    fn store(
        &mut self,
        cx: &mut Context<'_>,
        input: &Input<'_>,
        arrival: &Arrival,
    ) -> (Segment, Option<End>) {
        let (packet, Arrival { start, wanted, .. }) = (&input.packet, arrival);
        if wanted.is_empty() {
            return (packet.segment, None);
        }
        let (from, owes) = (packet.from, self.owes(packet.from));
        let (receiver, stream) = (&self.legs[from].receiver, &mut self.streams[from]);
        let (floor, mut refused) = (receiver.next(), packet.segment.without_data());
        let bytes =
            &packet.payload()[(wanted.start - start) as usize..(wanted.end - start) as usize];
        let (buffer, is_next) = (&mut stream.buffer, wanted.start == floor);
        if stream.overflow.and_then(Overflow::held).is_none() {
            let frame = input.buffer.filter(|_| is_next && !receiver.has_hole());
            let is_unblocking =
                is_next && !owes && (from == Side::Wan || stream.overflow.is_some());
            let claim = match is_unblocking {
                true => Claim::Unblocking,
                false => Claim::Ordinary,
            };
            let is_kept = frame.is_some_and(|frame| buffer.keep(floor, bytes, frame, cx.memory));
            if is_kept || buffer.write(floor, wanted.start, bytes, claim, cx.memory) {
                // A single byte is a window probe.
                let overflow = stream.overflow.filter(|_| bytes.len() > 1);
                let phase = Phase::Resending;
                stream.overflow = overflow.map(|it| Overflow { phase, ..it });
                return (packet.segment, None);
            }
            let first = &bytes[..bytes.len().min(input.segment_size as usize)];
            let mut write = || buffer.write(floor, floor, first, Claim::Overflow, cx.memory);
            let mut phase = Phase::Resending;
            if is_next && owes && write() {
                (phase, refused.len) =
                    (Phase::Holding, (floor - start) as u32 + first.len() as u32);
            }
            stream.overflow = Some(Overflow { at: floor, phase });
        }
        cx.stats.discarded.count(Discard::Memory);
        (refused, Some(End::Memory))
    }

    fn on_reset(&mut self, packet: &Packet<'_>) -> Outcome {
        let by = packet.from;
        // An abort has the ACK flag, and the answer of a host without the connection has not.
        let is_answer = !packet.segment.flags.ack && !self.hosts[by.other()].awaits_answer;
        if is_answer && !self.believes_reset(by) {
            return CONSUMED;
        }
        self.hosts[by].template = packet.template;
        Outcome::Reset { is_answer }
    }

    /// An ACK from one host may be what the other is waiting for.
    fn relay_answer(&mut self, now: Instant, from: Side, delivered_before: Offset) {
        let (leg, other) = self.legs.split(from);
        if std::mem::take(&mut self.hosts[from.other()].awaits_answer) {
            other.receiver.ack_by(now);
        }
        other.receiver.raise_durable(now, leg.sender.acked());
        // A short message from the WAN is acknowledged no later than it would be without us.
        let newly = leg.sender.acked() - delivered_before;
        if from == Side::Lan
            && (1..u64::from(leg.sender.mss())).contains(&newly)
            && leg.sender.acked() == other.receiver.next()
        {
            other.receiver.hasten(now);
        }
    }

    /// A keepalive should test the real peer. While bytes are owed, its garbage byte could land
    /// on one of them, and our own retransmissions are testing the peer anyway. While bytes wait
    /// for the prober, the peer may be gone only because we have acknowledged them.
    fn on_probe(&mut self, now: Instant, packet: &Packet<'_>, modes: Sides<Mode>) -> Outcome {
        let from = packet.from;
        self.hosts[from].template = packet.template;
        let overflow = &mut self.streams[from].overflow;
        overflow.take_if(|it| it.held().is_none());
        let acked = self.legs[from].sender.acked();
        let received = to_offset(packet.segment.ack, acked).max(acked);
        let is_shielded = received < self.legs[from.other()].receiver.next()
            || self.streams[from.other()].lingers(now);
        if modes == Mode::SPLICED && self.is_drained(from) && !is_shielded {
            self.last_heard = now;
            return self.consult_far_host(from);
        }
        if self.may_vouch_for(from.other()) {
            self.legs[from].receiver.ack_by(now);
        }
        CONSUMED
    }

    /// It may be a keepalive, whose garbage byte the far host would take for the last one we owe.
    pub fn would_overwrite_owed_byte(&self, packet: &Packet<'_>) -> bool {
        let (segment, acked) = (&packet.segment, self.legs[packet.from].receiver.acked());
        let plain = !segment.flags.syn && !segment.flags.fin;
        let is_last_byte = segment.len == 1 && to_offset(segment.seq, acked) + 1 == acked;
        is_last_byte && plain && self.owes(packet.from)
    }

    /// Whether this one packet shows that its host has heard the other directly, or has another
    /// connection by now.
    fn shows_detour(&self, packet: &Packet<'_>, modes: Sides<Mode>) -> bool {
        let (leg, segment) = (&self.legs[packet.from], &packet.segment);
        let has_reset = modes[packet.from.other()] == Mode::Refused;
        let is_far_host_unheard = self.legs[packet.from.other()].sender.is_unheard();
        let echoes_unsent = leg.echoes_unsent(segment);
        let is_plain = segment.flags.ack && !segment.flags.syn && !segment.flags.rst;
        if !(is_plain && (echoes_unsent || is_far_host_unheard || has_reset)) {
            return false;
        }
        let start = to_offset(segment.seq, leg.receiver.next());
        // A host that had sent into a wider window probes the closed one with a whole segment.
        let (acked, probe) = (leg.receiver.acked(), u64::from(leg.receiver.segment_size()));
        let reach = leg.receiver.promised().max(acked + probe);
        let oldest = acked - 1 - leg.receiver.largest_window();
        if !(oldest..=reach + 1).contains(&(start + segment.span_len()).min(start.max(acked))) {
            return has_reset;
        }
        let past_window = segment.len > 1 && start + u64::from(segment.len) > reach;
        let acks_unsent = to_offset(segment.ack, leg.sender.acked()) > leg.sender.next();
        echoes_unsent || past_window || acks_unsent
    }

    /// With nothing owed the far host judges by the same numbers as we do, unless we have missed
    /// part of the connection, in which case it is right and we are not.
    fn on_refused(
        &mut self,
        cx: &mut Context<'_>,
        packet: &Packet<'_>,
        modes: Sides<Mode>,
    ) -> Outcome {
        if self.detour.on_unacceptable(packet.from) {
            return Outcome::Detour;
        }
        if self.is_settled(modes) || self.is_foreign(packet) {
            return PASS;
        }
        if packet.segment.len > 0 {
            self.refresh_next_hop(packet.from);
        }
        cx.stats.discarded.count(Discard::Unacceptable);
        CONSUMED
    }

    /// Its numbers are so far off that the far host will refuse it too, unless it has another
    /// connection on these ports by now.
    fn is_foreign(&self, packet: &Packet<'_>) -> bool {
        let (leg, far) = (&self.legs[packet.from], &self.legs[packet.from.other()]);
        let segment = &packet.segment;
        let windows = |one: &Leg, other: &Leg| {
            2 * (one.receiver.largest_window() + other.sender.largest_window())
        };
        let distance = |number, known: Offset| to_offset(number, known).abs_diff(known);
        !segment.flags.syn
            && (distance(segment.seq, leg.receiver.next()) > windows(leg, far)
                || (segment.flags.ack
                    && distance(segment.ack, leg.sender.acked()) > windows(far, leg)))
    }

    /// Both hosts see the connection exactly as we do.
    fn is_settled(&self, modes: Sides<Mode>) -> bool {
        modes == Mode::SPLICED && self.is_drained_both_ways()
    }

    /// The host on side `to` has missed our ACKs, and data of its waits above a hole. The other
    /// host then has no cause to send the frame that would show a new next hop, so it is asked for one.
    fn refresh_next_hop(&mut self, to: Side) {
        let (leg, other) = self.legs.split(to);
        if leg.receiver.has_hole() && other.sender.acked() == leg.receiver.next() {
            other.sender.send_keepalive();
        }
    }

    fn consult_far_host(&mut self, from: Side) -> Outcome {
        self.hosts[from].awaits_answer = true;
        PASS
    }
}

//! What a flow does with each packet that belongs to it.

use super::{Context, Flow, State};
use crate::relay::buffer::pool::Claim;
use crate::relay::stats::{Discard, End};
use crate::tcp::{Admission, Arrival, Offset, to_offset};
use crate::wire::frame::{Side, Verdict};
use crate::wire::icmp::TooBig;
use crate::wire::parse::Packet;
use smoltcp::wire::IpAddress;

impl Flow {
    /// `segment_size` is that of the segments which an offloaded frame stands for.
    pub fn on_packet(
        &mut self,
        cx: &mut Context<'_>,
        packet: &Packet<'_>,
        segment_size: Option<u16>,
    ) -> Verdict {
        match self.dispatch(cx, packet, segment_size) {
            Verdict::Pass if self.would_overwrite_owed_byte(packet) => {
                self.forward_without_data(cx, packet);
                Verdict::Consumed
            }
            verdict => verdict,
        }
    }

    fn dispatch(
        &mut self,
        cx: &mut Context<'_>,
        packet: &Packet<'_>,
        segment_size: Option<u16>,
    ) -> Verdict {
        let from = packet.from;
        if let Some(verdict) = self.hear_answer(cx, packet) {
            return verdict;
        }
        if let State::Resetting(reset) = &mut self.state
            && reset.by == from
        {
            if packet.segment.flags.syn {
                reset.mark_awaited();
            }
            return Verdict::Consumed;
        }
        if packet.segment.flags.rst && self.legs[from].sender.explains_reset() {
            return Verdict::Consumed;
        }
        if self.hears_far_host(packet) {
            self.enter_passthrough();
        }
        if self.state == State::Passthrough {
            return self.watch(cx, packet);
        }
        if packet.segment.flags.syn && !packet.segment.flags.ack && self.is_settled() {
            // Only the far host knows whether this connection is still alive. If it is, its
            // challenge ACK goes back; if not, its SYN-ACK begins a new flow.
            return self.consult_far_host(from);
        }
        let mut admission = self.legs[from].admit(cx.now, &packet.segment);
        if admission == (Admission::AcksUnsent { in_window: true }) && self.catch_up(cx, packet) {
            admission = self.legs[from].admit(cx.now, &packet.segment);
        }
        let verdict = match admission {
            Admission::Acceptable(arrival) => {
                self.on_acceptable(cx, packet, &arrival, segment_size)
            }
            Admission::Reset => self.on_reset(cx, packet),
            Admission::Probe => self.on_probe(cx, packet),
            Admission::AcksUnsent { in_window } => self.on_ack_of_unsent(packet, in_window),
            Admission::Refused => self.on_refused(cx, packet),
        };
        if self.legs[from].receiver.is_urgent() {
            self.service(cx);
        }
        verdict
    }

    /// Whether `syn` is a copy of the one that opened this connection.
    pub fn began_with(&self, syn: &Packet<'_>) -> bool {
        syn.segment.seq == self.hosts[syn.from].initial_seq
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
        packet: &Packet<'_>,
        arrival: &Arrival,
        segment_size: Option<u16>,
    ) -> Verdict {
        let from = packet.from;
        self.on_heard(cx.now, from);
        self.hosts[from].template = packet.template;
        if let Some(reroute) = &mut self.reroute {
            reroute.on_acceptable(from);
        }

        let refusal = packet
            .unspliceable
            .map(End::from)
            .or_else(|| self.store(cx, packet, arrival));
        let mut segment = packet.segment;
        if let State::Resetting(reset) = &mut self.state
            && segment.len > 0
        {
            reset.mark_awaited();
        }
        if refusal.is_some() || matches!(self.state, State::Resetting(_)) {
            segment = segment.without_data();
        }
        let size = segment_size.map_or(segment.len, |size| segment.len.min(size.into()));
        let delivered_before = self.legs[from].sender.acked();
        let length = u64::from(segment.len) + u64::from(segment.flags.fin);
        let is_repeat = length > 0 && arrival.start + length <= self.legs[from].receiver.acked();
        self.legs[from].accept(cx.now, &segment, arrival, size);
        if !arrival.wanted.is_empty() {
            self.on_new_data(from);
        }
        if self.legs[from].receiver.is_repeat_above_hole()
            && self.reroute.get_or_insert_default().on_repeat_above_hole(
                cx.now,
                from,
                arrival.start,
            )
        {
            self.enter_passthrough();
        }
        self.relay_answer(cx, from, delivered_before);

        match refusal {
            // Room will come as owed bytes are delivered. Without any, nothing would ever free a page.
            Some(End::Memory) if self.owes(from) => Verdict::Consumed,
            Some(reason) => self.step_aside_for(cx, reason),
            // Our ACK was lost, perhaps to a next hop that has changed. Only a frame from the far
            // host can show the new one.
            None if is_repeat && self.is_settled() => self.consult_far_host(from),
            None if is_repeat => {
                self.refresh_next_hop(from);
                Verdict::Consumed
            }
            None => Verdict::Consumed,
        }
    }

    /// Returns the reason if the payload cannot be taken.
    fn store(
        &mut self,
        cx: &mut Context<'_>,
        packet: &Packet<'_>,
        arrival: &Arrival,
    ) -> Option<End> {
        let Arrival { start, wanted, .. } = arrival;
        if wanted.is_empty() || matches!(self.state, State::Resetting(_)) {
            return None;
        }
        let bytes =
            &packet.payload()[(wanted.start - start) as usize..(wanted.end - start) as usize];
        let floor = self.legs[packet.from].receiver.next();
        let is_next =
            wanted.start == self.legs[packet.from].receiver.highest() && wanted.start == floor;
        if is_next
            && let Some(frame) = &cx.frame
            && self.streams[packet.from]
                .buffer
                .keep(floor, bytes, frame, cx.memory)
        {
            return None;
        }
        let claim = if packet.from == Side::Wan && wanted.start == floor && !self.owes(Side::Wan) {
            Claim::Unblocking
        } else {
            Claim::Ordinary
        };
        self.streams[packet.from]
            .buffer
            .write(floor, wanted.start, bytes, claim, cx.memory)
            .err()?;
        cx.stats.discarded.count(Discard::Memory);
        Some(End::Memory)
    }

    /// The packet passes if we can leave at once. If not, its sender will repeat it.
    fn step_aside_for(&mut self, cx: &mut Context<'_>, reason: End) -> Verdict {
        self.leave(reason);
        self.service(cx);
        if self.ended() == Some(reason) {
            Verdict::Pass
        } else {
            Verdict::Consumed
        }
    }

    /// An ACK from one host may be what the other is waiting for.
    fn relay_answer(&mut self, cx: &Context<'_>, from: Side, delivered_before: Offset) {
        let (leg, other) = self.legs.split(from);
        if std::mem::take(&mut self.hosts[from.other()].awaits_answer) {
            other.receiver.ack_by(cx.now);
        }
        other.receiver.raise_durable(cx.now, leg.sender.acked());
        // A short message from the WAN is acknowledged no later than it would be without us.
        let newly = leg.sender.acked() - delivered_before;
        if from == Side::Lan
            && (1..u64::from(leg.sender.mss())).contains(&newly)
            && leg.sender.acked() == other.receiver.next()
        {
            other.receiver.hasten(cx.now);
        }
    }

    /// A keepalive should test the real peer. While bytes are owed, its garbage byte could land
    /// on one of them, and our own retransmissions are testing the peer anyway. While bytes wait
    /// for the prober, the peer may be gone only because we have acknowledged them.
    fn on_probe(&mut self, cx: &mut Context<'_>, packet: &Packet<'_>) -> Verdict {
        let from = packet.from;
        self.hosts[from].template = packet.template;
        let acked = self.legs[from].sender.acked();
        let received = to_offset(packet.segment.ack, acked).max(acked);
        let is_shielded = received < self.legs[from.other()].receiver.next()
            || self.streams[from.other()].lingers(cx.now);
        if self.state == State::Spliced && self.is_drained(from) && !is_shielded {
            self.on_heard(cx.now, from);
            return self.consult_far_host(from);
        }
        self.legs[from].receiver.ack_by(cx.now);
        Verdict::Consumed
    }

    /// It may be a keepalive, whose garbage byte the far host would take for the last one we owe.
    fn would_overwrite_owed_byte(&self, packet: &Packet<'_>) -> bool {
        let (segment, acked) = (&packet.segment, self.legs[packet.from].receiver.acked());
        let plain = !segment.flags.syn && !segment.flags.fin;
        segment.len == 1
            && plain
            && to_offset(segment.seq, acked) + 1 == acked
            && self.owes(packet.from)
    }

    /// Either forged, which the far host will see as well as we can, or the data went another way.
    fn on_ack_of_unsent(&mut self, packet: &Packet<'_>, in_window: bool) -> Verdict {
        if self.reroute.get_or_insert_default().on_ack_of_unsent(
            packet.from,
            &packet.segment,
            in_window,
        ) {
            self.enter_passthrough();
        }
        Verdict::Pass
    }

    /// While the far host seems silent, this one shows that it hears from it.
    fn hears_far_host(&self, packet: &Packet<'_>) -> bool {
        let (leg, far, segment) = (
            &self.legs[packet.from],
            &self.legs[packet.from.other()],
            &packet.segment,
        );
        let flags = segment.flags;
        if !far.sender.is_unheard() || flags.syn || flags.rst || !flags.ack {
            return false;
        }
        let (start, promised) = (
            to_offset(segment.seq, leg.receiver.next()),
            leg.receiver.promised(),
        );
        // A host that had sent into a wider window probes the closed one with a whole segment.
        let (acked, probe) = (leg.receiver.acked(), u64::from(leg.receiver.segment_size()));
        let reach = promised.max(acked + probe);
        let plausible = (acked - 1..=reach).contains(&start);
        let past_window = segment.len > 1 && start + u64::from(segment.len) > reach;
        let acks_unsent = to_offset(segment.ack, leg.sender.acked()) > leg.sender.next();
        plausible && (past_window || acks_unsent || leg.echoes_unsent(segment))
    }

    /// With nothing owed the far host judges by the same numbers as we do, unless we have missed
    /// part of the connection, in which case it is right and we are not.
    fn on_refused(&mut self, cx: &mut Context<'_>, packet: &Packet<'_>) -> Verdict {
        let settled = self.is_settled();
        if self
            .reroute
            .get_or_insert_default()
            .on_unacceptable(packet.from)
        {
            self.enter_passthrough();
        }
        if settled || self.state == State::Passthrough {
            return Verdict::Pass;
        }
        if packet.segment.len > 0 {
            self.refresh_next_hop(packet.from);
        }
        cx.stats.discarded.count(Discard::Unacceptable);
        Verdict::Consumed
    }

    /// The host on side `to` has missed our ACKs, and data of its waits above a hole. The other
    /// host then has no cause to send the frame that would show a new next hop, so it is asked for one.
    fn refresh_next_hop(&mut self, to: Side) {
        let (leg, other) = self.legs.split(to);
        if leg.receiver.has_hole() && other.sender.acked() == leg.receiver.next() {
            other.sender.send_keepalive();
        }
    }

    fn consult_far_host(&mut self, from: Side) -> Verdict {
        self.hosts[from].awaits_answer = true;
        Verdict::Pass
    }
}

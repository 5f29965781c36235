//! Turns what a flow's legs want to send into frames.

use super::{Context, Flow, Mode};
use crate::tcp::{Emission, Offset};
use crate::wire::{FrameBuilder, Outgoing, Packet, Segment, Side, Sides};

/// Every IPv4 path takes a segment of this size with a timestamp (RFC 9293, 3.7.1).
const SAFE_MSS: u32 = 524;

/// The sides that we still talk to.
pub(super) fn audience(modes: Sides<Mode>) -> impl Iterator<Item = Side> {
    Side::those(move |to| modes[to.other()] != Mode::Refused)
}

impl Flow {
    pub(super) fn send_data(&mut self, cx: &mut Context<'_>, modes: Sides<Mode>) {
        for to in audience(modes) {
            self.poll_leg(cx, to, |_| ());
        }
        for source in audience(modes) {
            if self.ask_during_outage(cx.now, source) {
                self.poll_leg(cx, source, |_| ());
            }
        }
    }

    pub(super) fn send_acks(&mut self, cx: &mut Context<'_>, modes: Sides<Mode>) {
        for to in audience(modes) {
            self.send_ack(cx, to);
        }
    }

    /// Sends owed bytes to a host that talks to its peer directly, with headers that `amend` has changed.
    pub fn repay(
        &mut self,
        cx: &mut Context<'_>,
        to: Side,
        is_unheard: bool,
        amend: impl Fn(&mut Segment),
    ) {
        let delivered = self.legs[to].sender.acked();
        let buffer = &mut self.streams[to.other()].buffer;
        buffer.release(delivered, cx.memory);
        if is_unheard {
            self.legs[to].sender.on_detour();
        }
        self.poll_leg(cx, to, amend);
    }

    /// Acknowledges what no host is left to take.
    pub fn acknowledge_all(&mut self, cx: &mut Context<'_>, to: Side) {
        self.legs[to].receiver.set_durable(cx.now, Offset::MAX);
        self.legs[to].receiver.set_ceiling(cx.now, Offset::MAX);
        self.send_ack(cx, to);
    }

    fn send_ack(&mut self, cx: &mut Context<'_>, to: Side) {
        if let Some(emission) = self.legs[to].poll_ack(cx.now) {
            self.emit(cx, to, &emission);
        }
    }

    pub fn send_reset(&mut self, cx: &mut Context<'_>, to: Side) {
        for emission in self.legs[to].resets(cx.now) {
            self.emit(cx, to, &emission);
        }
    }

    pub fn reset_both(&mut self, cx: &mut Context<'_>) {
        for side in Side::BOTH {
            self.send_reset(cx, side);
        }
    }

    pub fn forward_without_data(&self, cx: &mut Context<'_>, packet: &Packet<'_>) {
        let to = packet.from.other();
        let segment = packet.segment.without_data();
        let builder = FrameBuilder::forwarding(packet, &segment, self.hosts[to].ident);
        builder.send(&[], cx.link.offload, cx.sink);
    }

    fn poll_leg(&mut self, cx: &mut Context<'_>, to: Side, amend: impl Fn(&mut Segment)) {
        self.fit_segments(cx, to);
        while let Some(mut emission) = self.legs[to].poll_data(cx.now) {
            amend(&mut emission.segment);
            self.emit(cx, to, &emission);
        }
    }

    /// Segments are never larger than the source's own. It may know of a limit that the SYNs did
    /// not show us, such as a firewall behind us that clamps the MSS.
    fn fit_segments(&mut self, cx: &Context<'_>, to: Side) {
        let host = &self.hosts[to];
        let seen = self.legs[to.other()].receiver.segment_size();
        let link = u32::from(cx.link.mtu).saturating_sub(host.overhead).max(1);
        let mss = seen.max(SAFE_MSS).min(host.mss).min(link);
        self.legs[to].sender.set_mss(mss);
    }

    pub(super) fn emit(&mut self, cx: &mut Context<'_>, to: Side, emission: &Emission) {
        let segment = &emission.segment;
        if segment.span_len() == 0 && !segment.flags.rst && !self.may_say(to, segment) {
            return;
        }
        let mut parts = [&[][..]; Outgoing::MAX_PARTS];
        let mut count = 0;
        let buffer = &self.streams[to.other()].buffer;
        buffer.read(&emission.payload, |part| {
            parts[count] = part;
            count += 1;
        });
        let (host, source) = self.hosts.split(to);
        let mut template = source.template;
        template.dont_fragment &= !host.needs_fragments;
        let builder = FrameBuilder {
            to,
            key: &self.key,
            template: &template,
            segment,
            ident: host.ident,
            mss: emission.mss,
        };
        builder.send(&parts[..count], cx.link.offload, cx.sink);
        let packets = segment.len.div_ceil(emission.mss.max(1)).max(1);
        host.ident = host.ident.wrapping_add(packets as u16);
    }
}

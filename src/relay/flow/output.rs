//! Turns what a flow's legs want to send into frames.

use super::{Context, Flow, State};
use crate::tcp::Emission;
use crate::wire::build::FrameBuilder;
use crate::wire::frame::{Outgoing, Side, Sides};
use crate::wire::parse::Packet;

/// Every IPv4 path takes a segment of this size with a timestamp (RFC 9293, 3.7.1).
const SAFE_MSS: u32 = 524;

/// The far host's unanswered timeouts at which the source is sent a keepalive.
const KEEPALIVE_AT_TIMEOUTS: std::ops::RangeInclusive<u32> = 2..=10;

impl Flow {
    pub(super) fn send_data(&mut self, cx: &mut Context<'_>) {
        for to in self.listening() {
            self.fit_segments(cx, to);
            while let Some(emission) = self.legs[to].poll_data(cx.now) {
                self.emit(cx, to, &emission);
            }
        }
        for source in self.listening() {
            self.send_keepalive(cx, source);
        }
    }

    pub(super) fn send_acks(&mut self, cx: &mut Context<'_>) {
        for to in self.listening() {
            if let Some(emission) = self.legs[to].poll_ack(cx.now) {
                self.emit(cx, to, &emission);
            }
        }
    }

    pub(super) fn send_reset(&mut self, cx: &mut Context<'_>, to: Side) {
        for emission in self.legs[to].resets(cx.now) {
            self.emit(cx, to, &emission);
        }
    }

    /// Sends a keepalive, and nothing else. Our TSval may be out of date, and Linux then ignores
    /// it. Other hosts may ignore one without a timestamp, so both kinds go.
    pub(super) fn probe(&mut self, cx: &mut Context<'_>, to: Side) {
        self.legs[to].sender.send_keepalive();
        if let Some(mut emission) = self.legs[to].poll_data(cx.now) {
            self.emit(cx, to, &emission);
            if emission.segment.timestamp.take().is_some() {
                self.emit(cx, to, &emission);
            }
        }
    }

    pub(super) fn forward_without_data(&self, cx: &mut Context<'_>, packet: &Packet<'_>) {
        let to = packet.from.other();
        let builder = FrameBuilder {
            to,
            key: &self.key,
            template: &packet.template,
            segment: &packet.segment.without_data(),
            ident: self.hosts[to].ident,
            mss: 0,
        };
        builder.send(&[], cx.link.offload, cx.sink);
    }

    /// The sides that we still talk to.
    pub(super) fn listening(&self) -> impl Iterator<Item = Side> + use<> {
        let listens = Sides::from_fn(|side| match self.state {
            State::Resetting(reset) => reset.by != side,
            State::Passthrough => self.may_owe(side.other()),
            _ => true,
        });
        Side::BOTH.into_iter().filter(move |&side| listens[side])
    }

    /// When the far host falls silent, the source is asked for a segment. Its frame shows where
    /// the kernel now sends this flow, in case the next hop has changed, and its numbers show
    /// whether it hears the far host by another way.
    fn send_keepalive(&mut self, cx: &mut Context<'_>, source: Side) {
        let unanswered = self.legs[source.other()].sender.unanswered();
        let is_news =
            std::mem::replace(&mut self.hosts[source].probed_at, unanswered) != unanswered;
        if is_news && KEEPALIVE_AT_TIMEOUTS.contains(&unanswered) {
            self.legs[source].sender.send_keepalive();
            while let Some(emission) = self.legs[source].poll_data(cx.now) {
                self.emit(cx, source, &emission);
            }
        }
    }

    /// Segments are never larger than the source's own. It may know of a limit that the SYNs did
    /// not show us, such as a firewall behind us that clamps the MSS.
    fn fit_segments(&mut self, cx: &Context<'_>, to: Side) {
        let host = &self.hosts[to];
        let seen = self.legs[to.other()].receiver.segment_size();
        let link = u32::from(cx.link.mtu).saturating_sub(host.overhead).max(1);
        self.legs[to]
            .sender
            .set_mss(seen.max(SAFE_MSS).min(host.mss).min(link));
    }

    fn emit(&mut self, cx: &mut Context<'_>, to: Side, emission: &Emission) {
        let is_passthrough = self.state == State::Passthrough;
        let segment = &emission.segment;
        if is_passthrough && segment.len == 0 && !segment.flags.fin && !segment.flags.rst {
            return;
        }
        let segment = self.borrow_header(to.other(), *segment);
        let mut parts = [&[][..]; Outgoing::MAX_PARTS];
        let mut count = 0;
        self.streams[to.other()]
            .buffer
            .read(&emission.payload, |part| {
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
            segment: &segment,
            ident: host.ident,
            mss: emission.mss,
        };
        builder.send(&parts[..count], cx.link.offload, cx.sink);
        host.ident = host
            .ident
            .wrapping_add(segment.len.div_ceil(emission.mss.max(1)).max(1) as u16);
    }
}

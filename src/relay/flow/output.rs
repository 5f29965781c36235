//! Turns what a flow's legs want to send into frames.

use super::{Context, Flow, State};
use crate::relay::emit::Draft;
use crate::relay::frame::{Outgoing, Side};
use crate::tcp::Emission;

/// Every IPv4 path takes a segment of this size with a timestamp (RFC 9293, 3.7.1).
const SAFE_MSS: u32 = 524;

impl Flow {
    pub(super) fn send_data(&mut self, cx: &mut Context<'_>) {
        for to in self.listening() {
            self.fit_segments(cx, to);
            while let Some(emission) = self.legs[to].poll_data(cx.now) {
                self.emit(cx, to, &emission);
            }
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

    /// The sides whose host still has the connection.
    fn listening(&self) -> impl Iterator<Item = Side> + use<> {
        let state = self.state;
        let has_reset = move |side| matches!(state, State::Resetting(reset) if reset.by == side);
        Side::BOTH.into_iter().filter(move |&side| !has_reset(side))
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
        let mut parts = [&[][..]; Outgoing::MAX_PARTS];
        let mut count = 0;
        for part in self.streams[to.other()].buffer.read(&emission.payload) {
            parts[count] = part;
            count += 1;
        }
        let (host, source) = self.hosts.split(to);
        let draft = Draft {
            to,
            key: &self.key,
            envelope: &source.envelope,
            segment: &emission.segment,
            ident: host.ident,
            mss: self.legs[to].sender.mss(),
        };
        draft.send(&parts[..count], cx.link.offload, cx.sink);
        host.ident = host
            .ident
            .wrapping_add(emission.segment.len.div_ceil(draft.mss).max(1) as u16);
    }
}

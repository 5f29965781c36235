//! Notices that a flow's hosts have been talking around the gateway.
//!
//! What we cannot place is passed on, so such a flow keeps working meanwhile. The thresholds only
//! keep a few forged or stale segments from costing a healthy flow its acceleration.

use smoltcp::wire::TcpSeqNumber;

use crate::tcp::Offset;
use crate::units::{Duration, Instant};
use crate::wire::{Packet, Side, Sides};

/// Unacceptable segments in a row from each of the two hosts.
const BOTH_LOST: u8 = 3;
/// Segments in a row from one host that acknowledge, or bring, ever more that we never saw.
const ONE_AHEAD: u8 = 8;
/// Times that a host resends the same data above a hole, and the least time that this takes.
const STUCK: (u8, Duration) = (3, Duration::from_secs(1));

#[derive(Debug, Default)]
pub struct DetourDetector(Sides<Evidence>);

#[derive(Debug, Default)]
struct Evidence {
    unacceptable: u8,
    ahead: u8,
    last_ahead: (TcpSeqNumber, TcpSeqNumber),
    repeats: u8,
    repeated: Option<(Offset, Instant)>,
}

impl DetourDetector {
    pub fn on_acceptable(&mut self, from: Side) {
        self.0[from].unacceptable = 0;
        self.0[from].ahead = 0;
    }

    /// Each of these returns whether the evidence now suffices.
    pub fn on_unacceptable(&mut self, from: Side) -> bool {
        let (own, other) = self.0.split(from);
        own.unacceptable = own.unacceptable.saturating_add(1);
        own.unacceptable.min(other.unacceptable) >= BOTH_LOST
    }

    pub fn on_ack_of_unsent(&mut self, packet: &Packet<'_>, in_window: bool) -> bool {
        let (from, segment) = (packet.from, &packet.segment);
        let evidence = &mut self.0[from];
        let (seq, ack) = evidence.last_ahead;
        let moves_on =
            segment.seq >= seq && segment.ack >= ack && (segment.seq, segment.ack) != (seq, ack);
        if (evidence.ahead == 0 && in_window) || (evidence.ahead > 0 && moves_on) {
            evidence.ahead = evidence.ahead.saturating_add(1);
            evidence.last_ahead = (segment.seq, segment.ack);
        }
        evidence.ahead >= ONE_AHEAD || self.on_unacceptable(from)
    }

    /// Data at `start` came again above a hole. A sender retransmits its first unacknowledged
    /// byte, so this one has had an ACK for the hole, and not from us.
    pub fn on_repeat(&mut self, now: Instant, from: Side, start: Offset) -> bool {
        let evidence = &mut self.0[from];
        let Some((_, since)) = evidence.repeated.filter(|(offset, _)| *offset == start) else {
            (evidence.repeated, evidence.repeats) = (Some((start, now)), 1);
            return false;
        };
        evidence.repeats = evidence.repeats.saturating_add(1);
        evidence.repeats >= STUCK.0 && now >= since + STUCK.1
    }
}

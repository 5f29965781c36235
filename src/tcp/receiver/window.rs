//! The window that a receiver advertises.

use super::{Rationing, Receiver};
use crate::tcp::Offset;
use crate::units::Instant;

impl Receiver {
    pub fn edge(&self) -> Offset {
        self.edge
    }

    pub(in crate::tcp) fn scale(&self) -> u8 {
        self.scale
    }

    /// The right edge as the peer was last told of it.
    pub(in crate::tcp) fn advertised(&self) -> Offset {
        self.advertised
    }

    /// The smallest window that the peer can be told of and will use.
    pub fn least_window(&self) -> u64 {
        u64::from(self.segment_size.max(1)).next_multiple_of(1 << self.scale)
    }

    /// Moves the window's right edge. Data within an earlier edge is still accepted.
    pub fn set_edge(&mut self, now: Instant, edge: Offset) {
        // Without SACK the peer counts duplicate ACKs, and one with a new window does not count.
        // The window must still reach across the holes, or they could never be filled.
        let frozen = !self.sack && !self.ahead.is_empty();
        let most = frozen.then(|| self.edge.max(self.highest()));
        self.edge = edge.min(most.unwrap_or(edge));
        let known = self.advertised.saturating_sub(self.next);
        let offered = (self.ackable() + self.window()).saturating_sub(self.next);
        // RFC 9293, 3.8.6.2.2: an ACK of its own only for a window that has grown a good deal.
        let worthwhile =
            offered >= 2 * known && offered >= known + u64::from(self.segment_size).max(1);
        if worthwhile && self.fin.is_none() {
            self.ack_by(now);
        }
    }

    /// The same for a window that a link grants in turns.
    pub(in crate::tcp) fn set_granted_edge(&mut self, now: Instant, edge: Offset, new: Rationing) {
        let was_waiting = self.rationing.is_some_and(|it| it.is_waiting);
        let has_grown = edge > self.edge;
        self.rationing = Some(new);
        self.set_edge(now, edge);
        let segments = |edge: Offset| {
            edge.saturating_sub(self.highest()) / u64::from(self.segment_size.max(1))
        };
        if was_waiting
            && has_grown
            && segments(self.ackable() + self.window()) > segments(self.advertised)
        {
            self.ack_by(now);
        } else if was_waiting && !new.is_waiting {
            self.hasten(now);
        }
    }

    pub(in crate::tcp) fn end_rationing(&mut self) {
        self.rationing = None;
    }

    /// Data past the window that was sent last is no longer expected.
    pub fn forget_wider_windows(&mut self) {
        self.promised = self.advertised.max(self.highest());
    }

    /// The peer has been told of room for a few segments.
    pub(in crate::tcp) fn is_open(&self) -> bool {
        self.advertised > self.highest() + 2 * u64::from(self.segment_size)
    }

    /// The furthest right edge that the peer has been told of.
    pub fn promised(&self) -> Offset {
        self.promised
    }

    pub fn largest_window(&self) -> u64 {
        self.largest_window
    }

    /// The window as the header can express it.
    pub(super) fn window(&self) -> u64 {
        let wanted = self.edge.saturating_sub(self.ackable());
        // A window that covers a hole must not be rounded down to one that does not.
        let rounding = u64::from(self.edge <= self.highest()) * ((1 << self.scale) - 1);
        let told = self.advertised.saturating_sub(self.ackable());
        let rounded_up = told.next_multiple_of(1 << self.scale);
        let kept = match self.rationing.and_then(|it| it.most) {
            Some(most) if self.ackable() + rounded_up <= most => rounded_up,
            Some(_) => told,
            None => 0,
        };
        ((wanted + rounding).max(kept) >> self.scale).min(u64::from(u16::MAX)) << self.scale
    }
}

//! Whether packets belong to the connection of a checkpoint, or to a later one on the same ports.
//!
//! Nobody may have been watching when the ports were used anew, and a host may begin at any number.
//! [`Checkpoint::place`] judges one segment, which is enough to splice a connection again. Held
//! bytes need a [`Proof`].

mod proof;

use super::checkpoint::{Checkpoint, MOST_IN_FLIGHT};
use crate::tcp::{Offset, first_offset};
use crate::units::{Duration, Instant};
use crate::wire::{Segment, Side, Sides};

pub use proof::{Proof, Standing};

/// A direction within this many bytes of its known position has not moved. It is the largest frame,
/// and well above the step at which the journal follows a connection.
const STILL: u64 = u16::MAX as u64;
/// Without timestamps the other direction may have moved this far: TCP's largest window (RFC 7323, 2.3).
const MOST_MOVED: u64 = 1 << 30;
/// If both directions have moved, neither may have grown by more than this factor. It allows for a
/// restart that takes many times as long as the connection had lasted.
const MOST_GROWTH: u64 = 16;
/// The SYN went by at most this long before the connection counted as open.
const LONGEST_HANDSHAKE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    /// The connection cannot have sent it.
    Contradicts,
    /// It may have been overtaken on its way, and shows nothing.
    Stale,
    /// Its own number and its ACK lie at these offsets, by the side that each stream comes from.
    Fits(Sides<Offset>),
}

impl Checkpoint {
    /// Not for a reset. One direction must be where it was, and the other no further back. If
    /// nothing is owed, both may instead have gone on in stride.
    pub fn place(&self, now: Instant, from: Side, segment: &Segment) -> Fit {
        let (host, flags) = (&self.hosts[from], segment.flags);
        // Anyone can send a SYN, but only a host without this connection answers one anew.
        if flags.syn && flags.ack && segment.seq != host.initial_seq {
            return Fit::Contradicts;
        }
        if flags.syn || !flags.ack {
            return Fit::Stale;
        }
        let at = Sides::from_fn(|source| {
            let number = Sides::of(from, segment.seq, segment.ack)[source];
            let lowest = self.streams[source].delivered - MOST_IN_FLIGHT;
            lowest + u64::from((number.0 as u32).wrapping_sub(lowest as u32))
        });
        let is_too_far = |source: Side| {
            let stream = &self.streams[source];
            let end = at[source] + Sides::of(from, segment.len.into(), 0)[source];
            stream.fin.is_some_and(|fin| end > fin + 1)
                || (host.terms.tsval.is_none() && end > stream.highest + MOST_MOVED)
        };
        let delivered = self.streams[from.other()].delivered;
        let lag = delivered.saturating_sub(at[from.other()]);
        let is_anchored = Side::any(|it| self.is_near(it, at[it]));
        let is_busy = || !self.owes() && Side::all(|it| self.is_in_stride(it, at[it]));
        if !(is_anchored || is_busy()) || Side::any(is_too_far) || lag > self.flight(from.other()) {
            return Fit::Contradicts;
        }
        // No host's clock ticks faster than once a microsecond.
        let ticks = self.age(now).total_micros();
        let is_within = |from: u32, to: u32| u64::from(to.wrapping_sub(from)) <= ticks;
        match (host.terms.tsval, segment.timestamp.map(|it| it.value)) {
            (Some(_), None) => Fit::Stale,
            // Some hosts send a zero in the handshake, and their real clock only afterwards.
            (Some(known @ 1..), Some(value)) if !is_within(known, value) => {
                match is_within(value, known) {
                    true => Fit::Stale,
                    false => Fit::Contradicts,
                }
            }
            _ if lag > 0 => Fit::Stale,
            _ => Fit::Fits(at),
        }
    }

    /// Whether the stream from `source` can be `at` that offset without having moved on.
    fn is_near(&self, source: Side, at: Offset) -> bool {
        let stream = &self.streams[source];
        let furthest = match stream.owes() {
            true => stream.limit,
            false => stream.highest,
        };
        (stream.delivered - STILL..=furthest + STILL).contains(&at)
    }

    /// Whether a stream that was busy can have gone on to `at`.
    fn is_in_stride(&self, source: Side, at: Offset) -> bool {
        let highest = self.streams[source].highest;
        let carried = highest.saturating_sub(first_offset(self.hosts[source].initial_seq));
        at.abs_diff(highest) <= MOST_IN_FLIGHT.min(carried.saturating_mul(MOST_GROWTH))
    }

    /// No timestamp of the connection is older than this.
    fn age(&self, now: Instant) -> Duration {
        now - self.opened + LONGEST_HANDSHAKE
    }
}

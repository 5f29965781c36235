//! Whether a segment belongs to the connection of a checkpoint, or to a later one on the same ports.
//!
//! Nobody may have been watching when the ports were used anew, so only the numbers can tell. A new
//! connection begins at a random number, at one that a clock gives, or a little past the end of the
//! connection before it.

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::TcpSeqNumber;

use super::checkpoint::Checkpoint;
use crate::tcp::{Offset, Segment, first_offset};
use crate::wire::frame::{Side, Sides};

/// A host that reuses ports in TIME-WAIT begins further on than this (Linux adds 65,537). A random
/// number comes this near once in about 2^15 times.
const STILL: u64 = u16::MAX as u64;
/// If both directions have moved, neither may have moved further than this, nor further than this
/// many times what it had carried. Random numbers pass the first test once in about 2^12 times.
const MOST_MOVED: u64 = 64 << 20;
const MOST_GROWTH: u64 = 16;
/// The clock of Linux's initial sequence numbers, which ticks every 64 ns.
const ISN_TICKS_PER_MILLISECOND: u64 = 15_625;
/// The SYN went by at most this long before the connection counted as open.
const LONGEST_HANDSHAKE: Duration = Duration::from_secs(1);

/// How a number compares with what is known of its direction, from the best evidence to the worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Still,
    /// Within what was in flight or owed.
    Outstanding,
    Moved,
    /// Just where the clock would have put a new connection.
    MovedWithClock,
    Far,
}

impl Checkpoint {
    /// The offsets of the segment's own number and of its ACK, by the side that each stream comes
    /// from. `None` if it may be another connection's.
    pub fn locate(&self, now: Instant, from: Side, segment: &Segment) -> Option<Sides<Offset>> {
        let number = |source: Side| {
            if source == from {
                segment.seq
            } else {
                segment.ack
            }
        };
        let at = Sides::from_fn(|source| self.offset(source, number(source)));
        let [one, other] = Side::BOTH.map(|source| self.fit(now, source, at[source]));
        let is_same = match (one.min(other), one.max(other)) {
            (Fit::Still, _) => true,
            (Fit::Outstanding, worse) => worse < Fit::Far,
            (_, worse) => worse == Fit::Moved,
        };
        (segment.flags.ack && is_same).then_some(at)
    }

    /// A stream only moves forward, however far, though a segment may be an old one.
    fn offset(&self, source: Side, number: TcpSeqNumber) -> Offset {
        let lowest = self.streams[source].delivered - MOST_MOVED;
        lowest + u64::from((number.0 as u32).wrapping_sub(lowest as u32))
    }

    fn fit(&self, now: Instant, source: Side, at: Offset) -> Fit {
        let stream = &self.streams[source];
        let marks = [stream.delivered, stream.end, stream.highest];
        if marks.into_iter().any(|mark| at.abs_diff(mark) < STILL) {
            return Fit::Still;
        }
        if (stream.delivered..stream.highest).contains(&at) {
            return Fit::Outstanding;
        }
        let start = first_offset(self.hosts[source].initial_seq);
        let (moved, carried) = (at.abs_diff(stream.highest), stream.highest.abs_diff(start));
        if moved > MOST_MOVED.min(carried.saturating_mul(MOST_GROWTH)) {
            return Fit::Far;
        }
        let ticks = |span: Duration| {
            span.total_millis()
                .saturating_mul(ISN_TICKS_PER_MILLISECOND)
        };
        let earliest = start.wrapping_add(ticks(self.seen - self.opened));
        let past_earliest = u64::from(at.wrapping_sub(earliest) as u32);
        match past_earliest <= ticks(now - self.seen + LONGEST_HANDSHAKE).saturating_add(moved) {
            true => Fit::MovedWithClock,
            false => Fit::Moved,
        }
    }
}

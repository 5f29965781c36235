//! Shows that the hosts on a connection's ports are the ones that held bytes are owed to.
//!
//! Numbers that fit are not enough, since a new connection may pass through the old one's. But owed
//! bytes leave a mark that a healthy connection lacks: a *hole*, which the source has passed and
//! never fills. The destination's timestamp echo stops at that hole too (RFC 7323, 4.3), so an echo
//! from before the gap is proof at once. Without one, the hole must outlast its own repair.

use super::STILL;
use crate::relay::checkpoint::Checkpoint;
use crate::tcp::{Offset, is_older, to_wire};
use crate::units::{Duration, Instant};
use crate::wire::{Packet, Segment, Side, Sides, Timestamp};

/// Fast retransmit fills a hole within this many round trips.
const FAST_REPAIR_RTTS: u32 = 2;
/// By then a timer has tried twice or more, even from the initial RTO of a second (RFC 6298, 2.1).
const TIMED_REPAIR: Duration = Duration::from_secs(4);
/// An echo that lags so far has stopped: a second, on the usual clock.
const STOPPED_TICKS: u32 = 1000;
/// It stands in for a leg's RTT where the handshake gave none.
const UNKNOWN_RTT: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Open,
    /// The source still has the connection, and its destination cannot be heard. The bytes may go
    /// with their old timestamps, which a later connection on the same clock refuses (RFC 7323, 5.3).
    SourceOnly,
    Proven,
}

#[derive(Debug)]
pub struct Proof {
    /// The connection as we left it.
    pub before: Checkpoint,
    /// Where the segments that fit have put it since.
    pub current: Checkpoint,
    replies: Sides<Reply>,
}

#[derive(Debug, Clone, Copy, Default)]
enum Reply {
    #[default]
    Silent,
    /// It has answered with a reset.
    Gone,
    Heard(Observed),
}

/// What the segments of one host have shown.
#[derive(Debug, Clone, Copy)]
struct Observed {
    latest_at: Instant,
    timestamp: Option<Timestamp>,
    /// Since when its ACK has stood still.
    waiting_since: Instant,
    /// It stood here at that time, and has not gone back to its destination's ACK since.
    passed: (Offset, Instant),
    /// Since when all its segments have begun past the owed bytes. A keepalive lies one short.
    beyond_since: Option<Instant>,
}

impl Proof {
    pub fn new(checkpoint: Checkpoint) -> Self {
        Self {
            before: checkpoint,
            current: checkpoint,
            replies: Sides::default(),
        }
    }

    /// Takes in a segment that [fits](Checkpoint::place) `at` these offsets.
    pub fn observe(&mut self, now: Instant, packet: &Packet<'_>, at: Sides<Offset>) {
        let (from, segment) = (packet.from, &packet.segment);
        let hole = self.current.streams[from].delivered;
        // Our last ACKs may have been lost. A source that sends these bytes so long after them has
        // kept all from there on. A single byte may be a keepalive's.
        if segment.len > 1 && now > self.before.seen + self.fast_repair() + TIMED_REPAIR {
            for stream in [&mut self.before, &mut self.current].map(|it| &mut it.streams[from]) {
                stream.end = stream.end.min(at[from].max(hole));
            }
        }
        let streams = &self.current.streams;
        let is_beyond = at[from] + 1 >= streams[from].end;
        let earlier = self.observed(from);
        let is_waiting = at[from.other()] == streams[from.other()].delivered;
        let waiting_since = earlier.filter(|_| is_waiting).map(|it| it.waiting_since);
        self.replies[from] = Reply::Heard(Observed {
            latest_at: now,
            timestamp: segment.timestamp,
            waiting_since: waiting_since.unwrap_or(now),
            passed: earlier
                .map(|it| it.passed)
                .filter(|&(passed, _)| passed > hole && at[from] > hole)
                .unwrap_or((at[from], now)),
            beyond_since: is_beyond.then(|| earlier.and_then(|it| it.beyond_since).unwrap_or(now)),
        });
        if let (Reply::Heard(source), Some(_), false) =
            (&mut self.replies[from.other()], earlier, is_waiting)
        {
            source.passed.1 = now;
        }
        self.current.advance(now, packet, at);
    }

    /// Whether a reset `from` that side takes its number from an ACK that we or its peer have sent.
    pub fn expects_reset(&self, from: Side, reset: &Segment) -> bool {
        let (before, current) = (&self.before.streams[from], &self.current.streams[from]);
        [before.delivered, before.end, current.delivered]
            .map(to_wire)
            .contains(&reset.seq)
    }

    pub fn note_gone(&mut self, side: Side) {
        self.replies[side] = Reply::Gone;
    }

    pub fn is_gone(&self, side: Side) -> bool {
        matches!(self.replies[side], Reply::Gone)
    }

    pub fn is_silent(&self, side: Side) -> bool {
        matches!(self.replies[side], Reply::Silent)
    }

    /// Where a flow goes on. Owed bytes keep the TSval at which their destination's echo has stopped.
    pub fn resumption(&self) -> Checkpoint {
        let mut checkpoint = self.current;
        for source in Side::those(|it| self.has_foreign_hole(it)) {
            checkpoint.hosts[source].terms.tsval = self.echo(source.other());
        }
        for source in Side::those(|it| self.is_owed(it)) {
            let stopped = self.before.hosts[source].terms.tsval;
            let later = |echo: &u32| stopped.is_some_and(|it| is_older(it, *echo));
            let echo = self.echo(source.other()).filter(later);
            checkpoint.hosts[source].terms.tsval = echo.or(stopped);
        }
        checkpoint
    }

    /// The destination has long lacked bytes that we do not have. A second gateway may owe them, and
    /// would take a later echo from us for the sign that they have arrived.
    fn has_foreign_hole(&self, source: Side) -> bool {
        let stream = &self.current.streams[source];
        let latest = self.current.hosts[source].terms.tsval;
        let has_stopped = |(latest, echo)| is_older(u32::wrapping_add(echo, STOPPED_TICKS), latest);
        let clocks = latest.zip(self.echo(source.other()));
        stream.highest > stream.delivered && clocks.is_some_and(has_stopped)
    }

    /// The TSval that the host on `side` has echoed last.
    pub fn echo(&self, side: Side) -> Option<u32> {
        Some(self.observed(side)?.timestamp?.echo).filter(|&echo| echo != 0)
    }

    /// Whether the destination may still lack bytes from `source` that only we have.
    pub fn is_owed(&self, source: Side) -> bool {
        let stream = &self.current.streams[source];
        stream.owes()
            && stream.highest <= stream.limit
            && !self.is_gone(source.other())
            && !self.has_late_echo(source)
    }

    /// How long after its source's segment a destination must still lack bytes, at the least.
    pub fn fast_repair(&self) -> Duration {
        let rtt = |side: Side| self.before.hosts[side].min_rtt.unwrap_or(UNKNOWN_RTT);
        (rtt(Side::Lan) + rtt(Side::Wan)) * FAST_REPAIR_RTTS
    }

    /// What the hole in the stream from `source` shows, if [bytes are owed](Self::is_owed) there.
    pub fn standing(&self, now: Instant, source: Side) -> Standing {
        let (stream, fast) = (&self.current.streams[source], self.fast_repair());
        let slow = fast + TIMED_REPAIR;
        // The other direction has not moved on. If it owes too, only its destination can show that.
        let back = &self.current.streams[source.other()];
        let was = &self.before.streams[source.other()];
        let is_still =
            back.highest <= was.highest + STILL || (back.owes() && self.observed(source).is_some());
        // An echo that has moved a little speaks against the hole, though a duplicate can cause it.
        let numbers_fit = is_still && self.before.hosts[source].terms.tsval.is_none();
        let (is_shown, standing) = match (self.observed(source), self.observed(source.other())) {
            (_, Some(to)) if self.has_stopped_echo(now, source, &to) => (true, Standing::Proven),
            (Some(from), Some(to)) => {
                let (passed, since) = from.passed;
                let has_lasted = (numbers_fit && to.latest_at >= since + fast)
                    || from.latest_at.min(to.latest_at) >= since.max(to.waiting_since) + slow;
                (passed > stream.delivered && has_lasted, Standing::Proven)
            }
            (None, Some(to)) => {
                let has_lasted = self.is_gone(source) || to.latest_at >= to.waiting_since + slow;
                let is_behind = to.passed.0 + STILL < was.delivered;
                (numbers_fit && !is_behind && has_lasted, Standing::Proven)
            }
            (Some(from), None) => {
                let has_lasted =
                    |since| (is_still && now >= since + fast) || from.latest_at >= since + slow;
                let is_beyond = from.beyond_since.is_some_and(has_lasted);
                (is_beyond, Standing::SourceOnly)
            }
            (None, None) => (false, Standing::Open),
        };
        if is_shown { standing } else { Standing::Open }
    }

    /// Whether the destination echoes a TSval that `source` had before the gap. Both clocks must
    /// also be where clocks of a millisecond would be, which a new connection's random offsets are not.
    fn has_stopped_echo(&self, now: Instant, source: Side, destination: &Observed) -> bool {
        let ticks = self.before.age(now).total_millis().min(i32::MAX as u64);
        let is_within = |from: u32, to: u32| u64::from(to.wrapping_sub(from)) <= ticks;
        let clock = |side: Side| self.before.hosts[side].terms.tsval;
        match (clock(source), clock(source.other()), destination.timestamp) {
            (Some(sent @ 1..), Some(own), Some(option)) if option.echo != 0 => {
                is_within(option.echo, sent) && is_within(own, option.value)
            }
            _ => false,
        }
    }

    /// Whether the destination has taken a segment that `source` sent well after the gap began, by
    /// which time it had all our ACKs. It then has the missing bytes itself, or another connection.
    fn has_late_echo(&self, source: Side) -> bool {
        let is_late = || {
            let (from, echo) = (self.observed(source)?, self.echo(source.other())?);
            let ticks_ago = from.timestamp?.value.wrapping_sub(echo) as i32;
            let sent_at = from.latest_at.total_millis() - i64::from(ticks_ago);
            let has_moved = is_older(self.before.hosts[source].terms.tsval?, echo);
            Some(has_moved && sent_at > (self.before.seen + self.fast_repair()).total_millis())
        };
        is_late() == Some(true)
    }

    fn observed(&self, side: Side) -> Option<Observed> {
        match self.replies[side] {
            Reply::Heard(observed) => Some(observed),
            Reply::Silent | Reply::Gone => None,
        }
    }
}

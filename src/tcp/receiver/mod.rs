//! The receiving half of a leg: what has arrived, what to acknowledge, and when.

mod window;

use smart_default::SmartDefault;

use super::lazy::Lazy;
use super::reassembly::Reassembly;
use super::{Midstream, Offset, Setup, Span};
use crate::units::{Duration, Instant};
use crate::wire::Flags;

/// Segments acknowledged one by one at the start, while the peer's window is small.
const QUICK_ACKS: u8 = 16;
/// The longest that an ACK waits for its flow's turn: half of Linux's least retransmission timeout.
const LONGEST_TURN: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Due {
    /// Before the next segment is looked at: the peer counts these ACKs, or reads their blocks.
    Immediately,
    At(Instant),
    Never,
}

/// The receiver's part of an outgoing header.
#[derive(Debug, Clone, Copy)]
pub struct Acknowledgement {
    pub ack: Offset,
    pub window: u16,
    pub ece: bool,
}

#[derive(Debug, SmartDefault)]
pub struct Receiver {
    /// RCV.NXT.
    next: Offset,
    /// The offset that the FIN takes up.
    fin: Option<Offset>,
    ahead: Lazy<Reassembly>,
    duplicate: Option<Span>,
    pub(super) sack: bool,

    /// Last.ACK.sent.
    acked: Offset,
    /// Nothing past this is acknowledged, though it may have arrived.
    #[default(Offset::MAX)]
    ceiling: Offset,
    /// Nor past this, since it would not survive a crash. Unlike `ceiling`, it hastens no ACK.
    #[default(Offset::MAX)]
    durable: Offset,
    /// The latest segment had PSH.
    is_pushed: bool,
    #[default(Due::Never)]
    due: Due,
    ack_delay: Duration,
    #[default(QUICK_ACKS)]
    quick_acks: u8,
    /// The largest segment that the peer has sent.
    segment_size: u32,
    pub(super) ecn: bool,
    echo_mark: bool,

    /// The right edge of the window: as the owner wants it, as last sent, and the furthest ever sent.
    edge: Offset,
    advertised: Offset,
    promised: Offset,
    largest_window: u64,
    scale: u8,
    rationing: Option<Rationing>,
}

/// The window is granted in turns. An ordinary ACK then waits for the next, which it can carry.
#[derive(Debug, Clone, Copy)]
pub struct Rationing {
    /// The edge may be rounded up as far as this, so that it never moves back. With `None` it may.
    pub most: Option<Offset>,
    pub is_waiting: bool,
}

impl Receiver {
    pub(super) fn new(setup: &Setup) -> Self {
        let start = setup.receive_start;
        let edge = start + setup.receive_window;
        Self {
            next: start,
            sack: setup.sack,
            acked: start,
            ack_delay: setup.ack_delay,
            ecn: setup.ecn,
            edge,
            advertised: edge,
            promised: edge,
            largest_window: setup.receive_window,
            scale: setup.receive_scale,
            ..Self::default()
        }
    }

    pub(super) fn in_midstream(setup: &Setup, midstream: &Midstream) -> Self {
        let new = Self::new(setup);
        Self {
            fin: midstream.is_finished.then_some(new.next - 1),
            promised: new.promised.max(midstream.promised),
            segment_size: midstream.segment_size,
            ..new
        }
    }

    /// The end of what has arrived in order, counting a FIN.
    pub fn next(&self) -> Offset {
        self.next
    }

    /// The end of the bytes that have arrived in order.
    pub fn data_end(&self) -> Offset {
        self.next - u64::from(self.is_finished())
    }

    /// The end of what has arrived, in order or not.
    pub fn highest(&self) -> Offset {
        self.ahead.end().unwrap_or(self.next)
    }

    /// Data has arrived beyond some that is missing.
    pub fn has_hole(&self) -> bool {
        self.highest() > self.next
    }

    /// The segments that are missing in the holes, if no SACK tells the peer of them.
    pub fn unreported_segments(&self) -> u32 {
        let missing = (self.highest() - self.next - self.ahead.bytes) * u64::from(!self.sack);
        missing.div_ceil(self.segment_size.max(1).into()) as u32
    }

    /// The FIN has arrived, and all before it.
    pub fn is_finished(&self) -> bool {
        self.fin.is_some_and(|fin| fin < self.next)
    }

    pub fn acked(&self) -> Offset {
        self.acked
    }

    /// How far it may acknowledge, once that would survive a crash.
    pub fn releasable(&self) -> Offset {
        self.next.min(self.ceiling).max(self.acked)
    }

    pub fn segment_size(&self) -> u32 {
        self.segment_size
    }

    /// Acknowledges nothing past `ceiling` from now on. What it releases is acknowledged at once.
    pub fn set_ceiling(&mut self, now: Instant, ceiling: Offset) {
        let before = self.ackable();
        self.ceiling = ceiling;
        if self.ackable() > before {
            self.ack_by(now);
        } else if self.fin == Some(self.acked) && self.ackable() < before && !self.is_urgent() {
            // The ACK that the FIN asked for would say nothing.
            self.due = Due::Never;
        }
    }

    /// What it lets through is acknowledged as if it had only just arrived.
    pub fn set_durable(&mut self, now: Instant, durable: Offset) {
        let before = self.ackable();
        self.durable = durable;
        if self.ackable() > before {
            self.schedule_ack(now);
        }
    }

    /// The same for data that has been delivered, and so cannot be lost.
    pub fn raise_durable(&mut self, now: Instant, delivered: Offset) {
        self.set_durable(now, self.durable.max(delivered));
    }

    /// Counts all before `next` as having arrived. Says whether that can be so.
    pub fn skip_to(&mut self, now: Instant, next: Offset) -> bool {
        if self.fin.is_some_and(|fin| next > fin + 1) {
            return false;
        }
        if next > self.next {
            self.fill_hole(next);
            self.edge = self.edge.max(self.next);
            self.promised = self.promised.max(self.next);
            self.ack_by(now);
        }
        true
    }

    /// Sends an ACK no later than `at`, whether or not it says anything new.
    pub fn ack_by(&mut self, at: Instant) {
        self.due = self.due.min(Due::At(at));
    }

    /// Sends an ACK that is being delayed, if there is one.
    pub fn hasten(&mut self, now: Instant) {
        if self.due != Due::Never {
            self.ack_by(now);
        }
    }

    /// An ACK must go out before the next segment is taken in.
    pub fn is_urgent(&self) -> bool {
        self.due == Due::Immediately
    }

    /// The segment just taken in lay above a hole, and had come before.
    pub fn is_repeat_above_hole(&self) -> bool {
        let is_above = |span: &Span| span.start > self.next;
        self.is_urgent() && self.duplicate.as_ref().is_some_and(is_above)
    }

    /// The part of `data` that is worth storing.
    pub(super) fn wanted(&self, data: &Span) -> Span {
        let end = data.end.min(self.fin.unwrap_or(self.promised));
        data.start.max(self.next).min(end)..end
    }

    /// RFC 3168, 6.1.3.
    pub(super) fn on_ecn(&mut self, now: Instant, marked: bool, cwr: bool) {
        let (marked, echoing) = (marked && self.ecn, self.echo_mark && !cwr);
        if marked && !echoing {
            self.ack_by(now);
        }
        self.echo_mark = marked || echoing;
    }

    /// Takes in a segment that has data or a FIN.
    pub(super) fn on_data(&mut self, now: Instant, data: Span, flags: Flags, segment_size: u32) {
        let fin = flags.fin;
        self.is_pushed = flags.psh;
        self.segment_size = self.segment_size.max(segment_size);
        self.note_duplicate(&(data.start..data.end + u64::from(fin)));
        let mut new = self.wanted(&data);
        let in_window = (self.next..=self.promised).contains(&data.end);
        // A FIN that has come before may have been one island too many.
        let is_last =
            |fin: Option<Offset>| fin.map_or(data.end >= self.highest(), |at| at == data.end);
        if fin && in_window && is_last(self.fin) {
            self.fin = Some(data.end);
            new.end += 1;
        }

        if new.is_empty() {
            self.due = Due::Immediately;
        } else if new.start > self.next {
            self.ahead.insert(new);
            self.due = Due::Immediately;
        } else if self.ahead.is_empty() && self.duplicate.is_none() {
            self.next = new.end;
            self.schedule_ack(now);
        } else {
            // RFC 5681, 4.2: a segment that fills a hole.
            self.fill_hole(new.end);
            self.due = Due::Immediately;
        }
    }

    /// Answers a segment that was refused, with a D-SACK if it is old data.
    pub(super) fn on_refused(&mut self, span: &Span) {
        if span.start < self.next {
            self.note_duplicate(span);
        }
        self.due = Due::Immediately;
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.due {
            Due::Immediately => Some(Instant::ZERO),
            Due::At(at) => Some(at),
            Due::Never => None,
        }
    }

    pub(super) fn has_blocks(&self) -> bool {
        // Blocks above an ACK that is held back would make the data between look lost.
        let has_any = self.duplicate.is_some() || !self.ahead.is_empty();
        self.sack && has_any && self.ceiling >= self.highest() && self.durable >= self.next
    }

    /// The SACK option, led by a D-SACK if there is one (RFC 2883, section 4).
    pub(super) fn take_blocks(&mut self) -> [Option<(u32, u32)>; 3] {
        let wanted = self.has_blocks();
        let duplicate = self.duplicate.take();
        if !wanted {
            return [None; 3];
        }
        let mut blocks = duplicate.into_iter().chain(self.ahead.blocks());
        std::array::from_fn(|_| blocks.next().map(|it| (it.start as u32, it.end as u32)))
    }

    pub(super) fn acknowledge(&mut self) -> Acknowledgement {
        let window = self.window();
        self.acked = self.ackable();
        self.advertised = self.acked + window;
        self.promised = self.promised.max(self.advertised);
        self.largest_window = self.largest_window.max(window);
        self.due = Due::Never;
        Acknowledgement {
            ack: self.acked,
            window: (window >> self.scale) as u16,
            ece: self.echo_mark,
        }
    }

    fn fill_hole(&mut self, end: Offset) {
        self.next = self.ahead.advance(end);
        if self.ahead.is_empty() {
            self.ahead.reset();
        }
    }

    fn ackable(&self) -> Offset {
        let allowed = self.ceiling.min(self.durable);
        self.next.min(allowed).max(self.acked)
    }

    fn note_duplicate(&mut self, span: &Span) {
        let old = span.start..span.end.min(self.next);
        let old = Some(old).filter(|it| !it.is_empty());
        self.duplicate = old.or_else(|| self.ahead.overlap(span));
    }

    /// RFC 9293, 3.8.6.3: at least every second segment, and the others after a delay.
    fn schedule_ack(&mut self, now: Instant) {
        let unacked = self.ackable() - self.acked;
        if unacked == 0 {
            return;
        }
        // After a push the peer has no more to send, and a reply may soon carry the ACK.
        let quick = self.quick_acks > 0 && !self.is_pushed;
        let is_enough = unacked > u64::from(self.segment_size);
        let delay = match self.rationing {
            _ if quick || self.fin.is_some() => Duration::ZERO,
            Some(it) if it.is_waiting => LONGEST_TURN,
            // Rounding would give back all that an ACK for less than the window's unit takes.
            Some(_) if unacked < 1 << self.scale => self.ack_delay,
            _ if is_enough => Duration::ZERO,
            _ => self.ack_delay,
        };
        self.quick_acks = self.quick_acks.saturating_sub(1);
        self.ack_by(now + delay);
    }
}

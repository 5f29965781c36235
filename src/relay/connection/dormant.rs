//! A connection that passes unspliced, and whose terms are known.

use crate::path::RESUME_WITHIN;
use crate::relay::buffer::pool::Claim;
use crate::relay::checkpoint::Checkpoint;
use crate::relay::flow::{Context, Input};
use crate::relay::identity::Fit;
use crate::relay::journal::Record;
use crate::units::{Duration, Instant};
use crate::wire::{Side, Sides};

/// A connection is forgotten after this long a silence. Keepalives usually come every two hours.
const LIFETIME: Duration = Duration::from_secs(3 * 3600);
/// What a host has said holds for this long, which is more than the longest round trip.
const FRESH: Duration = Duration::from_secs(2);
/// A WAN sender would take data that we have let pass, and then do not acknowledge, for lost. So we
/// wait this long for a moment when the LAN host has acknowledged all of it.
const PATIENCE: Duration = Duration::from_secs(1);
/// The pause after a take-up was refused, and the unit of the pause after one that did not last.
const RETRY: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: u8 = 8;

#[derive(Debug)]
pub struct Dormant {
    pub checkpoint: Checkpoint,
    pub record: Record,
    /// Take-ups in a row that did not last.
    pub failed_take_ups: u8,
    /// It has been spliced, and has not been seen since.
    has_gap: bool,
    /// Its congestion window is out of date after this.
    resume_by: Instant,
    not_before: Instant,
    heard: Sides<Option<Instant>>,
    /// Since when both hosts have been heard.
    ready_since: Option<Instant>,
}

impl Dormant {
    /// Nothing may be owed any more.
    pub fn new(
        cx: &mut Context<'_>,
        mut checkpoint: Checkpoint,
        mut record: Record,
        failed_take_ups: u8,
    ) -> Self {
        for side in Side::BOTH {
            checkpoint.streams[side].delivered = checkpoint.streams[side].end;
        }
        if let Some(journal) = cx.journal
            && journal.reserve(&mut record, Claim::Ordinary, cx.memory)
        {
            journal.write(&mut record, &checkpoint);
        }
        Self {
            has_gap: checkpoint.hosts.wan.cwnd > 0,
            resume_by: checkpoint.seen + RESUME_WITHIN,
            checkpoint,
            record,
            failed_take_ups,
            not_before: cx.now + RETRY * ((1 << failed_take_ups.min(MOST_DOUBLINGS)) - 1),
            heard: Sides::default(),
            ready_since: None,
        }
    }

    pub fn expiry(&self) -> Instant {
        self.checkpoint.seen.max(self.not_before) + LIFETIME
    }

    /// Says whether the connection goes on, and could still be spliced.
    pub fn observe(&mut self, cx: &mut Context<'_>, input: &Input<'_>) -> bool {
        let (packet, checkpoint) = (&input.packet, &mut self.checkpoint);
        if packet.segment.flags.rst || packet.unspliceable.is_some() {
            return false;
        }
        let at = match checkpoint.place(cx.now, packet.from, &packet.segment) {
            Fit::Contradicts => return false,
            Fit::Stale => {
                self.heard[packet.from] = None;
                return true;
            }
            Fit::Fits(at) => at,
        };
        checkpoint.advance(cx.now, packet, at);
        self.heard[packet.from] = Some(cx.now);
        let stream = &mut checkpoint.streams[packet.from];
        stream.segment_size = stream.segment_size.max(input.segment_size);
        if cx.now > self.resume_by {
            checkpoint.hosts.wan.cwnd = 0;
        }
        if std::mem::take(&mut self.has_gap) {
            cx.sink.note_gap(packet.key.hosts);
        }
        if let Some(journal) = cx.journal {
            journal.follow(&mut self.record, checkpoint, cx.memory);
        }
        checkpoint.streams.lan.fin.is_none() || checkpoint.streams.wan.fin.is_none()
    }

    /// Whether it can be taken up now. If the relay does not do so, it is not asked again for a while.
    pub fn take_turn(&mut self, now: Instant) -> bool {
        let streams = &self.checkpoint.streams;
        let is_known = |side: Side| {
            let is_closing = streams[side].fin.is_some() && !streams[side].is_closed();
            self.heard[side].is_some_and(|at| now <= at + FRESH) && !is_closing
        };
        if now < self.not_before || !Side::all(is_known) {
            self.ready_since = None;
            return false;
        }
        let since = *self.ready_since.get_or_insert(now);
        let is_ready = streams.wan.highest <= streams.wan.delivered || now >= since + PATIENCE;
        if is_ready {
            self.not_before = now + RETRY;
        }
        is_ready
    }
}

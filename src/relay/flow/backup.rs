//! Puts a flow's bytes into the journal before they are acknowledged.
//!
//! Bytes that the destination has acknowledged need no copy. So toward a destination that is near,
//! the source's ACK waits a moment for the destination's, and usually nothing is ever owed.

use super::{Context, Flow};
use crate::relay::buffer::pool::{Claim, Memory};
use crate::relay::journal::{Chain, Journal, Mark, Original, Record};
use crate::tcp::{Offset, earliest};
use crate::units::{Duration, Instant};
use crate::wire::{Side, Sides};

/// A destination is near if its least RTT is below this.
const NEAR: Duration = Duration::from_millis(1);
/// How long its ACK is waited for. It allows for the time that a host may take to get a processor.
const HOLD: Duration = Duration::from_millis(5);

/// What would become of a direction's owed bytes in a crash.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Backing {
    None,
    Journal,
    /// The journal has no room, so only delivered bytes can be acknowledged.
    Starved,
}

/// What the journal holds of a flow.
#[derive(Debug, Default)]
pub struct Backup {
    pub record: Record,
    /// Absent while all that has arrived has been delivered.
    bytes: Option<Box<Bytes>>,
}

#[derive(Debug, Default)]
struct Bytes {
    /// By the side that the data comes from.
    tails: Sides<Tail>,
    /// An earlier process's copy, until ours has all that is still owed of it.
    original: Option<Original>,
}

#[derive(Debug, Default)]
struct Tail {
    chain: Chain,
    /// The end of what the journal holds, counting a FIN.
    end: Offset,
    /// What the record says while that is owed: the same end, and the source's TSval.
    recorded: Option<(Offset, Option<u32>)>,
    /// The oldest arrival whose ACK waits for the destination's, and until when.
    held: Option<(Offset, Instant)>,
    /// The journal has had no room for the latest bytes.
    is_starved: bool,
}

impl Backup {
    /// For a flow whose owed bytes are in its buffers only from these offsets on.
    pub(super) fn inherit(&mut self, starts: Sides<Offset>, original: Original) {
        let tails = Sides::from_fn(|side| Tail {
            end: starts[side],
            ..Tail::default()
        });
        let original = Some(original);
        self.bytes = Some(Box::new(Bytes { tails, original }));
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let tails = &self.bytes.as_ref()?.tails;
        earliest(Side::BOTH.map(|side| Some(tails[side].held?.1)))
    }

    pub(super) fn backing(&self, cx: &Context<'_>, source: Side) -> Backing {
        match &self.bytes {
            _ if cx.journal.is_none() => Backing::None,
            Some(bytes) if bytes.tails[source].is_starved => Backing::Starved,
            _ => Backing::Journal,
        }
    }

    /// Only an earlier process's record stands, so owed bytes must keep to the TSval that it has.
    pub(super) fn rests_on_original(&self) -> bool {
        !self.record.has_slot() && self.bytes.as_ref().is_some_and(|it| it.original.is_some())
    }

    /// Takes it out of the journal.
    pub fn erase(self, cx: &mut Context<'_>) {
        let mut bytes = self.bytes.map_or_else(Bytes::default, |it| *it);
        bytes.original.into_iter().for_each(Original::release);
        if let Some(journal) = cx.journal {
            journal.erase(self.record, cx.memory);
            for source in Side::BOTH {
                journal.release(&mut bytes.tails[source].chain, Offset::MAX, cx.memory);
            }
        }
    }

    /// The end of the bytes from `source` that are in the journal, or zero.
    fn end(&self, source: Side) -> Offset {
        self.bytes.as_ref().map_or(0, |it| it.tails[source].end)
    }
}

impl Flow {
    /// Brings the journal up to date, and lets the receivers acknowledge what is safe.
    pub fn secure(&mut self, cx: &mut Context<'_>) {
        let Some(journal) = cx.journal else {
            return;
        };
        let mut backup = std::mem::take(&mut self.backup);
        let delivered = Sides::from_fn(|source: Side| self.delivered(source));
        let is_closed = Sides::from_fn(|source| self.ends(source).1.is_finished());
        let mut is_due = backup.record.is_behind(Mark::new(delivered, is_closed));
        let claim = Claim::for_bytes(self.owes_any());
        let has_slot = journal.reserve(&mut backup.record, claim, cx.memory);
        for source in Side::BOTH {
            if backup.bytes.is_none() && self.legs[source].receiver.next() <= delivered[source] {
                continue;
            }
            let tail = &mut backup.bytes.get_or_insert_default().tails[source];
            tail.is_starved = self.is_worth_saving(cx.now, source, tail)
                && !(has_slot && self.save(source, &backup.record, tail, journal, cx.memory));
            // A successor's proof needs the latest TSval that went with owed bytes.
            let tsval = self.legs[source].terms().tsval;
            let recorded = (tail.end > delivered[source]).then_some((tail.end, tsval));
            is_due |= std::mem::replace(&mut tail.recorded, recorded) != recorded;
        }
        let safe = Sides::from_fn(|source| backup.end(source).max(delivered[source]));
        if is_due {
            journal.write(&mut backup.record, &self.checkpoint_up_to(safe));
        }
        backup.bytes.take_if(|bytes| {
            for source in Side::those(|_| is_due) {
                journal.release(&mut bytes.tails[source].chain, delivered[source], cx.memory);
            }
            let is_safe = |_: &mut _| Side::all(|it| safe[it] >= self.legs[it].receiver.acked());
            let original = bytes.original.take_if(is_safe);
            original.into_iter().for_each(Original::release);
            Side::all(|source| {
                bytes.tails[source].chain.is_empty()
                    && self.legs[source].receiver.next() <= delivered[source]
            })
        });
        for source in Side::BOTH {
            self.legs[source].receiver.set_durable(cx.now, safe[source]);
        }
        self.backup = backup;
    }

    fn is_worth_saving(&self, now: Instant, source: Side, tail: &mut Tail) -> bool {
        let (receiver, sender) = self.ends(source);
        let safe = tail.end.max(sender.acked());
        tail.held.take_if(|(offset, _)| *offset <= safe);
        if receiver.releasable() <= safe {
            tail.held = None;
            return false;
        }
        // The source counts the ACKs around a hole, so they must not lag.
        let may_wait = sender.min_rtt() < NEAR
            && receiver.acked() <= safe
            && !(receiver.has_hole() || receiver.is_urgent() || tail.is_starved);
        let until = tail.held.get_or_insert((receiver.next(), now + HOLD)).1;
        tail.held.take_if(|_| !may_wait || now >= until).is_some()
    }

    /// Copies what may be acknowledged, and says whether there was room for it all.
    fn save(
        &self,
        source: Side,
        record: &Record,
        tail: &mut Tail,
        journal: &mut Journal,
        memory: &mut Memory,
    ) -> bool {
        let receiver = &self.legs[source].receiver;
        let start = tail.end.max(self.delivered(source));
        let (mut at, mut end) = (start, start);
        let bytes = start..receiver.data_end().min(receiver.releasable()).max(start);
        self.streams[source].buffer.read(&bytes, |part| {
            let claim = Claim::for_bytes(at < receiver.acked());
            if end == at {
                end = journal.append((record, source, &mut tail.chain), (at, part), claim, memory);
            }
            at += part.len() as u64;
        });
        let is_whole = end >= bytes.end;
        if is_whole || end > start {
            tail.end = if is_whole { receiver.releasable() } else { end };
        }
        is_whole
    }
}

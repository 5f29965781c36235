//! Puts a flow's bytes into the journal before they are acknowledged.
//!
//! Bytes that the destination has acknowledged need no copy. So toward a destination that is near,
//! the source's ACK waits a moment for the destination's, and usually nothing is ever owed.

use smoltcp::time::{Duration, Instant};

use super::stream::Mode;
use super::{Context, Flow};
use crate::relay::buffer::pool::{Claim, Memory};
use crate::relay::journal::{Chain, Journal, Record};
use crate::tcp::{Offset, earliest};
use crate::wire::frame::{Side, Sides};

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

#[derive(Debug, Default)]
pub struct Safekeeping {
    record: Record,
    /// Absent while all that has arrived has been delivered. By the side that the data comes from.
    backups: Option<Box<Sides<Backup>>>,
}

#[derive(Debug, Default)]
struct Backup {
    chain: Chain,
    /// The end of what the journal holds, counting a FIN.
    end: Offset,
    /// The oldest arrival whose ACK waits for the destination's, and until when.
    held: Option<(Offset, Instant)>,
    /// The journal has had no room for the latest bytes.
    is_starved: bool,
}

impl Safekeeping {
    /// For a flow whose owed bytes are in its buffers only from these offsets on.
    pub fn beginning_at(starts: Sides<Offset>) -> Self {
        let backup = |side| Backup {
            end: starts[side],
            ..Backup::default()
        };
        Self {
            record: Record::default(),
            backups: Some(Sides::from_fn(backup).into()),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let backups = self.backups.as_ref()?;
        earliest(Side::BOTH.map(|side| Some(backups[side].held?.1)))
    }

    /// The end of the bytes from `source` that are in the journal, or zero.
    pub fn end(&self, source: Side) -> Offset {
        self.backups
            .as_ref()
            .map_or(0, |backups| backups[source].end)
    }

    pub fn backing(&self, source: Side) -> Backing {
        match &self.backups {
            Some(backups) if backups[source].is_starved => Backing::Starved,
            _ => Backing::Journal,
        }
    }
}

impl Flow {
    /// Brings the journal up to date, and lets the receivers acknowledge what is safe.
    pub fn secure(&mut self, cx: &mut Context<'_>) {
        let Some(journal) = cx.journal.as_deref_mut() else {
            return;
        };
        let mut kept = self.safekeeping.take().unwrap_or_default();
        let delivered = Sides::from_fn(|source: Side| self.legs[source.other()].sender.acked());
        let mut is_due = kept.record.is_behind(delivered.lan + delivered.wan);
        let claim = match self.owes(Side::Lan) || self.owes(Side::Wan) {
            true => Claim::Inherited,
            false => Claim::Ordinary,
        };
        let has_slot = journal.reserve(&mut kept.record, claim, cx.memory);
        for source in Side::BOTH {
            if kept.backups.is_some() || self.legs[source].receiver.next() > delivered[source] {
                let backup = &mut kept.backups.get_or_insert_default()[source];
                let before = backup.end;
                backup.is_starved = self.is_worth_saving(cx.now, source, backup)
                    && !(has_slot && self.save(source, &kept.record, backup, journal, cx.memory));
                is_due |= backup.end > before
                    || (!backup.chain.is_empty() && delivered[source] >= backup.end);
            }
        }
        let safe = Sides::from_fn(|source| kept.end(source).max(delivered[source]));
        if is_due {
            journal.write(&mut kept.record, &self.checkpoint_up_to(safe));
        }
        kept.backups.take_if(|backups| {
            for source in Side::BOTH.into_iter().filter(|_| is_due) {
                journal.release(&mut backups[source].chain, delivered[source], cx.memory);
            }
            Side::BOTH.into_iter().all(|source| {
                backups[source].chain.is_empty()
                    && self.legs[source].receiver.next() <= delivered[source]
            })
        });
        for source in Side::BOTH {
            self.legs[source].receiver.set_durable(cx.now, safe[source]);
        }
        self.safekeeping = Some(kept);
    }

    /// It owes bytes, and a successor would find them all.
    pub fn can_be_handed_over(&self) -> bool {
        let Some(kept) = &self.safekeeping else {
            return false;
        };
        let is_safe =
            |source| !self.owes(source) || kept.end(source) >= self.legs[source].receiver.acked();
        Side::BOTH.into_iter().any(|source| self.owes(source))
            && Side::BOTH.into_iter().all(is_safe)
    }

    /// Takes it out of the journal.
    pub fn erase(&mut self, journal: &mut Journal, memory: &mut Memory) {
        let Some(kept) = self.safekeeping.take() else {
            return;
        };
        journal.erase(kept.record, memory);
        if let Some(mut backups) = kept.backups {
            for source in Side::BOTH {
                journal.release(&mut backups[source].chain, Offset::MAX, memory);
            }
        }
    }

    fn is_worth_saving(&self, now: Instant, source: Side, backup: &mut Backup) -> bool {
        let (receiver, sender) = (
            &self.legs[source].receiver,
            &self.legs[source.other()].sender,
        );
        let safe = backup.end.max(sender.acked());
        backup.held.take_if(|(offset, _)| *offset <= safe);
        if receiver.next() <= safe || self.streams[source].mode == Mode::EndToEnd {
            backup.held = None;
            return false;
        }
        // The source counts the ACKs around a hole, so they must not lag.
        let may_wait = sender.min_rtt() < NEAR
            && receiver.acked() <= safe
            && !(receiver.has_hole() || receiver.is_urgent() || backup.is_starved);
        let until = backup.held.get_or_insert((receiver.next(), now + HOLD)).1;
        backup.held.take_if(|_| !may_wait || now >= until).is_some()
    }

    /// Copies what has arrived in order, and says whether there was room for it all.
    fn save(
        &self,
        source: Side,
        record: &Record,
        backup: &mut Backup,
        journal: &mut Journal,
        memory: &mut Memory,
    ) -> bool {
        let receiver = &self.legs[source].receiver;
        let start = backup.end.max(self.legs[source.other()].sender.acked());
        let (mut at, mut end) = (start, start);
        let bytes = start..receiver.data_end();
        self.streams[source].buffer.read(&bytes, |part| {
            let claim = match at < receiver.acked() {
                true => Claim::Inherited,
                false => Claim::Ordinary,
            };
            if end == at {
                end = journal.append(
                    (record, source, &mut backup.chain),
                    (at, part),
                    claim,
                    memory,
                );
            }
            at += part.len() as u64;
        });
        let is_whole = end >= bytes.end;
        if is_whole || end > start {
            backup.end = if is_whole { receiver.next() } else { end };
        }
        is_whole
    }
}

//! A copy of what must outlive the process: each connection's checkpoint, and the bytes that are owed.
//!
//! The process may die between any two writes. So nothing is changed in place: new content goes
//! where no reader looks, and then one word makes it count. Bytes are written before the record
//! that claims them, and freed after it has let go of them.

mod allocator;
mod archive;
mod format;
mod recovery;

use std::collections::VecDeque;
use std::fmt::Debug;
use std::ops::Range;

use super::buffer::pool::{Claim, Memory};
use super::checkpoint::Checkpoint;
use crate::tcp::Offset;
use crate::units::{Duration, Instant};
use crate::wire::{Side, Sides};
use allocator::{Allocator, PageNumber, Slot};
use format::{BLOCK_HEADER, BLOCK_PAYLOAD, Owner, WORD};

pub use archive::{Archive, Original};
pub use format::{PAGE, Stamp, Unusable};
pub use recovery::{Inherited, Recovered, Recovery};

/// A host that takes nothing for this long is gone. Linux gives up after about the same time.
pub const GIVE_UP: Duration = Duration::from_secs(15 * 60);
/// A record is written anew once its connection has moved on by this many bytes. That keeps it well
/// within what [`Checkpoint::place`] takes for no move at all.
const STEP: u64 = 16 << 10;

/// Bytes that outlive the process. Positions and lengths are in bytes.
pub trait Medium: Debug + Send {
    /// Makes `range` writable, and says whether there was room. What was not so before reads as zeros.
    fn commit(&mut self, range: Range<usize>) -> bool;

    /// Wipes `range`, and gives back its room.
    fn discard(&mut self, range: Range<usize>);

    /// The same for all from `length` on.
    fn truncate(&mut self, length: usize);

    fn write(&mut self, at: usize, bytes: &[u8]);

    /// Writes an aligned word all at once, after all earlier writes and before all later ones.
    fn publish(&mut self, at: usize, word: u64);
}

#[derive(Debug)]
pub struct Journal {
    allocator: Allocator,
    /// The slot that the next record is written to, which then takes the place of its former one.
    spare: Option<Slot>,
    /// Numbers the connections, and the writes of their records.
    serial: u64,
}

/// A connection's place in the journal.
#[derive(Debug, Default)]
pub struct Record {
    slot: Option<Slot>,
    id: u64,
    /// Zero before it has been written.
    mark: Mark,
}

/// How far a connection has got: the sum of what has been delivered, and a whole step for each FIN.
#[derive(Debug, Clone, Copy, Default)]
pub struct Mark(u64);

/// The pages that hold one direction's owed bytes, in order.
#[derive(Debug, Default)]
pub struct Chain {
    /// Each with the end of its bytes.
    blocks: VecDeque<(PageNumber, Offset)>,
    /// The length and the checksum of the last.
    tail: (usize, u32),
}

impl Record {
    pub fn has_slot(&self) -> bool {
        self.slot.is_some()
    }

    pub fn is_behind(&self, mark: Mark) -> bool {
        mark.0.abs_diff(self.mark.0) >= STEP
    }
}

impl Mark {
    pub fn new(delivered: Sides<Offset>, is_closed: Sides<bool>) -> Self {
        let fins = u64::from(is_closed.lan) + u64::from(is_closed.wan);
        Self(delivered.lan + delivered.wan + fins * STEP)
    }

    fn of(Checkpoint { streams, .. }: &Checkpoint) -> Self {
        let is_closed = Sides::from_fn(|it| streams[it].is_closed() && !streams[it].owes());
        Self::new(Sides::from_fn(|it| streams[it].delivered), is_closed)
    }
}

impl Chain {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }
}

impl Journal {
    /// `medium` must be empty.
    pub fn new(now: Instant, medium: Box<dyn Medium>, stamp: &Stamp) -> Self {
        Self {
            allocator: Allocator::new(now, medium, stamp),
            spare: None,
            serial: 0,
        }
    }

    /// Its medium has had room for a first page.
    pub fn has_begun(&self) -> bool {
        self.allocator.has_begun()
    }

    /// The times that a page could not be had.
    pub fn shortages(&self) -> u64 {
        self.allocator.shortages
    }

    /// Gives `record` a slot unless it has one, and says whether there was room.
    pub fn reserve(&mut self, record: &mut Record, claim: Claim, memory: &mut Memory) -> bool {
        if record.slot.is_none() {
            let mut take = || self.allocator.take_slot(claim, memory);
            self.spare = self.spare.or_else(&mut take);
            record.slot = self.spare.and_then(|_| take());
            self.serial += 1;
            record.id = self.serial;
        }
        record.slot.is_some()
    }

    /// Does nothing to a record without a slot.
    pub fn write(&mut self, record: &mut Record, checkpoint: &Checkpoint) {
        let (Some(old), Some(new)) = (&mut record.slot, &mut self.spare) else {
            return;
        };
        self.serial += 1;
        let (tag, body) = format::encode_record(record.id, self.serial, checkpoint);
        let medium = &mut self.allocator.medium;
        medium.write(new.position() + WORD, &body);
        medium.publish(new.position(), tag);
        medium.publish(old.position(), 0);
        std::mem::swap(old, new);
        record.mark = Mark::of(checkpoint);
    }

    /// Keeps the record of a connection that owes nothing roughly up to date.
    pub fn follow(&mut self, record: &mut Record, checkpoint: &Checkpoint, memory: &mut Memory) {
        if record.is_behind(Mark::of(checkpoint)) && self.reserve(record, Claim::Ordinary, memory) {
            self.write(record, checkpoint);
        }
    }

    pub fn erase(&mut self, record: Record, memory: &mut Memory) {
        if let Some(slot) = record.slot {
            self.allocator.give_slot(slot, memory);
        }
    }

    /// Adds `bytes`, which begin `at` that offset of the stream from `source`. Returns the offset up
    /// to which there was room.
    pub fn append(
        &mut self,
        (record, source, chain): (&Record, Side, &mut Chain),
        (mut at, mut bytes): (Offset, &[u8]),
        claim: Claim,
        memory: &mut Memory,
    ) -> Offset {
        while !bytes.is_empty() {
            let goes_on = chain.blocks.back().is_some_and(|&(_, end)| end == at);
            if !goes_on || chain.tail.0 >= BLOCK_PAYLOAD {
                let Some(page) = self.allocator.take_page(claim, memory) else {
                    break;
                };
                let id = record.id;
                let header = Owner { id, source }.encode(at);
                self.allocator.medium.write(page.position() + WORD, &header);
                chain.blocks.push_back((page, at));
                chain.tail = (0, format::checksum(0, &header));
            }
            let Some((page, end)) = chain.blocks.back_mut() else {
                break;
            };
            let (length, sum) = chain.tail;
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(BLOCK_PAYLOAD - length));
            chain.tail = (length + piece.len(), format::checksum(sum, piece));
            let medium = &mut self.allocator.medium;
            medium.write(page.position() + BLOCK_HEADER + length, piece);
            let tag = format::block_tag(chain.tail.0, chain.tail.1);
            medium.publish(page.position(), tag);
            at += piece.len() as u64;
            *end = at;
        }
        at
    }

    /// Frees the pages that lie wholly before `offset`.
    pub fn release(&mut self, chain: &mut Chain, offset: Offset, memory: &mut Memory) {
        while let Some((page, _)) = chain.blocks.pop_front_if(|(_, end)| *end <= offset) {
            self.allocator.give_page(page, memory);
        }
    }

    /// Shows that the process lives, and wipes pages that have been free for a while.
    pub fn tidy(&mut self, now: Instant) {
        self.allocator.trim(now);
    }

    pub fn close(&mut self) {
        self.allocator.wipe(usize::MAX);
    }
}

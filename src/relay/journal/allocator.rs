//! Hands out the pages of a medium, and the slots for records within some of them.

use std::collections::BTreeSet;

use super::Medium;
use super::format::{ALIVE_AT, PAGE, PAGES_AT, RECORD, RECORDS_TAG, Stamp, WORD, word};
use crate::relay::buffer::pool::{Claim, Memory};
use crate::units::{Duration, Instant};

/// Pages are made writable this many at a time, since that takes a system call.
const BATCH: u32 = 16;
/// A page that has been free this long is wiped. Until then it can be used again at no cost.
const LINGER: Duration = Duration::from_secs(1);
/// Wiping holds up the packet loop, so it is done for this many pages at a time, and this often.
const WIPE: (usize, Duration) = (1024, Duration::from_millis(10));
/// The first slot of a page holds the page's tag.
const SLOTS: u32 = (PAGE / RECORD) as u32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageNumber(u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(u32);

impl PageNumber {
    pub fn position(self) -> usize {
        self.0 as usize * PAGE
    }

    fn slots(self) -> std::ops::Range<Slot> {
        Slot(self.0 * SLOTS + 1)..Slot((self.0 + 1) * SLOTS)
    }
}

impl Slot {
    pub fn position(self) -> usize {
        self.0 as usize * RECORD
    }
}

#[derive(Debug)]
pub struct Allocator {
    pub medium: Box<dyn Medium>,
    /// What the first page is to hold, until there is room for it.
    unwritten: Option<Stamp>,
    alive: Instant,
    /// The medium's length, in pages.
    pages: u32,
    /// Free and writable. The one that was freed last is used next.
    warm: Vec<u32>,
    /// So many of them have not been needed since the latest trim.
    unneeded: usize,
    /// Free and wiped.
    cold: BTreeSet<u32>,
    free_slots: BTreeSet<Slot>,
    record_pages: u64,
    next_trim: Instant,
    /// The medium has refused a page since the latest trim.
    is_full: bool,
    pub shortages: u64,
}

impl Allocator {
    pub fn new(now: Instant, medium: Box<dyn Medium>, stamp: &Stamp) -> Self {
        let mut allocator = Self {
            medium,
            unwritten: Some(stamp.clone()),
            alive: now,
            pages: 1,
            warm: Vec::new(),
            unneeded: 0,
            cold: BTreeSet::new(),
            free_slots: BTreeSet::new(),
            record_pages: 0,
            next_trim: now,
            is_full: false,
            shortages: 0,
        };
        allocator.begin();
        allocator
    }

    pub fn has_begun(&self) -> bool {
        self.unwritten.is_none()
    }

    /// Its tag is zero, and the rest may hold old bytes.
    pub fn take_page(&mut self, claim: Claim, memory: &mut Memory) -> Option<PageNumber> {
        if !memory.has_room(1, claim) {
            return None;
        }
        if self.warm.is_empty() && !self.is_full {
            self.is_full = !(self.begin() && (self.commit(BATCH) || self.commit(1)));
            self.shortages += u64::from(self.is_full);
        }
        let page = self.warm.pop()?;
        self.unneeded = self.unneeded.min(self.warm.len());
        memory.take_journal_page();
        Some(PageNumber(page))
    }

    pub fn give_page(&mut self, page: PageNumber, memory: &mut Memory) {
        self.medium.publish(page.position(), 0);
        self.warm.push(page.0);
        memory.give_journal_page();
    }

    pub fn take_slot(&mut self, claim: Claim, memory: &mut Memory) -> Option<Slot> {
        let may_grow = claim == Claim::Inherited || memory.affords_records(self.record_pages);
        if self.free_slots.is_empty() && may_grow {
            let page = self.take_page(claim, memory)?;
            self.medium.write(page.position(), &[0; PAGE]);
            self.medium.publish(page.position(), RECORDS_TAG);
            let slots = page.slots();
            self.free_slots
                .extend((slots.start.0..slots.end.0).map(Slot));
            self.record_pages += 1;
        }
        self.free_slots.pop_first()
    }

    pub fn give_slot(&mut self, slot: Slot, memory: &mut Memory) {
        self.medium.publish(slot.position(), 0);
        self.medium.write(slot.position(), &[0; RECORD]);
        self.free_slots.insert(slot);
        let page = PageNumber(slot.0 / SLOTS);
        if self.free_slots.range(page.slots()).count() == SLOTS as usize - 1 {
            let slots = self.free_slots.extract_if(page.slots(), |_| true);
            slots.for_each(drop);
            self.record_pages -= 1;
            self.give_page(page, memory);
        }
    }

    /// Wipes pages that have lingered, and shows that the process lives, if that is due.
    pub fn trim(&mut self, now: Instant) {
        if now < self.next_trim {
            return;
        }
        self.alive = now;
        if self.has_begun() {
            self.medium.publish(ALIVE_AT, now.total_micros() as u64);
        }
        let (most, soon) = WIPE;
        self.wipe(self.unneeded.min(most));
        (self.unneeded, self.next_trim) = match self.unneeded.saturating_sub(most) {
            0 => (self.warm.len(), now + LINGER),
            left => (left, now + soon),
        };
        self.is_full = false;
    }

    /// Wipes up to `count` of the pages that have been free the longest.
    pub fn wipe(&mut self, count: usize) {
        let mut pages = Vec::from_iter(self.warm.drain(..count.min(self.warm.len())));
        pages.sort_unstable();
        for run in pages.chunk_by(|page, next| page + 1 == *next) {
            let start = PageNumber(run[0]).position();
            self.medium.discard(start..start + run.len() * PAGE);
        }
        self.cold.extend(pages);
        let before = self.pages;
        while self.cold.remove(&(self.pages - 1)) {
            self.pages -= 1;
        }
        if self.pages < before {
            self.medium.publish(PAGES_AT, self.pages.into());
            self.medium.truncate(PageNumber(self.pages).position());
        }
    }

    /// Writes the first page if need be, and says whether it is there. Its first word makes it count.
    fn begin(&mut self) -> bool {
        if let Some(stamp) = self.unwritten.take_if(|_| self.medium.commit(0..PAGE)) {
            let bytes = stamp.encode();
            self.medium.write(WORD, &bytes[WORD..]);
            self.medium
                .publish(ALIVE_AT, self.alive.total_micros() as u64);
            self.medium.publish(0, word(&bytes, 0));
        }
        self.has_begun()
    }

    /// Makes up to `most` of the lowest pages that are not so writable.
    fn commit(&mut self, most: u32) -> bool {
        let first = self.cold.first().copied().unwrap_or(self.pages);
        let is_free = |page: &u32| *page >= self.pages || self.cold.contains(page);
        let end = first + (first..first + most).take_while(is_free).count() as u32;
        let range = PageNumber(first).position()..PageNumber(end).position();
        if !self.medium.commit(range) {
            return false;
        }
        self.cold.extract_if(first..end, |_| true).for_each(drop);
        self.warm.extend((first..end).rev());
        self.pages = self.pages.max(end);
        self.medium.publish(PAGES_AT, self.pages.into());
        true
    }
}

//! Bytes in pages, each at its own offset. Pages are taken as bytes arrive, in any order.

use std::collections::VecDeque;
use std::ops::Range;

use super::pool::{Claim, Memory, PAGE_LEN, Page};
use crate::tcp::{Offset, Span};

#[derive(Debug, Default)]
pub struct Pages {
    /// The number of the page in the first slot.
    first: u64,
    slots: VecDeque<Option<Page>>,
}

impl Pages {
    /// Stores all of `bytes` at `at` or none, and says which. Nothing before `floor` will ever be stored.
    pub fn write(
        &mut self,
        floor: Offset,
        at: Offset,
        mut bytes: &[u8],
        claim: Claim,
        memory: &mut Memory,
    ) -> bool {
        let span = at..at + bytes.len() as u64;
        let missing = pieces(&span).filter(|(number, _)| self.page(*number).is_none());
        if !memory.has_room(missing.count(), claim) {
            return false;
        }
        for (number, within) in pieces(&span) {
            if self.slots.is_empty() {
                self.first = floor / PAGE_LEN;
            }
            let index = (number - self.first) as usize;
            if index >= self.slots.len() {
                self.slots.resize_with(index + 1, || None);
            }
            let (piece, rest) = bytes.split_at(within.len());
            self.slots[index].get_or_insert_with(|| memory.take())[within].copy_from_slice(piece);
            bytes = rest;
        }
        true
    }

    /// The bytes of `span`, which must have been written, page by page.
    pub fn read(&self, span: &Span) -> impl Iterator<Item = &[u8]> {
        pieces(span).map(|(number, within)| {
            &self.page(number).expect("only bytes received are sent")[within]
        })
    }

    /// Frees the pages that lie wholly before `offset`.
    pub fn release(&mut self, offset: Offset, memory: &mut Memory) {
        while self.first < offset / PAGE_LEN
            && let Some(slot) = self.slots.pop_front()
        {
            self.first += 1;
            if let Some(page) = slot {
                memory.give(page);
            }
            if self.slots.is_empty() {
                self.slots = VecDeque::new();
            }
        }
    }

    /// Frees the pages that lie wholly at or after `offset`.
    pub fn truncate(&mut self, offset: Offset, memory: &mut Memory) {
        let kept = offset.div_ceil(PAGE_LEN).saturating_sub(self.first) as usize;
        for page in self.slots.drain(kept.min(self.slots.len())..).flatten() {
            memory.give(page);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    fn page(&self, number: u64) -> Option<&Page> {
        let index = number.checked_sub(self.first)?;
        self.slots.get(index as usize)?.as_ref()
    }
}

/// The pages that `span` touches, each with the part of it that is covered.
fn pieces(span: &Span) -> impl Iterator<Item = (u64, Range<usize>)> + use<> {
    let Range { start, end } = *span;
    let numbers = (start / PAGE_LEN..end.div_ceil(PAGE_LEN)).take_while(move |_| start < end);
    numbers.map(move |number| {
        let within = |at: Offset| at.saturating_sub(number * PAGE_LEN).min(PAGE_LEN) as usize;
        (number, within(start)..within(end))
    })
}

//! The bytes of one direction: one leg's receive queue and the other's send queue.
//!
//! A large frame that comes in order is kept whole, where the kernel put it, and is sent on from
//! there. All else is copied into pages. An empty buffer holds no memory.

pub mod pages;
pub mod pool;

use std::collections::VecDeque;

use crate::tcp::{Offset, Span, empty_by_default};
use pages::Pages;
use pool::{Claim, FrameBuffer, Memory};

/// A smaller payload would waste most of its frame buffer, and is cheap to copy.
const WORTH_KEEPING: usize = 24 * 1024;

#[derive(Debug)]
struct Kept {
    span: Span,
    frame: FrameBuffer,
    /// Where in the frame the span begins.
    at: usize,
}

#[derive(Debug, Default)]
pub struct Buffer {
    pages: Pages,
    /// In order, and overlapping nothing.
    kept: VecDeque<Kept>,
}

empty_by_default!(Buffer);

impl Buffer {
    /// Keeps `frame` for the sake of `bytes`, which lie within it and begin at `at`, past all that
    /// has been stored. Says whether it did.
    pub fn keep(
        &mut self,
        at: Offset,
        bytes: &[u8],
        frame: &FrameBuffer,
        memory: &mut Memory,
    ) -> bool {
        let is_worth_it = bytes.len() >= WORTH_KEEPING && memory.is_ample();
        let Some(within) = frame.place_of(bytes).filter(|_| is_worth_it) else {
            return false;
        };
        self.counted(memory, |buffer, memory| {
            memory.take_frame();
            buffer.kept.push_back(Kept {
                span: at..at + bytes.len() as u64,
                frame: frame.clone(),
                at: within,
            });
        });
        true
    }

    /// Stores all of `bytes` at `at` or none, and says which. Nothing before `floor` will ever be stored.
    pub fn write(
        &mut self,
        floor: Offset,
        at: Offset,
        bytes: &[u8],
        claim: Claim,
        memory: &mut Memory,
    ) -> bool {
        self.counted(memory, |buffer, memory| {
            buffer.pages.write(floor, at, bytes, claim, memory)
        })
    }

    /// Hands over the bytes of `span`, which must have been stored, part by part.
    pub fn read<'a>(&'a self, span: &Span, mut take: impl FnMut(&'a [u8])) {
        let mut cursor = span.start;
        let first = self.kept.partition_point(|kept| kept.span.end <= cursor);
        let later = self.kept.range(first..);
        for kept in later.take_while(|kept| kept.span.start < span.end) {
            let before = cursor..kept.span.start;
            self.pages.read(&before).for_each(&mut take);
            let part = cursor.max(kept.span.start)..span.end.min(kept.span.end);
            let index = |offset: Offset| kept.at + (offset - kept.span.start) as usize;
            take(&kept.frame.bytes()[index(part.start)..index(part.end)]);
            cursor = part.end;
        }
        self.pages.read(&(cursor..span.end)).for_each(take);
    }

    /// Frees what lies wholly before `offset`.
    pub fn release(&mut self, offset: Offset, memory: &mut Memory) {
        self.counted(memory, |buffer, memory| {
            buffer.pages.release(offset, memory);
            while let Some(kept) = buffer.kept.pop_front_if(|kept| kept.span.end <= offset) {
                memory.give_frame(kept.frame);
            }
        });
    }

    /// Frees what lies wholly outside `span`, so that what follows it can be stored anew.
    pub fn retain(&mut self, span: &Span, memory: &mut Memory) {
        self.release(span.start, memory);
        self.counted(memory, |buffer, memory| {
            buffer.pages.truncate(span.end, memory);
            while let Some(kept) = buffer.kept.pop_back_if(|kept| kept.span.start >= span.end) {
                memory.give_frame(kept.frame);
            }
            if let Some(last) = buffer.kept.back_mut() {
                last.span.end = last.span.end.min(span.end);
            }
        });
    }

    /// Keeps the count of the buffers that hold something in step with `change`.
    fn counted<T>(
        &mut self,
        memory: &mut Memory,
        change: impl FnOnce(&mut Self, &mut Memory) -> T,
    ) -> T {
        let was_empty = self.is_empty();
        let result = change(self, memory);
        memory.count_holder(!was_empty, !self.is_empty());
        result
    }

    fn is_empty(&self) -> bool {
        self.pages.is_empty() && self.kept.is_empty()
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/relay/buffer.rs"]
mod tests;

//! Takes frames from the TAPs: one at a time, or in batches while single packets queue up.
//!
//! A read that finds nothing is wasted, so a batch is as long as the queue is likely to be.

use nix::errno::Errno;

use super::batching::Batching;
use super::tap_io::TapIo;
use crate::port::tap::Tap;
use crate::port::tap::aio::{MOST_READS, Outcomes};
use crate::relay::FrameBuffer;
use crate::wire::{Side, Sides};

/// A batch takes two system calls, and a shorter one would not make up for them.
const LEAST_BATCH: usize = 6;
/// Longer frames have been merged already. They are read singly, into a buffer that is in the cache.
const MOST_PACKET_BYTES: usize = 2048;

#[derive(Default)]
pub struct Reader {
    batch_reads: Option<bool>,
    batching: Batching,
    buffers: Vec<FrameBuffer>,
    outcomes: Outcomes,
    backlogs: Sides<Backlog>,
}

/// Single packets that were read in a row, without the TAP being empty.
#[derive(Debug, Default)]
struct Backlog {
    present: usize,
    previous: usize,
}

impl Reader {
    pub fn new(batch_reads: Option<bool>) -> Self {
        Self {
            batch_reads,
            ..Self::default()
        }
    }

    /// Reads once or more, and says whether the TAP of `side` may hold more frames.
    pub fn read(
        &mut self,
        io: &mut TapIo,
        side: Side,
        mut spare: impl FnMut() -> FrameBuffer,
    ) -> bool {
        let Some(tap) = io.tap(side) else {
            self.outcomes.clear();
            return false;
        };
        let reads = self.batch_length(side, tap);
        if self.buffers.len() < reads {
            self.buffers.resize_with(reads, &mut spare);
        }
        for buffer in &mut self.buffers[..reads] {
            if buffer.unshared().is_none() {
                *buffer = spare();
            }
        }
        let buffers = self.buffers[..reads].iter_mut();
        let mut rooms = buffers.filter_map(FrameBuffer::unshared);
        self.outcomes.clear();
        match &mut self.batching {
            Batching::On(context) if reads > 1 => {
                if let Err(error) = context.read(tap, rooms, &mut self.outcomes) {
                    self.batching = Batching::refused(&error);
                    return true;
                }
            }
            _ => self
                .outcomes
                .extend(rooms.next().map(|it| tap.try_read(it))),
        }
        let is_empty = self.outcomes.last() == Some(&Err(Errno::EAGAIN));
        for outcome in &mut self.outcomes {
            *outcome = io.account(side, *outcome);
            if let Ok(length) = outcome {
                self.backlogs[side].on_frame(*length);
            }
        }
        if is_empty {
            self.backlogs[side].on_empty();
        }
        !is_empty
    }

    /// The frames of the last call to [`Self::read`], each as its buffer and its length.
    pub fn frames(&self) -> impl Iterator<Item = (&FrameBuffer, usize)> {
        let reads = self.buffers.iter().zip(&self.outcomes);
        reads.filter_map(|(buffer, outcome)| Some((buffer, outcome.ok()?)))
    }

    fn batch_length(&mut self, side: Side, tap: &Tap) -> usize {
        let expected = self.backlogs[side].expected();
        if expected < LEAST_BATCH {
            return 1;
        }
        if matches!(self.batching, Batching::Untried) {
            self.batching = Batching::choose(self.batch_reads, tap);
        }
        match self.batching {
            Batching::On(_) => expected.min(MOST_READS),
            Batching::Untried | Batching::Off => 1,
        }
    }
}

impl Backlog {
    /// As many as last time, or else as many again as there have been. None until the first has come.
    fn expected(&self) -> usize {
        match self.present {
            0 => 0,
            present => present.max(self.previous.saturating_sub(present)),
        }
    }

    fn on_frame(&mut self, length: usize) {
        match length {
            ..=MOST_PACKET_BYTES => self.present = self.present.saturating_add(1),
            _ => *self = Self::default(),
        }
    }

    fn on_empty(&mut self) {
        if self.present > 0 {
            self.previous = std::mem::take(&mut self.present);
        }
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/port/worker/reader.rs"]
mod tests;

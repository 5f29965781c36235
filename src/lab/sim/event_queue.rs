//! Which of a fixed set of things happens next.

use crate::units::Instant;

const SLOT_BITS: u32 = 20;
const NEVER: u64 = u64::MAX;

/// A tournament tree. Each slot has one time at most, so moving a timer leaves no stale entry
/// behind as it would in a heap. Among equal times the lowest slot comes first.
#[derive(Debug)]
pub struct EventQueue {
    /// A time above a slot number. The slots fill the second half, and the winner is at index 1.
    nodes: Vec<u64>,
}

impl EventQueue {
    pub fn new(slots: usize) -> Self {
        assert!(slots <= 1 << SLOT_BITS, "too many flows to simulate");
        Self {
            nodes: vec![NEVER; 2 * slots.next_power_of_two()],
        }
    }

    pub fn set(&mut self, slot: usize, at: Option<Instant>) {
        let micros = at.map(|at| (at.total_micros() as u64).min(NEVER >> SLOT_BITS));
        let mut key = micros.map_or(NEVER, |micros| micros << SLOT_BITS | slot as u64);
        let mut index = self.nodes.len() / 2 + slot;
        while index > 0 && self.nodes[index] != key {
            self.nodes[index] = key;
            key = key.min(self.nodes[index ^ 1]);
            index /= 2;
        }
    }

    /// The earliest slot. It stays so until it is set anew.
    pub fn first(&self) -> Option<(Instant, usize)> {
        let key = self.nodes[1];
        let at = Instant::from_micros((key >> SLOT_BITS) as i64);
        (key != NEVER).then_some((at, (key & ((1 << SLOT_BITS) - 1)) as usize))
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/lab/sim/event_queue.rs"]
mod tests;

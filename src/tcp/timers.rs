//! The sender's timers.

use smoltcp::time::Instant;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timer {
    /// RACK waits out the reordering window.
    Reorder,
    LossProbe,
    Retransmit,
    /// The receiver's window is closed, and its opening might get lost.
    Persist,
    Pace,
}

#[derive(Debug, Default)]
pub struct Timers([Option<Instant>; 5]);

impl Timers {
    pub fn set(&mut self, timer: Timer, at: Option<Instant>) {
        self.0[timer as usize] = at;
    }

    pub fn get(&self, timer: Timer) -> Option<Instant> {
        self.0[timer as usize]
    }

    /// Stops the timer if it is due, and says whether it was.
    pub fn fire(&mut self, timer: Timer, now: Instant) -> bool {
        self.0[timer as usize].take_if(|at| *at <= now).is_some()
    }

    pub fn next(&self) -> Option<Instant> {
        earliest(self.0)
    }
}

pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

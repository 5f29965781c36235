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

/// Stands for a stopped timer. The earliest of plain numbers is found without a branch, which
/// matters since it is asked for after every segment.
const NEVER: Instant = Instant::from_micros_const(i64::MAX);

#[derive(Debug)]
pub struct Timers([Instant; 5]);

impl Default for Timers {
    fn default() -> Self {
        Self([NEVER; 5])
    }
}

impl Timers {
    pub fn set(&mut self, timer: Timer, at: Option<Instant>) {
        self.0[timer as usize] = at.unwrap_or(NEVER);
    }

    pub fn get(&self, timer: Timer) -> Option<Instant> {
        running(self.0[timer as usize])
    }

    /// Stops the timer if it is due, and says whether it was.
    pub fn fire(&mut self, timer: Timer, now: Instant) -> bool {
        let is_due = self.0[timer as usize] <= now;
        if is_due {
            self.set(timer, None);
        }
        is_due
    }

    pub fn next(&self) -> Option<Instant> {
        running(self.0.iter().copied().fold(NEVER, Instant::min))
    }
}

#[inline]
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    let mut first = NEVER;
    for deadline in deadlines {
        first = first.min(deadline.unwrap_or(NEVER));
    }
    running(first)
}

#[inline]
fn running(at: Instant) -> Option<Instant> {
    (at != NEVER).then_some(at)
}

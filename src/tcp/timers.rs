//! The sender's timers.

use crate::units::Instant;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timer {
    /// RACK waits out the reordering window.
    Reorder,
    LossProbe,
    Retransmit,
    /// The receiver's window is closed, and its opening might get lost.
    Persist,
    /// The path seems to be down, and may come back long before the next timeout.
    PathProbe,
    Pace,
}

const TIMERS: usize = Timer::Pace as usize + 1;

/// Stands for a stopped timer. The earliest of plain numbers is found without a branch, which
/// matters since it is asked for after every segment.
const NEVER: Instant = Instant::from_micros_const(i64::MAX);

#[derive(Debug, Default)]
pub struct Timers(Option<Box<[Instant; TIMERS]>>);

impl Timers {
    pub fn set(&mut self, timer: Timer, at: Option<Instant>) {
        if at.is_some() || self.0.is_some() {
            self.0.get_or_insert_with(|| Box::new([NEVER; TIMERS]))[timer as usize] =
                at.unwrap_or(NEVER);
        }
    }

    pub fn get(&self, timer: Timer) -> Option<Instant> {
        running(self.0.as_ref()?[timer as usize])
    }

    /// Stops the timer if it is due, and says whether it was.
    pub fn fire(&mut self, timer: Timer, now: Instant) -> bool {
        let is_due = self.get(timer).is_some_and(|at| at <= now);
        if is_due {
            self.set(timer, None);
        }
        is_due
    }

    pub fn next(&self) -> Option<Instant> {
        running(self.0.as_ref()?.iter().copied().fold(NEVER, Instant::min))
    }

    /// Gives back their memory, if none is running.
    pub fn shrink(&mut self) {
        if self.next().is_none() {
            self.0 = None;
        }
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

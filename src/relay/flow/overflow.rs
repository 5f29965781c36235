//! A stream whose data has found no room, though it lay within the window.
//!
//! The window closes, since a source whose data meets with silence gives up. Linux then resends one
//! segment at each ACK or timeout. If the window opens before it is through, two timeouts in a row
//! end the connection. So it stays closed until a window probe, or silence, shows that it is through.

use crate::tcp::{Leg, Offset};
use crate::units::{Duration, Instant};

/// A source resends at most this much behind the closed window: three initial windows.
const MOST_RESENT: u64 = 45_000;
/// A source that has more to resend answers our ACK within a round trip and this: Linux's least RTO.
const ANSWER_SLACK: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Copy)]
pub struct Overflow {
    /// Where the dropped data begins.
    pub at: Offset,
    pub phase: Phase,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Its first segment is stored, and the ACK of that will restart the source when there is room.
    Holding,
    /// That ACK has gone, and an answer is awaited until this time.
    Restarting(Instant),
    Resending,
}

impl Overflow {
    /// Nothing past this may be acknowledged.
    pub fn held(self) -> Option<Offset> {
        (self.phase == Phase::Holding).then_some(self.at)
    }

    pub fn deadline(self) -> Option<Instant> {
        match self.phase {
            Phase::Restarting(until) => Some(until),
            _ => None,
        }
    }

    pub fn is_over(&mut self, now: Instant, from: &mut Leg, has_room: bool) -> bool {
        if self.phase == Phase::Holding && has_room {
            from.withhold_echo();
            self.phase = Phase::Restarting(now + from.sender.smoothed_rtt() + ANSWER_SLACK);
        }
        let is_silent = self.deadline().is_some_and(|at| at <= now);
        is_silent || (self.held().is_none() && from.receiver.next() >= self.at + MOST_RESENT)
    }
}

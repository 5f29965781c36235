//! Opens the window at once for a WAN sender that does not use slow start.
//!
//! A gateway that knows its link sends at the link's rate from the first round trip on. Autotuning
//! would take several round trips to follow, so such a sender gets a wide window until it has. One
//! in slow start never does, which keeps a slow reader from running up megabytes of owed bytes.

use crate::tcp::Offset;
use crate::units::{Duration, Instant, Rate};

/// A sender has jumped if one round trip brings this many times the bytes of the one before, which
/// slow start never does, and at least this many: three quarters of the largest window in a SYN.
const GROWTH: u64 = 4;
const LEAST_BYTES: u64 = 48 << 10;
/// The wide window is enough for a link of this rate. A faster one takes a round trip more.
pub const FASTEST_LINK: Rate = Rate::from_mbit(1000);
/// It lasts for the round trip of the jump, one in which the sender uses it, and one to measure that.
const ROUNDS: u8 = 3;

#[derive(Debug)]
pub struct JumpStart {
    /// When this round trip's first bytes came, and their offset.
    round: (Instant, Offset),
    previous_bytes: u32,
    rounds_left: u8,
}

impl JumpStart {
    pub fn new(now: Instant, start: Offset) -> Self {
        Self {
            round: (now, start),
            previous_bytes: 0,
            rounds_left: 0,
        }
    }

    /// Whether the window is to be a wide one. `arrived` is the end of all that has come.
    pub fn has_jumped(&mut self, now: Instant, arrived: Offset, rtt: Duration) -> bool {
        let (began, start) = self.round;
        let bytes = arrived.saturating_sub(start);
        if bytes == 0 {
            self.round.0 = now;
        } else if bytes >= LEAST_BYTES.max(GROWTH * u64::from(self.previous_bytes))
            && now < began + rtt
        {
            self.rounds_left = ROUNDS;
        }
        if now >= began + rtt {
            let rounds = (now - began).total_micros() / rtt.total_micros().max(1);
            self.rounds_left -= rounds.min(self.rounds_left.into()) as u8;
            let bytes = bytes.try_into().unwrap_or(u32::MAX);
            self.previous_bytes = if rounds > 1 { 0 } else { bytes };
            self.round = (now, arrived);
        }
        self.rounds_left > 0
    }
}

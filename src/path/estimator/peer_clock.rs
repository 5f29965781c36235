//! Reads the peer's TSvals (RFC 7323) as the times at which it sent its ACKs.

use crate::units::{Duration, Instant};

/// Nearly every host's clock ticks this often. Linux can also tick every microsecond, which is
/// told apart by its pace. A clock of any other pace fails `BaseDelay`'s check.
pub const TICK: Duration = Duration::from_millis(1);
/// The pace is judged after this long, which is many ticks.
const CALIBRATION: Duration = Duration::from_millis(20);
/// Ticks in a millisecond from which they are microseconds: between 1 and 1,000 on a log scale.
const MICROSECOND_PACE: i64 = 32;
/// Years of either kind of tick, and far from what overflows a time in microseconds.
const MOST_TICKS: i64 = 1 << 50;

#[derive(Debug, Default)]
pub struct PeerClock {
    /// When the first TSval came, and the latest TSval.
    seen: Option<(Instant, u32)>,
    /// Since the first TSval. Unlike that, it never wraps.
    ticks: i64,
    micros_per_tick: Option<i64>,
}

impl PeerClock {
    /// The peer's time in microseconds, from an origin that is not known.
    pub fn read(&mut self, now: Instant, tsval: u32) -> Option<i64> {
        let (since, latest) = self.seen.get_or_insert((now, tsval));
        let advance = tsval.wrapping_sub(std::mem::replace(latest, tsval)) as i32;
        self.ticks = (self.ticks + i64::from(advance)).clamp(-MOST_TICKS, MOST_TICKS);
        let elapsed = now - *since;
        if self.micros_per_tick.is_none() && elapsed >= CALIBRATION {
            let is_fast = self.ticks > MICROSECOND_PACE * elapsed.total_millis() as i64;
            let usual = TICK.total_micros() as i64;
            self.micros_per_tick = Some(if is_fast { 1 } else { usual });
        }
        Some(self.ticks * self.micros_per_tick?)
    }
}

//! When to drain.
//!
//! Periods are counted on the gateway's clock, and their lengths are powers of two. So all its flows
//! drain together, and none takes the others for rivals.

use smoltcp::time::{Duration, Instant};

use super::queue::Level;
use crate::congestion::Path;

/// A period lasts at least this many round trips and this long. A drain takes about two round trips.
const ROUTINE: (u32, Duration) = (16, Duration::from_secs(2));
/// The same while the queue stays long and it is not yet settled whose it is.
const URGENT: (u32, Duration) = (4, Duration::from_millis(250));

#[derive(Debug, Clone)]
pub struct Schedule {
    period_start: Instant,
    /// When the queue was last seen to be empty, and last seen not to be long.
    empty_at: Instant,
    short_at: Instant,
}

/// What earlier drains have found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rivalry {
    None,
    Suspected,
    Confirmed,
}

impl Default for Schedule {
    fn default() -> Self {
        Self {
            period_start: Instant::ZERO,
            empty_at: Instant::ZERO,
            short_at: Instant::ZERO,
        }
    }
}

impl Schedule {
    pub fn on_reading(&mut self, path: &Path, is_empty: bool, level: Level) {
        if is_empty {
            self.empty_at = path.now;
        }
        if level < Level::Long {
            self.short_at = path.now;
        }
    }

    /// Whether a period has just ended that calls for a drain. A queue that emptied by itself does not.
    pub fn is_due(&mut self, path: &Path, rivalry: Rivalry) -> bool {
        let at_least =
            |(rounds, time): (u32, Duration)| (path.estimate.base_rtt * rounds).max(time);
        let urgent = at_least(URGENT);
        let is_urgent = rivalry != Rivalry::Confirmed && self.short_at + urgent <= path.now;
        let length = if is_urgent { urgent } else { at_least(ROUTINE) };
        let length = Duration::from_micros(length.total_micros().next_power_of_two());
        let elapsed = Duration::from_micros(path.now.total_micros() as u64 % length.total_micros());
        let start = path.now - elapsed;
        if start <= self.period_start {
            return false;
        }
        self.period_start = start;
        // A flow that comes to it late would drain alone.
        let is_timely = elapsed < urgent / 2;
        let is_needed = rivalry != Rivalry::None || self.empty_at + length <= start;
        is_timely && is_needed && !path.estimate.app_limited
    }
}

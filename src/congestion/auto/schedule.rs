//! When to drain.
//!
//! Periods are counted on the gateway's clock, and their lengths are powers of two. So all its flows
//! drain together, and none takes the others for rivals.

use smart_default::SmartDefault;

use super::Mode;
use super::bandwidth::Level;
use super::competing::Rival;
use super::newcomer::STEADY_BELOW;
use crate::path::Path;
use crate::units::{Duration, Instant, duration};

/// A period lasts at least this many round trips and this long. A drain takes about two round trips.
const ROUTINE: (u32, Duration) = (16, Duration::from_secs(2));
/// The same while the queue stays long and it is not yet settled whose it is.
const URGENT: (u32, Duration) = (4, Duration::from_millis(250));
/// A fade makes a long queue too, and passes. So a link that swings must keep its long queue this
/// many seconds longer for each unit of swing: a third of a second on a typical cellular link.
const FADE_SECONDS: f64 = 3.0;

#[derive(Debug, Clone, SmartDefault)]
pub struct Schedule {
    #[default(Instant::ZERO)]
    period_start: Instant,
    /// When the queue was last seen to be all but empty, not to be long, and to be long.
    #[default(Instant::ZERO)]
    empty_at: Instant,
    #[default(Instant::ZERO)]
    short_at: Instant,
    long_at: Option<Instant>,
}

impl Schedule {
    pub fn on_reading(&mut self, path: &Path, is_empty: bool, level: Level) {
        if is_empty || level == Level::Low {
            self.empty_at = path.now;
        }
        match level {
            Level::Long => self.long_at = Some(path.now),
            _ => self.short_at = path.now,
        }
    }

    /// A verdict on losses can come a round trip after them, when the queue has fallen again.
    pub fn was_long(&self, path: &Path) -> bool {
        self.long_at
            .is_some_and(|at| path.now < at + path.smoothed_rtt)
    }

    /// The time between two drains. `is_displaced` says that the flow has much less than the link
    /// has carried, which would change if the rival left.
    pub fn period(
        &self,
        path: &Path,
        mode: Mode,
        was_steady: bool,
        is_displaced: bool,
    ) -> Duration {
        let (urgent, routine) = (at_least(path, URGENT), at_least(path, ROUTINE));
        let swing = path.estimate.swing.get();
        match mode {
            // Each drain costs some of our share, and takes longer behind a rival's queue. So the
            // period doubles twice while they agree, and twice more while our share says the same.
            Mode::Competing(Rival::Confirmed(times)) => {
                let period =
                    (routine << u32::from(times - 1).min(2)).max(path.smoothed_rtt * ROUTINE.0 / 2);
                period << (2 * u32::from(is_displaced && (was_steady || times > 2)))
            }
            Mode::Competing(Rival::Seen) if was_steady || swing < STEADY_BELOW => routine,
            _ if self.short_at + urgent + duration(FADE_SECONDS * swing) <= path.now => urgent,
            _ => routine,
        }
    }

    /// Whether a period of this `length` has just ended that calls for a drain. A queue that emptied by
    /// itself does not.
    pub fn is_due(&mut self, path: &Path, length: Duration, mode: Mode, level: Level) -> bool {
        let length = Duration::from_micros(length.total_micros().next_power_of_two());
        let elapsed = Duration::from_micros(path.now.total_micros() as u64 % length.total_micros());
        let start = path.now - elapsed;
        if start <= self.period_start {
            return false;
        }
        self.period_start = start;
        // A flow that comes to it late would drain alone.
        let is_timely = elapsed < at_least(path, URGENT) / 2;
        let is_needed = match mode {
            Mode::Competing(_) => level == Level::Long,
            _ => self.empty_at + length <= start,
        };
        is_timely && is_needed && !path.estimate.app_limited
    }
}

fn at_least(path: &Path, (rounds, time): (u32, Duration)) -> Duration {
    (path.estimate.base_rtt * rounds).max(time)
}

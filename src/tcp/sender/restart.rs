//! Sending again after a pause.
//!
//! A controller that paces may go on at the rate that it had (RFC 7661). The first RTT sample then
//! shows whether the path is still the same, as in Careful Resume. If not, the window starts over.

use smoltcp::time::Duration;

use crate::congestion::{Controller, Path, RESUME_WITHIN};
use crate::tcp::rtt::RttEstimator;

/// An RTT that has changed by this factor means another path.
const PATH_CHANGE: u32 = 2;
/// So many timeouts take any window down to the initial one.
const MOST_TIMEOUTS: u64 = 64;

#[derive(Debug, Default)]
pub struct Restart {
    is_unvalidated: bool,
}

impl Restart {
    pub fn on_pause(
        &mut self,
        pause: Duration,
        rtt: &RttEstimator,
        controller: &mut dyn Controller,
        path: &Path,
    ) {
        let timeouts = pause.total_micros() / rtt.timeout(0).total_micros();
        if timeouts == 0 {
            return;
        }
        self.is_unvalidated = pause <= RESUME_WITHIN && controller.resume(path);
        if !self.is_unvalidated {
            controller.on_idle(timeouts.min(MOST_TIMEOUTS) as u32);
        }
    }

    /// The window was measured some time ago.
    pub fn doubt(&mut self) {
        self.is_unvalidated = true;
    }

    /// `rtt` does not hold the `sample` yet.
    pub fn on_rtt(
        &mut self,
        sample: Duration,
        rtt: &RttEstimator,
        controller: &mut dyn Controller,
    ) {
        if std::mem::take(&mut self.is_unvalidated)
            && !(rtt.min() / PATH_CHANGE..=rtt.smoothed() * PATH_CHANGE).contains(&sample)
        {
            controller.on_idle(MOST_TIMEOUTS as u32);
        }
    }
}

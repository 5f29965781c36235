//! The start: the window doubles in each round trip until a queue stands. Random loss does not end it.

use super::queue::Finding;
use crate::path::{Ack, Path};
use crate::units::{Rate, seconds};

/// Windows in a round trip. A smooth doubling takes 2 ln 2.
const PACE: f64 = 1.5;
/// The pace stays within this many times the measured rate, which lags by a round trip and a half
/// of doubling. Bunched ACKs would otherwise push it far beyond the link's.
const MOST_LEAD: f64 = 3.0;
/// A queue of this share of the RTT ends it. Once the link is full that takes a third of a round
/// trip to build, whereas a burst or a timer's lateness makes a shorter one.
const LEAST_QUEUE: f64 = 1.0 / 32.0;
/// Doubling for the round trip that the news takes leaves a queue of half the RTT or more. If the
/// queue never reached this share of it, the link was not full.
const LEAST_OVERSHOOT: f64 = 1.0 / 8.0;

pub fn pace(path: &Path, window: f64, measured: Rate) -> Rate {
    let doubling = path.rate(PACE * window, path.smoothed_rtt);
    if path.estimate.app_limited {
        doubling
    } else {
        doubling.min(measured * MOST_LEAD)
    }
}

/// Times are in seconds.
pub fn is_over(ack: &Ack, queue: f64, tolerance: f64) -> bool {
    let estimate = &ack.path.estimate;
    let rtt = seconds(estimate.base_rtt);
    // Bunching shows noise many readings sooner than the jitter does.
    let noise = seconds(estimate.jitter) + seconds(estimate.bunching).min(LEAST_OVERSHOOT * rtt);
    let least = noise + LEAST_QUEUE * rtt;
    queue > tolerance.max(least) && (ack.window_limited || !estimate.app_limited)
}

/// Whether jitter, before it had been measured, ended the start.
pub fn was_false_alarm(path: &Path, overshoot: &Finding) -> bool {
    let estimate = &path.estimate;
    overshoot.before < seconds(estimate.jitter) + LEAST_OVERSHOOT * seconds(estimate.base_rtt)
}

//! Tells a rival's slow start from a fall in the link's rate, without waiting for a drain.
//!
//! Both make the queue rise. But the flow follows a fall within two round trips, whereas a slow
//! start goes on adding to the queue however the flow yields. So does a fade, so this holds only
//! on a link that has been steady.

use super::NEGLIGIBLE;
use crate::path::{Path, Reading};
use crate::units::{Instant, seconds};

/// A link that swings less has no fades.
pub const STEADY_BELOW: f64 = 0.02;
/// The round trips that the swing must have stayed so low. The estimator needs them to measure it.
const STEADY_ROUNDS: u32 = 8;
/// One more than a fall in rate can make the queue rise for.
const RISING_ROUNDS: u32 = 3;

#[derive(Debug, Clone, Default)]
pub struct NewcomerTest {
    /// A packet that is sent from then on ends the present round trip.
    round_end: Option<Instant>,
    /// The longest queue of the round trip before, and of the present one, in seconds.
    peaks: (f64, f64),
    /// The round trips in a row in which the queue has risen, and the steady ones before those.
    rising: u32,
    steady: u32,
}

impl NewcomerTest {
    /// Returns whether a rival has shown. `noise` is in seconds.
    pub fn on_reading(&mut self, path: &Path, reading: &Reading, noise: f64) -> bool {
        let (before, peak) = (self.peaks.0, self.peaks.1.max(seconds(reading.queue)));
        self.peaks.1 = peak;
        if reading.sent_at < *self.round_end.get_or_insert(path.now) {
            return false;
        }
        (self.round_end, self.peaks) = (Some(path.now), (peak, 0.0));
        if peak > before * (1.0 + NEGLIGIBLE) + noise {
            self.rising += 1;
        } else {
            let is_steady = path.estimate.swing.get() < STEADY_BELOW;
            self.steady = self.steady.saturating_add(1) * u32::from(is_steady);
            self.rising = 0;
        }
        self.rising >= RISING_ROUNDS && self.was_steady()
    }

    /// The link was steady when the flow last had it alone.
    pub fn was_steady(&self) -> bool {
        self.steady >= STEADY_ROUNDS
    }
}

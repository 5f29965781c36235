//! Reno (RFC 5681), counting bytes.

use super::aimd::Law;
use super::constants::constants;

constants! {
    /// Segments gained in a round trip.
    increase: f64 = 1.0, within 0.01..=10.0;
}

impl Law for Tuning {
    fn factors(&self, _window: f64) -> (f64, f64) {
        (self.increase, 0.5)
    }
}

//! HighSpeed TCP (RFC 3649), as a yardstick.

use super::aimd::Law;
use super::constants::constants;

constants! {
    low_window: f64 = 38.0, within 2.0..=1000.0;
    high_window: f64 = 83_000.0, within 2000.0..=1e6;
    /// The loss rates at which the window averages `low_window` and `high_window`.
    low_p: f64 = 1e-3, within 1e-5..=0.5;
    high_p: f64 = 1e-7, within 1e-12..=1e-6;
    high_decrease: f64 = 0.1, within 0.01..=0.5;
}

impl Law for Tuning {
    /// Section 7: a(w) and b(w), with log p(w) linear in log w as in section 5.
    fn factors(&self, window: f64) -> (f64, f64) {
        if window <= self.low_window {
            return (1.0, 0.5);
        }
        let position = (window / self.low_window).ln() / (self.high_window / self.low_window).ln();
        let decrease = 0.5 + (self.high_decrease - 0.5) * position.min(1.0);
        let p = self.low_p * (self.high_p / self.low_p).powf(position);
        let increase = window * window * p * 2.0 * decrease / (2.0 - decrease);
        (increase.max(1.0), decrease)
    }
}

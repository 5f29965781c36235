//! HighSpeed TCP (RFC 3649), as a yardstick.

use super::{Controller, Internals, Timeout, Window, constants};
use crate::path::{Ack, Path, Restart};

constants! {
    low_window: f64 = 38.0, within 2.0..=1000.0;
    high_window: f64 = 83_000.0, within 2000.0..=1e6;
    /// The loss rates at which the window averages `low_window` and `high_window`.
    low_p: f64 = 1e-3, within 1e-5..=0.5;
    high_p: f64 = 1e-7, within 1e-12..=1e-6;
    high_decrease: f64 = 0.1, within 0.01..=0.5;
}

impl Tuning {
    pub fn controller(&self) -> Box<dyn Controller> {
        Box::new(HighSpeed {
            tuning: *self,
            window: Window::default(),
        })
    }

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

#[derive(Debug, Clone)]
struct HighSpeed {
    tuning: Tuning,
    window: Window,
}

impl Controller for HighSpeed {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        let segments = self.window.slow_start(ack);
        let (increase, _) = self.tuning.factors(self.window.size());
        self.window.increase(increase, segments);
    }

    fn on_loss(&mut self, _path: &Path) {
        let (_, decrease) = self.tuning.factors(self.window.size());
        self.window.settle_at(self.window.size() * (1.0 - decrease));
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.window.collapse(timeout, 0.5);
    }

    fn on_restart(&mut self, _path: &Path, restart: Restart) {
        self.window.restart(restart);
    }

    fn internals(&self) -> Internals {
        let (increase, _) = self.tuning.factors(self.window.size());
        Internals {
            increase: Some(increase),
            ..Internals::default()
        }
    }
}

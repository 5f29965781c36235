//! HighSpeed TCP (RFC 3649), as a yardstick.

use super::constants::{Constants, Field};
use super::{Controller, Internals, Timeout, Window};
use crate::path::{Ack, Path, Restart};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tuning {
    low_window: f64,
    high_window: f64,
    /// The loss rates at which the window averages `low_window` and `high_window`.
    low_p: f64,
    high_p: f64,
    high_decrease: f64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            low_window: 38.0,
            high_window: 83_000.0,
            low_p: 1e-3,
            high_p: 1e-7,
            high_decrease: 0.1,
        }
    }
}

impl Tuning {
    /// Section 7: a(w) and b(w), with log p(w) linear in log w as in section 5.
    fn factors(&self, window: f64) -> (f64, f64) {
        if window <= self.low_window {
            return (1.0, 0.5);
        }
        let position = (window / self.low_window).ln() / (self.high_window / self.low_window).ln();
        let decrease = 0.5 + (self.high_decrease - 0.5) * position.min(1.0);
        let p = self.low_p * (self.high_p / self.low_p).powf(position);
        (
            (window * window * p * 2.0 * decrease / (2.0 - decrease)).max(1.0),
            decrease,
        )
    }
}

impl Constants for Tuning {
    fn controller(&self) -> Box<dyn Controller> {
        Box::new(HighSpeed {
            tuning: *self,
            window: Window::default(),
        })
    }

    fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![
            (
                "low_window",
                Field::Number(&mut self.low_window, 2.0..=1000.0),
            ),
            (
                "high_window",
                Field::Number(&mut self.high_window, 2000.0..=1e6),
            ),
            ("low_p", Field::Number(&mut self.low_p, 1e-5..=0.5)),
            ("high_p", Field::Number(&mut self.high_p, 1e-12..=1e-6)),
            (
                "high_decrease",
                Field::Number(&mut self.high_decrease, 0.01..=0.5),
            ),
        ]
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

//! Reno (RFC 5681), counting bytes.

use super::{Controller, Internals, Timeout, Window, constants};
use crate::path::{Ack, Path, Restart};

constants! {
    /// Segments gained in a round trip.
    increase: f64 = 1.0, within 0.01..=10.0;
}

impl Tuning {
    pub fn controller(&self) -> Box<dyn Controller> {
        Box::new(Reno {
            tuning: *self,
            window: Window::default(),
        })
    }
}

#[derive(Debug, Clone)]
struct Reno {
    tuning: Tuning,
    window: Window,
}

impl Controller for Reno {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        let segments = self.window.slow_start(ack);
        self.window.increase(self.tuning.increase, segments);
    }

    fn on_loss(&mut self, _path: &Path) {
        self.window.settle_at(self.window.size() / 2.0);
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.window.collapse(timeout, 0.5);
    }

    fn on_restart(&mut self, _path: &Path, restart: Restart) {
        self.window.restart(restart);
    }

    fn internals(&self) -> Internals {
        Internals {
            increase: Some(self.tuning.increase),
            ..Internals::default()
        }
    }
}

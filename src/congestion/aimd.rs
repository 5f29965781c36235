//! Additive increase and multiplicative decrease, by factors that depend on the window alone.

use std::fmt::Debug;

use super::{Controller, Internals, Timeout, Window};
use crate::path::{Ack, Path, Restart};

pub trait Law: Debug + Clone + Send + 'static {
    /// The segments that `window` gains in a round trip, and the share of it that a loss takes.
    fn factors(&self, window: f64) -> (f64, f64);

    fn controller(&self) -> Box<dyn Controller> {
        let (law, window) = (self.clone(), Window::default());
        Box::new(Aimd { law, window })
    }
}

#[derive(Debug, Clone)]
struct Aimd<L> {
    law: L,
    window: Window,
}

impl<L: Law> Controller for Aimd<L> {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        let segments = self.window.slow_start(ack);
        let (increase, _) = self.law.factors(self.window.size());
        self.window.increase(increase, segments);
    }

    fn on_loss(&mut self, _path: &Path) {
        let (_, decrease) = self.law.factors(self.window.size());
        self.window.settle_at(self.window.size() * (1.0 - decrease));
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.window.collapse(timeout, 0.5);
    }

    fn on_restart(&mut self, _path: &Path, restart: Restart) {
        self.window.restart(restart);
    }

    fn internals(&self) -> Internals {
        let (increase, _) = self.law.factors(self.window.size());
        Internals::of_increase(increase)
    }
}

//! `fixed`: no congestion window, whatever the loss. The flow's shared link alone
//! sets its pace. The flows of a `shared_bottleneck` run this too, while they follow their link.

use super::{Controller, Timeout, Window, constants};
use crate::path::{Ack, Path, Restart};
use crate::units::Rate;

constants! {}

impl Tuning {
    pub fn controller(&self) -> Box<dyn Controller> {
        Box::new(Fixed {
            window: Window::starting_at(f64::INFINITY),
            flight: Window::INITIAL,
        })
    }
}

#[derive(Debug, Clone)]
struct Fixed {
    window: Window,
    /// The segments that were in flight at the latest ACK.
    flight: f64,
}

impl Controller for Fixed {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.flight = f64::from(ack.path.flight.in_flight) / f64::from(ack.path.mss);
        self.window = Window::starting_at(f64::INFINITY);
    }

    fn on_loss(&mut self, _path: &Path) {}

    /// Nothing at all has arrived, so one segment is sent until an ACK shows that the path is back.
    fn on_timeout(&mut self, timeout: Timeout) {
        if timeout == Timeout::Fresh {
            self.window.settle_at(self.flight);
        }
        self.window.collapse(timeout, 0.5);
    }

    fn on_restart(&mut self, _path: &Path, _restart: Restart) {}

    fn has_window(&self) -> bool {
        false
    }

    fn pacing_rate(&self, _path: &Path) -> Rate {
        Rate::UNLIMITED
    }
}

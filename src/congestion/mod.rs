//! Congestion control: one file or folder for each algorithm.
//!
//! The sender does the in-flight accounting, loss detection and rate sampling, and [`path`](crate::path)
//! measures the path. A controller only turns that into a window and a pacing rate. Windows are in segments.

mod aimd;
mod aira;
mod algorithm;
mod areno;
mod auto;
mod bbr;
mod constants;
mod cubic;
mod fixed;
mod hstcp;
mod hystart;
mod loss_test;
mod mr_aimd;
mod reno;
mod taimd;
mod window;

#[cfg(test)]
#[path = "../../tests/unit/congestion/mod.rs"]
mod tests;

use std::fmt::Debug;

use crate::path::{Ack, Lost, Path, Restart, Totals};
use crate::units::Rate;

pub use algorithm::Algorithm;
use constants::{Constant, ConstantError, Departure, Setting, constants};
pub use window::Window;

/// One flow's congestion control. The provided methods are those of RFC 5681 and RFC 3168.
pub trait Controller: Snapshot + Debug + Send {
    fn window(&self) -> &Window;

    /// An ACK delivered new data. Called in every phase, before any loss that the ACK reveals.
    fn on_ack(&mut self, ack: &Ack);

    /// Some data was found to be lost. Called for each piece, after any `on_loss` for it.
    fn on_lost(&mut self, _path: &Path, _lost: &Lost) {}

    /// A loss began a recovery. Called once for each window of data.
    fn on_loss(&mut self, path: &Path);

    /// The receiver echoed an ECN mark. Called at most once for each window of data.
    fn on_mark(&mut self, path: &Path) {
        self.on_loss(path);
    }

    /// All the losses of a recovery or a timeout have been repaired, or a new recovery takes over.
    fn on_recovered(&mut self, _totals: Totals) {}

    /// The retransmission timer ran out.
    fn on_timeout(&mut self, timeout: Timeout);

    /// The window is out of date, or Careful Resume knows better.
    fn on_restart(&mut self, path: &Path, restart: Restart);

    /// Without one, the flow follows the pace of its link.
    fn has_window(&self) -> bool {
        true
    }

    /// Whether it starts from a remembered rate, and keeps its rate over a pause.
    fn resumes(&self) -> bool {
        false
    }

    fn pacing_rate(&self, path: &Path) -> Rate {
        self.window().pace(path)
    }

    /// Asked once, when the flow begins. Without pacing, whatever an ACK frees leaves at once.
    fn is_paced(&self) -> bool {
        true
    }

    /// Whether the two segments that a delayed ACK frees leave together, as a host's do. A full
    /// drop-tail queue drops the second of a pair far more often than a lone segment, so a flow
    /// that spaced all of its own would leave most losses to its rivals. While it has little in
    /// the queue it does space them, since a pair's second segment would read as delay.
    fn sends_pairs(&self, path: &Path) -> bool {
        self.window().is_queued(path)
    }

    /// Whether it has found that other traffic keeps the queue long.
    fn is_contested(&self) -> bool {
        false
    }

    fn internals(&self) -> Internals {
        Internals::default()
    }
}

/// The sender undoes a needless reduction by going back to a copy of the controller.
pub trait Snapshot {
    fn snapshot(&self) -> Box<dyn Controller>;
}

impl<C: Controller + Clone + 'static> Snapshot for C {
    fn snapshot(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }
}

/// An algorithm's own state, for plots and metrics. Each has only some of it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Internals {
    /// Segments gained in a round trip of congestion avoidance.
    pub increase: Option<f64>,
    /// AReno's congestion level, from 0 to 1.
    pub level: Option<f64>,
    /// TAIMD's estimate of its fair window.
    pub fair_share: Option<f64>,
}

impl Internals {
    fn of_increase(increase: f64) -> Self {
        Self {
            increase: Some(increase),
            ..Self::default()
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timeout {
    /// The first sign of this congestion.
    Fresh,
    /// The window was already reduced for this data.
    Repeated,
}

//! The window that the host's own CUBIC would have. It is ours while the link may be shared.

use smoltcp::time::Instant;

use super::NEGLIGIBLE;
use crate::congestion::cubic::{self, Cubic};
use crate::congestion::loss_test::HEADROOM;
use crate::congestion::{Controller, Timeout, Window};
use crate::path::{Ack, Path, Restart};
use crate::units::Rate;

#[derive(Debug, Clone)]
pub struct HostWindow {
    cubic: Cubic,
    /// The latest and the highest window that has met congestion.
    peaks: (f64, f64),
    reduced_at: Option<Instant>,
}

impl Default for HostWindow {
    fn default() -> Self {
        Self {
            cubic: Cubic::new(cubic::Tuning::default()),
            peaks: (0.0, 0.0),
            reduced_at: None,
        }
    }
}

impl HostWindow {
    pub fn size(&self) -> f64 {
        self.cubic.window().size()
    }

    pub fn peak(&self) -> f64 {
        self.peaks.0
    }

    /// `window` is the one in use, which may still be growing to this one.
    pub fn pace(&self, path: &Path, window: f64) -> Rate {
        path.rate(
            Window::HOST_PACE * window.min(self.size()),
            path.smoothed_rtt,
        )
    }

    /// It grows no further than `most`, which the path has been seen to bear.
    pub fn on_ack(&mut self, ack: &Ack, most: f64) {
        let window_limited = ack.window_limited && self.size() <= most;
        self.cubic.on_ack(&Ack {
            window_limited,
            ..*ack
        });
    }

    /// A loss that the flow itself takes for random would still have slowed the host.
    pub fn on_ignored_loss(&mut self, path: &Path) {
        self.cubic.on_loss(path);
    }

    /// Backs off from a window of at most `most`. A rival would move the point of congestion, so
    /// one that stays where it has been highest is ours alone, and calls for less.
    pub fn back_off(&mut self, path: &Path, most: f64) {
        let (size, (latest, highest)) = (self.size().min(most), self.peaks);
        let is_unshared =
            size < latest * (1.0 + NEGLIGIBLE) && size.min(latest) > highest * (1.0 - NEGLIGIBLE);
        (self.peaks, self.reduced_at) = ((size, highest.max(size)), Some(path.now));
        self.cubic.move_to(size);
        self.cubic.on_loss(path);
        if is_unshared && path.estimate.longest_queue < path.estimate.base_rtt {
            self.cubic.restart_at(size * HEADROOM);
        }
    }

    /// The estimator's verdict on a loss comes up to two round trips after the reduction for it.
    pub fn has_just_backed_off(&self, path: &Path) -> bool {
        self.reduced_at
            .is_some_and(|at| path.now <= at + path.smoothed_rtt * 2)
    }

    pub fn move_to(&mut self, size: f64) {
        self.cubic.move_to(size);
    }

    pub fn on_timeout(&mut self, timeout: Timeout) {
        self.cubic.on_timeout(timeout);
    }

    pub fn on_restart(&mut self, path: &Path, restart: Restart) {
        self.cubic.on_restart(path, restart);
    }
}

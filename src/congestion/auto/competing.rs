//! The window that the host's own CUBIC would have. It is ours while the link may be shared.

use crate::congestion::cubic::Cubic;
use crate::congestion::loss_test::{HEADROOM, Peaks};
use crate::congestion::{Controller, Timeout, Window};
use crate::path::{Ack, Path, Restart};
use crate::units::{Instant, Rate};

/// How sure it is that the link is shared.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rival {
    /// There has been congestion, which may be the flow's own.
    Suspected,
    /// A queue has proved to be another's.
    Seen,
    /// So many further drains, or a full buffer, have agreed.
    Confirmed(u8),
}

impl Rival {
    pub fn seen_again(self) -> Self {
        match self {
            Self::Suspected => Self::Seen,
            Self::Seen => Self::Confirmed(1),
            Self::Confirmed(times) => Self::Confirmed(times.saturating_add(1)),
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct HostWindow {
    cubic: Cubic,
    peaks: Peaks,
    reduced_at: Option<Instant>,
}

impl HostWindow {
    pub fn size(&self) -> f64 {
        self.cubic.window().size()
    }

    pub fn peak(&self) -> f64 {
        self.peaks.latest
    }

    /// `window` is the one in use, which may still be growing to this one.
    pub fn pace(&self, path: &Path, window: f64) -> Rate {
        let segments = Window::HOST_PACE * window.min(self.size());
        path.rate(segments, path.smoothed_rtt)
    }

    /// It grows no further than `most`, which the path has been seen to bear.
    pub fn on_ack(&mut self, ack: &Ack, most: f64) {
        let window_limited = ack.window_limited && self.size() <= most;
        self.cubic.on_ack(&Ack {
            window_limited,
            ..*ack
        });
    }

    /// The same for a host that has not slowed down as the flow has, and so gets more ACKs.
    pub fn on_ack_unslowed(&mut self, ack: &Ack, most: f64) {
        let flight = f64::from(ack.sent.in_flight) / f64::from(ack.path.mss);
        let ack = Ack {
            segments: ack.segments * (self.size() / flight).clamp(1.0, 2.0),
            window_limited: !ack.sent.app_limited,
            ..*ack
        };
        self.on_ack(&ack, most);
    }

    /// A loss that the flow itself takes for random would still have slowed the host.
    pub fn on_ignored_loss(&mut self, path: &Path) {
        self.cubic.on_loss(path);
    }

    /// Backs off from a window of at most `most`. Congestion that is ours alone calls for less.
    pub fn back_off(&mut self, path: &Path, most: f64, rival: Rival) {
        let size = self.size().min(most);
        let is_unshared = self.peaks.on_congestion(size);
        self.reduced_at = Some(path.now);
        self.cubic.move_to(size);
        self.cubic.on_loss(path);
        let is_shallow = path.estimate.longest_queue < path.estimate.base_rtt;
        if is_unshared && is_shallow && rival == Rival::Suspected {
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

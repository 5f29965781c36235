//! CUBIC (RFC 9438), as a yardstick.

use super::{Controller, Timeout, Window, constants};
use crate::path::{Ack, Path, Restart};
use crate::units::{Instant, seconds};

constants! {
    c: f64 = 0.4, within 0.01..=10.0;
    beta: f64 = 0.7, within 0.1..=0.95;
    fast_convergence: bool = true;
}

impl Tuning {
    pub fn controller(&self) -> Box<dyn Controller> {
        Box::new(Cubic::new(*self))
    }
}

#[derive(Debug, Clone, Default)]
pub struct Cubic {
    tuning: Tuning,
    window: Window,
    /// W_max. Absent when congestion avoidance follows a slow start.
    peak: Option<f64>,
    /// cwnd_prior.
    prior: f64,
    epoch: Option<Epoch>,
}

/// One stretch of congestion avoidance.
#[derive(Debug, Clone, Copy)]
struct Epoch {
    /// t, in seconds. It stands still while the window is not in use (section 5.8).
    elapsed: f64,
    /// The latest ACK, unless there has been a pause since.
    updated: Option<Instant>,
    plateau: f64,
    /// K.
    plateau_at: f64,
    /// W_est.
    reno: f64,
}

impl Controller for Cubic {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        let segments = self.window.slow_start(ack);
        if segments == 0.0 {
            return self.pause();
        }
        let (Tuning { c, beta, .. }, size) = (self.tuning, self.window.size());
        // Sections 4.2, 4.8 and 4.10.
        let plateau = self.peak.unwrap_or(size);
        let epoch = self.epoch.get_or_insert_with(|| Epoch {
            elapsed: 0.0,
            updated: None,
            plateau,
            plateau_at: ((plateau - size) / c).cbrt(),
            reno: size,
        });
        let now = ack.path.now;
        epoch.elapsed += seconds(now - epoch.updated.replace(now).unwrap_or(now));

        // Section 4.3.
        let alpha = if epoch.reno >= self.prior {
            1.0
        } else {
            3.0 * (1.0 - beta) / (1.0 + beta)
        };
        epoch.reno += alpha * segments / size;
        // Figure 1.
        let curve = |t: f64| c * (t - epoch.plateau_at).powi(3) + epoch.plateau;
        if curve(epoch.elapsed) < epoch.reno {
            self.window.settle_at(epoch.reno.max(size));
        } else {
            // Sections 4.4 and 4.5.
            let target =
                curve(epoch.elapsed + seconds(ack.path.smoothed_rtt)).clamp(size, 1.5 * size);
            self.window.increase(target - size, segments);
        }
    }

    fn on_loss(&mut self, _path: &Path) {
        let (beta, size) = (self.tuning.beta, self.window.size());
        // Section 4.7.
        let yielding = self.tuning.fast_convergence && self.peak.is_some_and(|peak| size < peak);
        let lowered = yielding.then(|| size * (1.0 + beta) / 2.0);
        self.peak = lowered.or(Some(size));
        // Section 4.6.
        (self.prior, self.epoch) = (size, None);
        self.window.settle_at(size * beta);
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        if timeout == Timeout::Fresh {
            self.prior = self.window.size();
        }
        (self.peak, self.epoch) = (None, None);
        self.window.collapse(timeout, self.tuning.beta);
    }

    fn on_restart(&mut self, _path: &Path, restart: Restart) {
        if restart == Restart::Continue {
            return self.pause();
        }
        self.window.restart(restart);
        self.epoch = None;
        self.peak.take_if(|_| !matches!(restart, Restart::Idle(_)));
    }
}

impl Cubic {
    fn new(tuning: Tuning) -> Self {
        Self {
            tuning,
            ..Self::default()
        }
    }

    /// Goes on from `size` as if a slow start had just ended there.
    pub fn restart_at(&mut self, size: f64) {
        *self = Self::new(self.tuning);
        self.window.settle_at(size);
    }

    /// Goes on from `size`, in slow start if that has not ended.
    pub fn move_to(&mut self, size: f64) {
        if self.window.in_slow_start() {
            self.window.restart(Restart::Jump(size));
        } else if size != self.window.size() {
            self.restart_at(size);
        }
    }

    fn pause(&mut self) {
        if let Some(epoch) = &mut self.epoch {
            epoch.updated = None;
        }
    }
}

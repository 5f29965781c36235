//! AReno with `paper = true`: section II alone, on raw RTT samples.

use super::probe::Probe;
use super::{LEAST_RANGE, Tuning};
use crate::congestion::{Controller, Internals, Timeout, Window};
use crate::path::{Ack, Path, Restart};
use crate::units::{Duration, seconds};

#[derive(Debug, Clone, Default)]
pub struct Published {
    tuning: Tuning,
    /// Wbase + Wprobe.
    window: Window,
    probe: Probe,
    /// Absent before the first sample.
    rtts: Option<Rtts>,
    /// RTTcong in seconds. Absent before the first loss.
    congested_rtt: Option<f64>,
}

#[derive(Debug, Clone, Copy)]
struct Rtts {
    latest: Duration,
    /// RTTmin, which the paper never forgets.
    least: Duration,
}

impl Controller for Published {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        if let Some(latest) = ack.rtt {
            let least = self.rtts.map_or(ack.path.min_rtt, |rtts| rtts.least);
            let least = least.min(latest);
            self.rtts = Some(Rtts { latest, least });
        }
        self.probe.measure(ack);
        let segments = self.window.slow_start(ack);
        if segments > 0.0 {
            let level = self.level();
            self.probe
                .grow(&mut self.window, segments, level, &self.tuning);
        }
    }

    fn on_loss(&mut self, _path: &Path) {
        // Section II.A.
        if let Some(rtts) = self.rtts {
            let rtt = seconds(rtts.latest);
            let average = self.congested_rtt.unwrap_or(rtt);
            self.congested_rtt = Some(average + self.tuning.loss_weight * (rtt - average));
        }
        // Section II.C.
        self.window
            .settle_at(self.window.size() / (1.0 + self.level()));
        self.probe.clear();
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.window.collapse(timeout, 0.5);
        self.probe.clear();
    }

    fn on_restart(&mut self, _path: &Path, restart: Restart) {
        self.window.restart(restart);
        self.probe.clear();
    }

    fn is_paced(&self) -> bool {
        false
    }

    fn internals(&self) -> Internals {
        Internals {
            level: Some(self.level()),
            ..Internals::default()
        }
    }
}

impl Published {
    pub fn new(tuning: Tuning) -> Self {
        Self {
            tuning,
            window: Window::new(true),
            ..Self::default()
        }
    }

    /// c, of section II.A.
    fn level(&self) -> f64 {
        let Some(Rtts { latest, least }) = self.rtts else {
            return 0.0;
        };
        let queue = (seconds(latest - least) - self.tuning.noise()).max(0.0);
        let range = self.congested_rtt.map_or(0.0, |rtt| rtt - seconds(least));
        (queue / range.max(self.tuning.floor(least)).max(LEAST_RANGE)).min(1.0)
    }
}

//! TCP-Adaptive Reno (Shimonishi, Hama and Murase): fast while the queue is empty, and Reno when
//! it is full. `docs/algorithms.md` gives the reason for each departure from the paper.

use smoltcp::time::Duration;

use super::constants::{Constants, Field};
use super::recent::RecentMin;
use super::{Ack, Controller, Internals, Path, Timeout, Window};
use crate::units::{Fraction, Rate, seconds};

/// The weight of each round's sample in the bandwidth estimate B.
const RATE_WEIGHT: f64 = 0.5;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tuning {
    /// α: how fast probing fades as the congestion level rises.
    alpha: f64,
    /// M: the bandwidth that is worth one segment of probing in a round trip.
    rate_scale: Rate,
    /// a: the weight of each loss in RTTcong.
    loss_weight: f64,
    /// The floor under RTTcong − RTTmin is the larger of this and `queue_floor_share` of RTTmin.
    queue_floor: Duration,
    queue_floor_share: Fraction,
    /// Delay up to this much above RTTmin is not taken for a queue.
    noise: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            alpha: 10.0,
            rate_scale: Rate::from_mbit(10),
            loss_weight: 0.125,
            queue_floor: Duration::from_millis(2),
            queue_floor_share: Fraction::new(0.05),
            noise: Duration::from_micros(500),
        }
    }
}

impl Constants for Tuning {
    fn controller(&self) -> Box<dyn Controller> {
        Box::new(AReno {
            tuning: *self,
            window: Window::default(),
            probe: 0.0,
            bandwidth: 0.0,
            rtt: RecentMin::default(),
            least_excess: None,
            queue_at_loss: None,
            level: 0.0,
        })
    }

    fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![
            ("alpha", Field::Number(&mut self.alpha, 1.0..=100.0)),
            ("rate_scale", Field::Rate(&mut self.rate_scale)),
            (
                "loss_weight",
                Field::Number(&mut self.loss_weight, 0.001..=1.0),
            ),
            ("queue_floor", Field::Time(&mut self.queue_floor)),
            (
                "queue_floor_share",
                Field::Fraction(&mut self.queue_floor_share),
            ),
            ("noise", Field::Time(&mut self.noise)),
        ]
    }
}

#[derive(Debug, Clone)]
struct AReno {
    tuning: Tuning,
    /// Wbase + Wprobe.
    window: Window,
    probe: f64,
    /// B, in bits a second.
    bandwidth: f64,
    rtt: RecentMin<8>,
    /// The least by which a full segment's RTT has exceeded RTTmin, in seconds.
    least_excess: Option<f64>,
    /// RTTcong − RTTmin in seconds. Kept as a difference, it outlives a change of route.
    queue_at_loss: Option<f64>,
    /// c.
    level: f64,
}

impl Controller for AReno {
    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.measure(ack);
        let mut segments = self.window.slow_start(ack);
        // On a lossy path a large window is nearly always repairing something. Were growth to
        // wait for that, losses that cost no reduction would still put a ceiling on the window.
        if ack.recovering && ack.window_limited && self.level == 0.0 {
            segments = ack.segments;
        }
        if segments == 0.0 {
            return;
        }
        // Section II.B.
        let share = segments / self.window.size();
        let most = self.bandwidth / self.tuning.rate_scale.bits_per_second() as f64;
        let step = (most * probe_curve(self.level, self.tuning.alpha)).max(-self.probe / share);
        self.probe += step * share;
        self.window.increase(1.0 + step, segments);
    }

    fn on_loss(&mut self, path: &Path) {
        // Section II.A.
        let queue = self.queue(path);
        let average = self.queue_at_loss.unwrap_or(queue);
        self.queue_at_loss = Some(average + self.tuning.loss_weight * (queue - average));
        self.level = self.level(path);
        // Section II.C.
        self.restart_at(self.window.size() / (1.0 + self.level));
    }

    fn on_mark(&mut self, _path: &Path) {
        // A mark is never random, however short the queue that set it.
        self.restart_at(self.window.size() / 2.0);
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.window.collapse(timeout, 0.5);
        self.probe = 0.0;
    }

    fn on_idle(&mut self, timeouts: u32) {
        self.window.decay(timeouts);
        self.probe = 0.0;
    }

    fn internals(&self) -> Internals {
        Internals {
            level: Some(self.level),
            ..Internals::default()
        }
    }
}

impl AReno {
    fn measure(&mut self, ack: &Ack) {
        if let Some(rtt) = ack.rtt {
            self.rtt.sample(&ack.path, rtt);
            if ack.segments >= 1.0 {
                let excess = (seconds(rtt) - seconds(ack.path.min_rtt)).max(0.0);
                self.least_excess = Some(excess.min(self.least_excess.unwrap_or(excess)));
            }
            self.level = self.level(&ack.path);
        }
        if let Some(sample) = ack.rate.filter(|_| ack.starts_round) {
            let rate = sample.rate.bits_per_second() as f64;
            if !sample.app_limited || rate > self.bandwidth {
                self.bandwidth += RATE_WEIGHT * (rate - self.bandwidth);
            }
        }
    }

    fn level(&self, path: &Path) -> f64 {
        let relative = self.tuning.queue_floor_share.get() * seconds(path.min_rtt);
        let floor = seconds(self.tuning.queue_floor).max(relative).max(1e-6);
        (self.queue(path) / self.queue_at_loss.unwrap_or(0.0).max(floor)).min(1.0)
    }

    /// RTT − RTTmin in seconds.
    fn queue(&self, path: &Path) -> f64 {
        let rtt = self.rtt.get().unwrap_or(path.min_rtt);
        let empty = seconds(path.min_rtt + self.tuning.noise) + self.transmission_time(path);
        (seconds(rtt) - empty).max(0.0)
    }

    /// RTTmin often comes from the handshake, whose small packets cross a slow link sooner than a
    /// full segment can. The link is no slower than B, which bounds what that can explain.
    fn transmission_time(&self, path: &Path) -> f64 {
        let at_most = f64::from(path.mss) * 8.0 / self.bandwidth.max(1.0);
        self.least_excess.unwrap_or(0.0).min(at_most)
    }

    fn restart_at(&mut self, base: f64) {
        self.window.settle_at(base);
        self.probe = 0.0;
    }
}

/// Winc(c) / Wmax. The paper's γ begins with a 1, which its own prose contradicts.
fn probe_curve(level: f64, alpha: f64) -> f64 {
    let tail = (-alpha).exp();
    let beta = 2.0 * (1.0 / alpha - (1.0 / alpha + 1.0) * tail);
    let gamma = -2.0 * (1.0 / alpha - (1.0 / alpha + 0.5) * tail);
    (-level * alpha).exp() + beta * level + gamma
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_probe_curve_has_the_shape_that_the_paper_describes() {
        let curve = |level| probe_curve(level, 10.0);
        assert!((curve(0.0) - 0.800054).abs() < 1e-6);
        assert!(curve(0.180) > 0.0 && curve(0.182) < 0.0);
        assert!((curve(0.391) + 0.101744).abs() < 1e-6);
        assert!(curve(1.0).abs() < 1e-12);
        let integral: f64 = (0..10_000)
            .map(|i| curve((f64::from(i) + 0.5) / 1e4) / 1e4)
            .sum();
        assert!(integral.abs() < 1e-6);
    }
}

//! TCP-Adaptive Reno (Shimonishi, Hama and Murase): fast while the queue is empty, and Reno when
//! it is full. `docs/algorithms.md` gives the reason for each departure from the paper.

use smoltcp::time::Duration;

use super::constants::{Constants, Field};
use super::{Ack, Controller, Internals, LossVerdict, Path, Timeout, Window};
use crate::units::{Fraction, Rate, seconds};

/// The weight of each round's sample in the bandwidth estimate B.
const RATE_WEIGHT: f64 = 0.5;
/// The floor under RTTcong − RTTmin is at least this many times the jitter, as far as the buffer
/// holds that. A stray reading of twice the jitter then costs a ninth of the window, and not half.
const JITTER_FLOOR: f64 = 8.0;
/// After an overload the window sends this share of what arrived, which lets a policer's bucket refill.
const OVERLOAD_KEPT: f64 = 0.8;
/// It keeps at least this share of itself, since a short sample can read far too low.
const LEAST_KEPT: f64 = 0.25;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tuning {
    /// α: how fast probing fades as the congestion level rises.
    alpha: f64,
    /// M: the bandwidth that is worth one segment of probing in a round trip.
    rate_scale: Rate,
    /// a: the weight of each loss in RTTcong.
    loss_weight: f64,
    /// The floor under RTTcong − RTTmin is at least this, and `queue_floor_share` of RTTmin.
    queue_floor: Duration,
    queue_floor_share: Fraction,
    /// Delay up to this much above RTTmin and the jitter is not taken for a queue.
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
            before_doubt: None,
            queue_at_loss: None,
            longest_queue: 0.0,
            has_overflowed: false,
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
    /// The window before a reduction that the estimator may yet show to have been needless.
    before_doubt: Option<(Doubt, Window)>,
    /// RTTcong − RTTmin in seconds. Kept as a difference, it outlives a change of route.
    queue_at_loss: Option<f64>,
    /// In seconds. Once the buffer has overflowed, this is about all that it holds.
    longest_queue: f64,
    has_overflowed: bool,
    /// c.
    level: f64,
}

/// What a reduction took for congestion.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Doubt {
    /// It may be a longer route.
    Queue,
    /// They may be random.
    Losses,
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
        self.heed(ack);
        let path = &ack.path;
        // On a lossy path a large window is nearly always repairing something. Were growth to
        // wait for that, losses that cost no reduction would still put a ceiling on the window.
        // HyStart++ gets the RTT without its jitter.
        let segments = self.window.slow_start(&Ack {
            recovering: ack.recovering && self.level > 0.0,
            rtt: Some(path.estimate.base_rtt + path.estimate.certain_queue()),
            ..*ack
        });
        if segments == 0.0 || matches!(self.before_doubt, Some((Doubt::Losses, _))) {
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
        // Without SACK, nothing else would tell a random loss from a policer's.
        if self.window.in_slow_start() && path.sack && self.is_uncongested() {
            return;
        }
        if self.level > 0.0 && self.before_doubt.is_none() {
            self.before_doubt = Some((Doubt::Queue, self.window.clone()));
        }
        // Section II.C.
        self.restart_at(self.window.size() / (1.0 + self.level));
    }

    fn on_mark(&mut self, _path: &Path) {
        // A mark is never random, however short the queue that set it.
        self.restart_at(self.window.size() / 2.0);
        self.before_doubt = None;
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.window.collapse(timeout, 0.5);
        (self.probe, self.before_doubt) = (0.0, None);
    }

    fn on_idle(&mut self, timeouts: u32) {
        self.window.decay(timeouts);
        (self.probe, self.before_doubt) = (0.0, None);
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
        self.longest_queue = self.longest_queue.max(self.queue(&ack.path));
        self.level = self.level(&ack.path);
        if let Some(sample) = ack.rate.filter(|_| ack.starts_round) {
            let rate = sample.rate.bits_per_second() as f64;
            if !sample.app_limited || rate > self.bandwidth {
                self.bandwidth += RATE_WEIGHT * (rate - self.bandwidth);
            }
        }
    }

    /// Acts on what the estimator has found out.
    fn heed(&mut self, ack: &Ack) {
        let disproved = match ack.news.loss {
            Some(LossVerdict::Overload(arrived)) => return self.on_overload(&ack.path, arrived),
            Some(LossVerdict::Random) => Some(Doubt::Losses),
            None => ack.news.longer_route.then_some(Doubt::Queue),
        };
        let is_settled = |(doubt, _): &mut (Doubt, Window)| match doubt {
            _ if Some(*doubt) == disproved => true,
            Doubt::Queue => self.level == 0.0,
            Doubt::Losses => !ack.path.estimate.is_testing_loss,
        };
        if let Some((doubt, window)) = self.before_doubt.take_if(is_settled)
            && Some(doubt) == disproved
            && window.size() > self.window.size()
        {
            self.window = window;
        }
    }

    /// A policer drops without a queue, so the level cannot show it.
    fn on_overload(&mut self, path: &Path, arrived: Rate) {
        if self.is_uncongested() {
            self.before_doubt = Some((Doubt::Losses, self.window.clone()));
        } else {
            self.has_overflowed = true;
        }
        if self.is_uncongested() || self.window.in_slow_start() {
            let fitting = path.segments(arrived, seconds(path.smoothed_rtt));
            let size = self.window.size();
            self.restart_at((OVERLOAD_KEPT * fitting).clamp(LEAST_KEPT * size, size));
        }
    }

    /// The level is so low that the paper's law still probes. Noise alone reaches such levels.
    fn is_uncongested(&self) -> bool {
        probe_curve(self.level, self.tuning.alpha) > 0.0
    }

    fn level(&self, path: &Path) -> f64 {
        let estimate = &path.estimate;
        let relative = self.tuning.queue_floor_share.get() * seconds(estimate.base_rtt);
        let mut noisy = JITTER_FLOOR * seconds(estimate.jitter);
        if self.has_overflowed {
            noisy = noisy.min(self.longest_queue);
        }
        let floor = seconds(self.tuning.queue_floor).max(relative).max(noisy);
        (self.queue(path) / self.queue_at_loss.unwrap_or(0.0).max(floor).max(1e-6)).min(1.0)
    }

    /// RTT − RTTmin in seconds.
    fn queue(&self, path: &Path) -> f64 {
        let estimate = &path.estimate;
        // A window that no longer fills the path has already answered the queue that is still read.
        if self.window.size() < path.segments(estimate.rate, seconds(estimate.base_rtt)) {
            return 0.0;
        }
        (seconds(estimate.certain_queue()) - seconds(self.tuning.noise)).max(0.0)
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

//! Section II.B: the part of the window that grows faster than Reno's.

use super::Tuning;
use crate::congestion::Window;
use crate::path::Ack;
use crate::units::Rate;

/// The weight of each round's sample in the bandwidth estimate B. The paper gives none.
const RATE_WEIGHT: f64 = 0.5;

/// The link may have become slower, so each return to its highest rate leaves this share of that.
const BEST_KEPT: f64 = 0.95;

#[derive(Debug, Clone, Default)]
pub struct Probe {
    /// Wprobe, in segments.
    size: f64,
    /// B, in bits a second.
    bandwidth: f64,
    /// The rate over the latest round trip.
    delivered: Rate,
    /// The highest B.
    best: Rate,
}

impl Probe {
    pub fn measure(&mut self, ack: &Ack) {
        self.delivered = ack.rate.map_or(self.delivered, |it| it.rate);
        if let Some(sample) = ack.rate.filter(|_| ack.starts_round) {
            let rate = sample.rate.bits_per_second() as f64;
            if !sample.app_limited || rate > self.bandwidth {
                self.bandwidth += RATE_WEIGHT * (rate - self.bandwidth);
                self.best = Rate::from_bits_per_second(self.bandwidth as u64).max(self.best);
            }
        }
    }

    /// Moves both parts of `window` for so many acknowledged `segments`.
    pub fn grow(&mut self, window: &mut Window, segments: f64, level: f64, tuning: &Tuning) {
        let share = segments / window.size();
        let most = self.bandwidth / tuning.rate_scale.bits_per_second() as f64;
        let leading_one = f64::from(tuning.printed_gamma);
        let step = (most * curve(level, tuning.alpha) + leading_one).max(-self.size / share);
        self.size += step * share;
        window.increase(1.0 + step, segments);
    }

    pub fn delivered(&self) -> Rate {
        self.delivered
    }

    pub fn best(&self) -> Rate {
        self.best
    }

    pub fn doubt_best(&mut self) {
        self.best = self.best * BEST_KEPT;
    }

    pub fn size(&self) -> f64 {
        self.size
    }

    /// What is left of the window counts as Wbase from now on.
    pub fn clear(&mut self) {
        self.size = 0.0;
    }
}

/// Winc(c) / Wmax. The paper's γ begins with a 1, which its own prose contradicts.
pub fn curve(level: f64, alpha: f64) -> f64 {
    let tail = (-alpha).exp();
    let beta = 2.0 * (1.0 / alpha - (1.0 / alpha + 1.0) * tail);
    let gamma = -2.0 * (1.0 / alpha - (1.0 / alpha + 0.5) * tail);
    (-level * alpha).exp() + beta * level + gamma
}

#[cfg(test)]
#[path = "../../../tests/unit/congestion/areno/probe.rs"]
mod tests;

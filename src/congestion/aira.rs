//! The Additive Increase Rate Accelerator (Psaras and Tsaoussidis): Reno whose increase slows as
//! contention rises, for fewer retransmissions at the same goodput.
//!
//! A round here is the paper's: the time from one reduction of the window to the next.

use smart_default::SmartDefault;

use super::{Controller, Departure, Internals, Timeout, Window, constants};
use crate::path::{Ack, Lost, Path, Restart, Totals};

constants! {
    /// The least increase factor.
    min_increase: f64 = 0.1, within 0.01..=1.0;
    /// Rounds until MAIL has come down to `min_increase`.
    mail_rounds: f64 = 100.0, within 1.0..=100_000.0;
    /// The factor returns to 1 when the window is this many times its usual peak.
    reset_ratio: f64 = 1.5, within 1.0..=100.0;
    /// What is left of the usual peak after a round that did not reach it.
    peak_fade: Departure<f64> = 0.98, within 0.0..=1.0;
    paper: bool = false;
}

impl Tuning {
    pub fn controller(&self) -> Box<dyn Controller> {
        Box::new(Aira {
            tuning: *self,
            window: Window::new(self.paper),
            ..Aira::default()
        })
    }
}

#[derive(Debug, Clone, SmartDefault)]
struct Aira {
    tuning: Tuning,
    window: Window,
    /// a.
    #[default(1.0)]
    increase: f64,
    rounds: u32,
    round_start: Totals,
    /// Segments found to be lost so far. The paper's round closes before they have been resent,
    /// which is when `Totals` counts them.
    found_lost: u64,
    /// The paper's round has ended. It closes at the next ACK, since the losses that caused a
    /// reduction are reported after it.
    has_reduced: bool,
    last_loss_rate: f64,
    /// A fading maximum of the windows at which losses came. The last one alone varies so much
    /// in a small window that the reset would fire all the time.
    peak: Option<f64>,
}

impl Controller for Aira {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        // Section 5.3.
        if std::mem::take(&mut self.has_reduced) {
            self.close_round(Totals {
                lost: self.found_lost,
                ..ack.totals
            });
        }
        let segments = self.window.slow_start(ack);
        self.window.increase(self.increase, segments);
        // Section 6.3.
        let is_outgrown = |peak| self.window.size() >= self.tuning.reset_ratio * peak;
        if self.peak.is_some_and(is_outgrown) {
            self.increase = 1.0;
        }
    }

    fn on_lost(&mut self, path: &Path, lost: &Lost) {
        self.found_lost += lost.bytes.div_ceil(u64::from(path.mss));
    }

    fn on_loss(&mut self, _path: &Path) {
        let size = self.window.size();
        // The first losses come from slow start's overshoot, which is no usual peak.
        if self.tuning.paper || (self.rounds > 0 && !self.window.in_slow_start()) {
            let fade = self.tuning.peak_fade.get(self.tuning.paper).unwrap_or(0.0);
            self.peak = Some(size.max(self.peak.unwrap_or(0.0) * fade));
        }
        self.window.settle_at(size / 2.0);
        self.has_reduced = self.tuning.paper;
    }

    /// Our round closes only here, when all the losses of its last window are known.
    fn on_recovered(&mut self, totals: Totals) {
        if !self.tuning.paper {
            self.close_round(totals);
        }
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.window.collapse(timeout, 0.5);
        // A timeout shows only that the oldest segment was lost.
        self.found_lost += 1;
        self.has_reduced |= self.tuning.paper && timeout == Timeout::Fresh;
    }

    fn on_restart(&mut self, _path: &Path, restart: Restart) {
        self.window.restart(restart);
    }

    fn is_paced(&self) -> bool {
        !self.tuning.paper
    }

    fn internals(&self) -> Internals {
        Internals::of_increase(self.increase)
    }
}

impl Aira {
    fn close_round(&mut self, totals: Totals) {
        let start = std::mem::replace(&mut self.round_start, totals);
        // Equation 22.
        let loss_rate =
            (totals.lost - start.lost) as f64 / (totals.sent - start.sent).max(1) as f64;
        let last = std::mem::replace(&mut self.last_loss_rate, loss_rate);
        // Equations 5 and 14.
        self.increase *= if loss_rate > last {
            1.0 - loss_rate
        } else {
            1.0 + last - loss_rate
        };
        // Equation 23.
        self.rounds = self.rounds.saturating_add(1);
        let age = (f64::from(self.rounds) / self.tuning.mail_rounds).min(1.0);
        let mail = 1.0 - (1.0 - self.tuning.min_increase) * age;
        self.increase = self.increase.clamp(mail, 1.0);
    }
}

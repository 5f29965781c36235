//! Two-step AIMD (Nishantha and Hayashida): a window that stays close to an estimate of its fair
//! share, for a rate far smoother than Reno's.

use super::{Controller, Internals, Timeout, Window, constants};
use crate::path::{Ack, Path, Restart};
use crate::units::{Duration, Rate};

/// Table 1: the weight of a new value in each of the RTT filters.
const RTT_WEIGHT: f64 = 0.2;
/// The weight of a new loss epoch in the average. The paper gives none.
const EPOCH_WEIGHT: f64 = 0.25;

constants! {
    /// δ: the window's swing, as a share of its average.
    delta: f64 = 0.1, within 0.01..=0.9;
    /// α1 / α2.
    k: f64 = 3.0, within 1.0..=100.0;
    fast_convergence: bool = true;
    paper: bool = false;
}

impl Tuning {
    pub fn controller(&self) -> Box<dyn Controller> {
        Box::new(Taimd {
            tuning: *self,
            window: Window::new(self.paper),
            ..Taimd::default()
        })
    }

    /// These three are from section 3.5.
    fn alpha1(&self) -> f64 {
        1.5 * self.delta * self.k.sqrt()
    }

    fn alpha2(&self) -> f64 {
        1.5 * self.delta / self.k.sqrt()
    }

    fn beta(&self) -> f64 {
        2.0 * self.alpha1() / (3.0 * (self.k.sqrt() + 1.0))
    }
}

#[derive(Debug, Clone, Default)]
struct Taimd {
    tuning: Tuning,
    window: Window,
    /// Absent before the first loss.
    share: Option<Share>,
    epoch: Epoch,
    average_epoch: Option<Epoch>,
    rtts: Option<Rtts>,
    recovering: bool,
}

#[derive(Debug, Clone, Copy)]
struct Share {
    /// WF.
    fair: f64,
    /// w0: the window that this epoch began with.
    start: f64,
}

/// The time from one loss to the next.
#[derive(Debug, Clone, Copy, Default)]
struct Epoch {
    packets: f64,
    rounds: f64,
}

impl Epoch {
    fn blend(self, new: Self) -> Self {
        Self {
            packets: self.packets + EPOCH_WEIGHT * (new.packets - self.packets),
            rounds: self.rounds + EPOCH_WEIGHT * (new.rounds - self.rounds),
        }
    }
}

/// Table 1, in microseconds.
#[derive(Debug, Clone, Copy)]
struct Rtts {
    current: f64,
    short: f64,
    long: f64,
}

impl Controller for Taimd {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.recovering = ack.recovering;
        if let Some(rtt) = ack.rtt {
            self.sample_rtt(rtt.total_micros() as f64);
        }
        self.epoch.packets += ack.segments;
        self.epoch.rounds += f64::from(ack.starts_round);

        let segments = self.window.slow_start(ack);
        if ack.starts_round && segments > 0.0 && self.tuning.fast_convergence {
            self.converge_faster();
        }
        // Equation 2.1.
        let above = self.share.is_some_and(|it| self.window.size() > it.fair);
        let alpha = match above {
            true => self.tuning.alpha2(),
            false => self.tuning.alpha1(),
        };
        self.window.increase(alpha, segments);
    }

    fn on_loss(&mut self, _path: &Path) {
        let peak = self.window.size();
        // Equation 3.12, divided through by √α2.
        let weight = self.tuning.k.sqrt();
        let fair = self.share.map_or(peak / 2.0, |share| {
            (weight * peak + share.start.min(peak)) / (weight + 1.0)
        });
        // Equation 2.2.
        self.window.settle_at(fair * (1.0 - self.tuning.beta()));
        self.begin_epoch(fair);
        self.recovering = true;
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        if timeout == Timeout::Fresh {
            self.window.settle_at(self.window.size() / 2.0);
            self.begin_epoch(self.window.size());
        }
        self.window.collapse(Timeout::Repeated, 0.5);
    }

    fn on_restart(&mut self, _path: &Path, restart: Restart) {
        self.window.restart(restart);
    }

    /// Table 1: one window in a round trip, evenly and with no headroom.
    fn pacing_rate(&self, path: &Path) -> Rate {
        let rtt = self.rtts.map_or(path.smoothed_rtt, |rtts| {
            let micros = match (self.window.in_slow_start(), self.recovering) {
                (true, _) => rtts.current,
                (false, true) => rtts.short,
                (false, false) => rtts.long,
            };
            Duration::from_micros(micros as u64)
        });
        path.rate(self.window.size(), rtt)
    }

    /// Its spacing is the paper's, for every segment.
    fn sends_pairs(&self, _path: &Path) -> bool {
        false
    }

    fn internals(&self) -> Internals {
        Internals {
            fair_share: self.share.map(|share| share.fair),
            ..Internals::default()
        }
    }
}

impl Taimd {
    fn sample_rtt(&mut self, current: f64) {
        let rtts = self.rtts.get_or_insert(Rtts {
            current,
            short: current,
            long: current,
        });
        rtts.current = current;
        rtts.short += RTT_WEIGHT * (current - rtts.short);
        rtts.long += RTT_WEIGHT * (rtts.short - rtts.long);
    }

    /// Section 3.4, once in a round.
    fn converge_faster(&mut self) {
        let (Some(epoch), Some(share)) = (self.usual_epoch(), &mut self.share) else {
            return;
        };
        // Equation 3.13. The paper counts rounds, but only packets make it the window that Reno
        // would have.
        let length = if self.tuning.paper {
            epoch.rounds
        } else {
            epoch.packets
        };
        let target = (1.5 * length).sqrt();
        let (size, alpha1) = (self.window.size(), self.tuning.alpha1());
        let below = (share.fair - size).max(0.0) / alpha1;
        let above = (target - size.max(share.fair)) / self.tuning.alpha2();
        // Equation 3.14.
        if target >= share.fair && below + above > epoch.rounds && epoch.rounds > 1.0 {
            share.fair += alpha1;
            share.start += alpha1;
        }
    }

    fn usual_epoch(&self) -> Option<Epoch> {
        if self.tuning.paper {
            return self.average_epoch;
        }
        // An epoch that has outlasted the average counts before it ends, as in TFRC.
        let average = self.average_epoch.unwrap_or(self.epoch);
        let blended = (self.epoch.packets > average.packets).then(|| average.blend(self.epoch));
        blended.or(Some(average))
    }

    fn begin_epoch(&mut self, fair: f64) {
        let ended = std::mem::take(&mut self.epoch);
        // Slow start is no loss epoch.
        if self.share.is_some() {
            self.average_epoch = Some(self.average_epoch.map_or(ended, |it| it.blend(ended)));
        }
        self.share = Some(Share {
            fair,
            start: self.window.size(),
        });
    }
}

//! `auto`: fills the link and keeps its queue short, and is CUBIC when a rival wants the queue.
//!
//! Each rule has a file, and `docs/auto.md` has the reasoning:
//!
//! 1. [`startup`]: double until a queue stands.
//! 2. [`bandwidth`]: take the link's rate from the estimator while a queue stands, and probe for
//!    more while none does.
//! 3. [`queue`]: pace so that the queue comes to a target that suits the link.
//! 4. [`ceiling`]: stay near the rate that arrived when a policer last dropped our packets.
//! 5. [`drain`]: on a [`schedule`], take our packets out of the queue, to see whose it is.
//! 6. [`contention`]: while the queue is shared, keep CUBIC's window.

mod bandwidth;
mod ceiling;
mod contention;
mod drain;
mod lull;
mod queue;
mod schedule;
mod startup;
#[cfg(test)]
mod tests;
mod tuning;

use smoltcp::time::{Duration, Instant};

use super::{Controller, Timeout, Window};
use crate::path::{Ack, LossVerdict, Path, Reading, Restart};
use crate::units::{Rate, seconds};
use bandwidth::Bandwidth;
use contention::Contention;
use drain::{Drain, Finding, Owner};
use lull::Lull;
use queue::{Level, Queue};
use schedule::Schedule;
pub use tuning::Tuning;

/// A claim is based on this many times the present window at the most. A link that is fading fast
/// looks like a rival, and its best rate may lie far back.
const MOST_CLAIMED: f64 = 1.5;

#[derive(Debug, Clone, Copy)]
enum Stage {
    Startup,
    /// Emptying the queue that the doubling made.
    Overshoot(Drain),
    Cruise,
    Drain(Drain),
    Lull(Lull),
}

#[derive(Debug, Clone)]
pub struct Auto {
    window: Window,
    /// Outside the start.
    pace: Rate,
    stage: Stage,
    bandwidth: Bandwidth,
    queue: Queue,
    /// When a reading last found the queue long.
    long_at: Option<Instant>,
    schedule: Schedule,
    contention: Contention,
}

impl Controller for Auto {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        let path = &ack.path;
        let best = match self.stage {
            Stage::Startup => self.window.size(),
            _ => self.best_window(path, self.target(path)),
        };
        self.contention.on_ack(ack, best, self.window.size());
        if let Some(verdict) = ack.news.loss {
            self.on_loss_verdict(path, verdict);
        }
        if let Some(reading) = path.estimate.reading.filter(|_| ack.news.reading) {
            self.on_reading(ack, &reading);
        }
        if matches!(self.stage, Stage::Lull(lull) if lull.is_over(path.now)) {
            self.stage = Stage::Cruise;
            self.bandwidth.pause(path.now);
        }
        if let (Stage::Cruise, Some(reading)) = (self.stage, &path.estimate.reading)
            && self.schedule.is_due(path, self.contention.rivalry())
        {
            self.stage = Stage::Drain(Drain::new(path, reading, &self.queue));
        }
        match self.stage {
            Stage::Startup => self.start_up(ack),
            _ => self.steer(path, ack.segments),
        }
    }

    /// A loss lowers CUBIC's window alone. Whether it says more is for the estimator to judge.
    fn on_loss(&mut self, path: &Path) {
        self.contention.on_loss(path);
        // Without SACK a round trip reveals one loss, however many there were.
        if !path.sack {
            self.leave_startup(path, Stage::Cruise);
        }
        if self.contention.is_contended() && !matches!(self.stage, Stage::Startup) {
            self.steer(path, 0.0);
        }
    }

    fn on_mark(&mut self, path: &Path) {
        self.leave_startup(path, Stage::Cruise);
        self.bandwidth.on_mark();
        self.contention.on_loss(path);
        self.steer(path, 0.0);
    }

    /// The window grows back by slow start, and the readings meanwhile correct the rate.
    fn on_timeout(&mut self, timeout: Timeout) {
        self.contention.on_timeout(timeout);
        if !matches!(self.stage, Stage::Startup) {
            self.stage = Stage::Cruise;
        }
        self.window.start_at(1.0);
    }

    fn on_restart(&mut self, path: &Path, restart: Restart) {
        let before = self.window.size();
        match (restart, self.stage) {
            (Restart::Continue, Stage::Startup) => {}
            (Restart::Continue, _) => {
                self.stage = Stage::Cruise;
                self.steer(path, f64::INFINITY);
            }
            (Restart::Jump(window), Stage::Startup) => {
                self.bandwidth.follow(path.rate(window, path.min_rtt));
                self.window.start_at(window);
            }
            (Restart::Jump(window), _) => self.raise_to(path, path.rate(window, path.min_rtt)),
            (Restart::Retreat(window), _) => {
                self.bandwidth.follow(path.rate(window, path.min_rtt));
                self.stage = Stage::Cruise;
                self.steer(path, f64::INFINITY);
            }
            (Restart::Idle(_), _) => {
                self.window.restart(restart);
                self.contention.on_restart(path, restart);
                if self.window.size() < before {
                    self.bandwidth = Bandwidth::default();
                    self.enter_startup();
                }
            }
        }
    }

    fn resumes(&self) -> bool {
        true
    }

    fn pacing_rate(&self, path: &Path) -> Rate {
        let pace = match self.stage {
            Stage::Startup => startup::pace(path, self.window.size(), self.bandwidth.measured()),
            _ => self.pace,
        };
        // A slower flow would get no readings.
        pace.max(path.rate(Window::MIN, path.smoothed_rtt))
    }
}

impl Auto {
    pub fn new(tuning: Tuning) -> Self {
        let mut window = Window::default();
        window.start_at(Window::INITIAL);
        Self {
            window,
            pace: Rate::ZERO,
            stage: Stage::Startup,
            bandwidth: Bandwidth::default(),
            queue: Queue::new(tuning.queue),
            long_at: None,
            schedule: Schedule::default(),
            contention: Contention::new(tuning.floor, tuning.claim),
        }
    }

    pub fn measured_rate(&self) -> Rate {
        self.bandwidth.measured()
    }

    /// Keeps the queue empty for `length`. Says whether it does: not beside a rival, and not while a
    /// long queue shows that the link's rate is in doubt.
    pub fn begin_lull(&mut self, path: &Path, length: Duration) -> bool {
        let may = matches!(self.stage, Stage::Cruise)
            && !self.contention.is_contended()
            && !self.is_overflowing(path);
        if may {
            self.stage = Stage::Lull(Lull::new(path, length));
        }
        may
    }

    /// The window keeps its rate over an RTT that has changed by this `factor`.
    pub fn rescale(&mut self, factor: f64) {
        self.window
            .start_at((self.window.size() * factor).max(Window::MIN));
    }

    /// The losses that set a ceiling may have been those of another path.
    pub fn lift_ceiling(&mut self) {
        self.bandwidth.lift_ceiling();
    }

    /// The link has been seen to carry at least `rate`.
    pub fn raise_to(&mut self, path: &Path, rate: Rate) {
        self.bandwidth.raise(self.bandwidth.limit(rate));
        if matches!(self.stage, Stage::Startup) {
            let window = path.segments(rate, seconds(path.min_rtt));
            self.window.start_at(self.window.size().max(window));
        }
    }

    fn on_loss_verdict(&mut self, path: &Path, verdict: LossVerdict) {
        match (verdict, self.stage) {
            (LossVerdict::Overload(arrived), Stage::Startup) => {
                self.leave_startup(path, Stage::Cruise);
                self.bandwidth.on_overload(arrived, true);
            }
            // These losses are older than the lull, and what arrives during it is not all that could.
            (LossVerdict::Overload(_), Stage::Lull(_)) => {}
            // A long queue has overflowed, and the other rules are at work on it.
            (LossVerdict::Overload(_), _) if self.is_overflowing(path) => {}
            (LossVerdict::Overload(arrived), _) => self.bandwidth.on_overload(arrived, false),
            (LossVerdict::Random, _) => {
                if self.bandwidth.on_random_loss() {
                    self.enter_startup();
                }
            }
        }
    }

    /// A verdict can come a round trip after its losses, when a drain has emptied the queue.
    fn is_overflowing(&self, path: &Path) -> bool {
        let was_long = |at: Instant| path.now < at + path.smoothed_rtt;
        self.long_at.is_some_and(was_long)
            || self.queue.level(path, self.bandwidth.measured()) == Level::Long
    }

    fn on_reading(&mut self, ack: &Ack, reading: &Reading) {
        let (path, estimate) = (&ack.path, &ack.path.estimate);
        self.queue.on_reading(path);
        let level = self.queue.level(path, self.bandwidth.measured());
        if level == Level::Long {
            self.long_at = Some(path.now);
        }
        self.schedule
            .on_reading(path, self.queue.is_empty(path), level);
        if ack.news.longer_route {
            self.bandwidth.restore();
        }
        match &mut self.stage {
            Stage::Startup => {
                self.bandwidth.raise(estimate.rate);
            }
            Stage::Cruise => self.cruise(path, reading, level),
            Stage::Lull(_) => {}
            Stage::Overshoot(drain) | Stage::Drain(drain) => {
                if drain.precedes(reading) {
                    self.bandwidth.follow(estimate.rate);
                } else {
                    self.bandwidth.raise(estimate.rate);
                }
                if let Some(finding) = drain.on_reading(path, reading, &self.queue) {
                    self.end_drain(path, &finding);
                }
            }
        }
    }

    fn cruise(&mut self, path: &Path, reading: &Reading, level: Level) {
        self.bandwidth.on_reading(path, reading, level);
        if let Some(fair) = self.contention.fair_rate(path, level) {
            self.bandwidth.hold_to(fair);
        }
    }

    fn end_drain(&mut self, path: &Path, finding: &Finding) {
        let ended = std::mem::replace(&mut self.stage, Stage::Cruise);
        self.bandwidth.pause(path.now);
        let rate = self.bandwidth.measured();
        let owner = finding.owner(path, self.queue.tolerance(path, rate));
        if matches!(ended, Stage::Overshoot(_)) {
            if startup::was_false_alarm(path, finding) && !self.bandwidth.has_ceiling() {
                self.enter_startup();
            }
            return;
        }
        self.queue.tolerate(path, 0.0);
        match owner {
            Owner::Us => {
                self.contention.on_emptied();
                self.bandwidth.forget_best();
            }
            Owner::Unclear if self.contention.is_contended() => {}
            Owner::Unclear => self.queue.tolerate(path, finding.least),
            Owner::Shared(share) => {
                let best = self
                    .best_window(path, self.target(path))
                    .min(MOST_CLAIMED * self.window.size());
                if self.contention.on_shared(path, share, finding, best, rate) {
                    self.queue.discount(path, finding.least);
                    self.bandwidth.restore();
                }
            }
        }
    }

    fn start_up(&mut self, ack: &Ack) {
        let path = &ack.path;
        if ack.window_limited {
            self.window.start_at(self.window.size() + ack.segments);
        }
        let tolerance = self.queue.tolerance(path, self.bandwidth.measured());
        if let Some(reading) = path.estimate.reading
            && startup::is_over(ack, self.queue.standing(path), tolerance)
        {
            let drain = Drain::new(path, &reading, &self.queue);
            self.leave_startup(path, Stage::Overshoot(drain));
        }
    }

    fn enter_startup(&mut self) {
        self.stage = Stage::Startup;
        self.window.start_at(self.window.size());
    }

    fn leave_startup(&mut self, path: &Path, next: Stage) {
        if !matches!(self.stage, Stage::Startup) {
            return;
        }
        if self.bandwidth.measured() == Rate::ZERO {
            // The window has doubled since the packets that are being acknowledged were sent.
            let rate = path.rate(self.window.size() / 2.0, path.smoothed_rtt);
            self.bandwidth.raise(rate);
        }
        (self.stage, self.pace) = (next, self.bandwidth.measured());
    }

    /// Sets the pace and the window. The window rises by no more than the segments `acked`.
    fn steer(&mut self, path: &Path, acked: f64) {
        let (sending, target) = (self.bandwidth.sending(), self.target(path));
        let floor = self.contention.floor(self.best_window(path, target));
        self.pace = match &mut self.stage {
            Stage::Overshoot(drain) | Stage::Drain(drain) => {
                drain.pace(path, self.bandwidth.measured(), &self.queue)
            }
            Stage::Lull(lull) => lull.pace(path.now, self.bandwidth.measured()),
            Stage::Startup | Stage::Cruise => {
                let own = self.bandwidth.limit(self.queue.pace(path, sending, target));
                own.max(self.contention.pace(path, floor))
            }
        };
        let wanted = self.queue.window(path, sending, target).max(floor);
        self.window
            .settle_at(wanted.min(self.window.size() + acked));
    }

    /// Beside a rival our rate swings by its doing, and CUBIC's window is all the cover that we need.
    fn target(&self, path: &Path) -> f64 {
        let rate = self.bandwidth.measured();
        if self.contention.is_contended() {
            self.queue.tolerance(path, rate)
        } else {
            self.queue.target(path, rate)
        }
    }

    /// The segments in flight at the best rate, with a queue of `target` seconds.
    fn best_window(&self, path: &Path, target: f64) -> f64 {
        let rtt = seconds(path.estimate.base_rtt + path.estimate.bunching) + target;
        path.segments(self.bandwidth.best(), rtt)
    }
}

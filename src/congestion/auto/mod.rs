//! `auto`: CUBIC wherever the link may be shared, and a short queue where it is shown not to be.
//!
//! ```text
//!           a queue stands          a drain leaves a queue, or a loss is congestion
//! Startup -----------------> Alone --------------------------------------------> Competing
//!    |                         ^      the queue empties, or the losses are random    |  ^
//!    |                         +-----------------------------------------------------+  |
//!    +------------------------------- an overload --------------------------------------+
//! ```
//!
//! Alone, the flow takes the link's rate from the estimator ([`bandwidth`]) and paces for a small
//! [`queue`]. On a [`schedule`] it runs a [`drain`], to see whose the queue is. A buffer that is too
//! small for that shows a rival only by its losses. `docs/algorithms.md` has the reasoning.

mod bandwidth;
mod claim;
mod competing;
mod drain;
mod losses;
mod newcomer;
mod queue;
mod schedule;
mod startup;
#[cfg(test)]
#[path = "../../../tests/unit/congestion/auto.rs"]
mod tests;

use smart_default::SmartDefault;

use super::loss_test::LossTest;
use super::{Controller, Timeout, Window, constants};
use crate::path::{Ack, LossVerdict, Path, Reading, Restart};
use crate::units::{Duration, Rate, seconds};
use bandwidth::{Bandwidth, Level};
use claim::Claim;
use competing::{HostWindow, Rival};
use drain::{Drain, Owner};
use newcomer::NewcomerTest;
use queue::{Depth, Finding, Queue};
use schedule::Schedule;

/// Two queues or windows that differ by less than this share count as the same.
const NEGLIGIBLE: f64 = 0.1;
/// A newcomer's slow start goes on to about this many times what it had when a drain found it
/// (RFC 9406: five rounds of a quarter each), so a flow that was there first claims as much more.
const NEWCOMER_GROWTH: f64 = 3.0;

constants! {
    /// The queue that a flow of 100 Mbit/s aims for on a smooth link.
    queue: Duration = Duration::from_millis(2);
    /// The share of its best rate that a flow holds until a drain has shown whose the queue is.
    floor: f64 = 0.5, within 0.1..=0.9;
    /// The window with which a flow that came first meets a rival, in round trips at its best rate.
    claim: f64 = 1.8, within 0.1..=2.0;
}

impl Tuning {
    pub fn controller(&self) -> Box<dyn Controller> {
        Box::new(Auto::new(*self))
    }

    pub fn with_half_the_queue(self) -> Self {
        Self {
            queue: self.queue / 2,
            ..self
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mode {
    Startup,
    Alone,
    Competing(Rival),
}

#[derive(Debug, Clone, SmartDefault)]
pub struct Auto {
    tuning: Tuning,
    #[default(Mode::Startup)]
    mode: Mode,
    #[default(Window::starting_at(Window::INITIAL))]
    window: Window,
    /// Outside the start.
    pace: Rate,
    host: HostWindow,
    losses: LossTest,
    bandwidth: Bandwidth,
    queue: Queue,
    schedule: Schedule,
    newcomers: NewcomerTest,
    drain: Option<Drain>,
    /// It has had the link to itself, so a host in its place would hold most of the buffer.
    came_first: bool,
    claim: Option<Claim>,
}

impl Controller for Auto {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        let path = &ack.path;
        let most = match self.mode {
            Mode::Alone => self.most_for_a_host(path),
            _ => self.window.size() + ack.segments,
        };
        match self.is_overshooting() {
            true => self.host.on_ack_unslowed(ack, most),
            false => self.host.on_ack(ack, most),
        }
        if let Some(claim) = &mut self.claim {
            claim.on_ack(ack);
        }
        match ack.changes.loss {
            Some(LossVerdict::Overload(arrived)) => self.on_overload(path, arrived),
            Some(LossVerdict::Random) => self.on_random_loss(),
            None => {}
        }
        if let Some(reading) = path.estimate.reading.filter(|_| ack.changes.reading) {
            self.on_reading(ack, &reading);
        }
        match self.mode {
            Mode::Startup => self.start_up(ack),
            _ => self.steer(path, ack.segments),
        }
    }

    fn on_loss(&mut self, path: &Path) {
        self.answer_loss(path);
    }

    fn on_mark(&mut self, path: &Path) {
        self.back_off(path);
    }

    /// The window grows back by slow start, and the readings meanwhile correct the rate.
    fn on_timeout(&mut self, timeout: Timeout) {
        self.host.on_timeout(timeout);
        self.drain = None;
        self.window = Window::starting_at(1.0);
    }

    fn on_restart(&mut self, path: &Path, restart: Restart) {
        let before = self.window.size();
        // A pause has emptied the queue, which is all that a drain was for.
        self.drain
            .take_if(|_| !matches!(restart, Restart::Scale(_)));
        self.host.on_restart(path, restart);
        self.window.restart(restart);
        match restart {
            Restart::Jump(window) => self.bandwidth.follow(path.rate(window, path.min_rtt)),
            Restart::Retreat(window) => {
                self.bandwidth.follow(path.rate(window, path.min_rtt));
                self.mode = Mode::Alone;
            }
            Restart::Idle(_) if self.window.size() < before => {
                self.bandwidth = Bandwidth::default();
                self.enter_startup();
            }
            Restart::Idle(_) | Restart::Continue | Restart::Scale(_) => {}
        }
        if self.mode != Mode::Startup && !matches!(restart, Restart::Idle(_)) {
            self.steer(path, f64::INFINITY);
        }
    }

    fn resumes(&self) -> bool {
        true
    }

    fn pacing_rate(&self, path: &Path) -> Rate {
        let pace = match self.mode {
            Mode::Startup => startup::pace(path, self.window.size(), self.bandwidth.measured()),
            _ => self.pace,
        };
        // A slower flow would get no readings.
        pace.max(path.rate(Window::MIN, path.smoothed_rtt))
    }

    fn sends_pairs(&self, path: &Path) -> bool {
        self.is_competing() || self.window.is_queued(path)
    }

    fn is_contested(&self) -> bool {
        self.is_competing()
    }
}

impl Auto {
    fn new(tuning: Tuning) -> Self {
        Self {
            tuning,
            queue: Queue::new(tuning.queue),
            ..Self::default()
        }
    }

    fn on_reading(&mut self, ack: &Ack, reading: &Reading) {
        let (path, rate) = (&ack.path, ack.path.estimate.rate);
        self.queue.on_reading(path);
        let (level, is_empty) = (self.level(path), self.queue.is_empty(path));
        self.schedule.on_reading(path, is_empty, level);
        if ack.changes.longer_route && self.mode == Mode::Alone {
            self.regain_link();
        }
        let noise = self.queue.least_target(path, self.bandwidth.best());
        if self.mode == Mode::Alone && self.newcomers.on_reading(path, reading, noise) {
            self.drain = None;
            self.meet_rival(path);
        }
        match (&mut self.drain, self.mode) {
            (Some(drain), _) => {
                match drain.precedes(reading) {
                    true => self.bandwidth.follow(rate),
                    false => self.bandwidth.raise(rate),
                }
                if let Some(finding) = drain.on_reading(path, reading, &self.queue) {
                    self.end_drain(path, &finding);
                }
            }
            (None, Mode::Startup) => self.bandwidth.raise(rate),
            (None, _) => {
                self.bandwidth.on_reading(path, reading, level);
                self.review_rival(path, is_empty);
                self.consider_drain(path, reading, level);
            }
        }
    }

    fn review_rival(&mut self, path: &Path, is_empty: bool) {
        // No CUBIC backs off so far as to empty a bloated buffer, and a deep one would have shown a
        // rival to some drain.
        let is_unshown = self.mode == Mode::Competing(Rival::Suspected)
            && !path.estimate.is_testing_loss
            && !self.host.has_just_backed_off(path);
        let depth = self.depth(path);
        if is_empty && (depth == Depth::Bloated || (depth == Depth::Deep && is_unshown)) {
            self.mode = Mode::Alone;
        }
        if !self.is_competing() {
            self.claim = None;
        }
        // In a smaller buffer the next overflow ends the growth soon enough.
        if self.claim.is_some_and(|it| it.is_met())
            && depth == Depth::Bloated
            && self.is_catching_up()
        {
            self.host.move_to(self.window.size());
        }
    }

    fn consider_drain(&mut self, path: &Path, reading: &Reading, level: Level) {
        let rate = path.rate(self.window.size(), path.smoothed_rtt);
        let is_displaced = rate < self.bandwidth.best() * (1.0 - NEGLIGIBLE);
        let was_steady = self.newcomers.was_steady();
        let period = self
            .schedule
            .period(path, self.mode, was_steady, is_displaced);
        if !self.is_catching_up() && self.schedule.is_due(path, period, self.mode, level) {
            self.drain = Some(Drain::new(path, reading, &self.queue, false));
        }
    }

    fn end_drain(&mut self, path: &Path, finding: &Finding) {
        let was_overshooting = self.is_overshooting();
        self.drain = None;
        self.bandwidth.pause(path.now);
        let owner = finding.owner(path, self.queue.tolerance(path, self.bandwidth.measured()));
        self.queue.tolerate(path, 0.0);
        match (owner, self.mode) {
            (Owner::Us | Owner::Unclear, Mode::Alone)
                if was_overshooting && startup::was_false_alarm(path, finding) =>
            {
                self.enter_startup();
            }
            // The rival may have backed off just then, so the next drain must agree.
            (Owner::Us, Mode::Competing(Rival::Confirmed(_))) => {
                self.mode = Mode::Competing(Rival::Suspected)
            }
            (Owner::Us, _) => {
                self.came_first = was_overshooting || self.mode == Mode::Alone;
                self.mode = Mode::Alone;
                self.bandwidth.forget_best();
            }
            (Owner::Unclear, Mode::Competing(_)) => {}
            (Owner::Unclear, _) => self.queue.tolerate(path, finding.least),
            (Owner::Shared, _) if self.queue.discount_if_level(path, finding) => self.regain_link(),
            (Owner::Shared, Mode::Competing(rival)) => {
                self.mode = Mode::Competing(rival.seen_again())
            }
            (Owner::Shared, _) => self.meet_rival(path),
        }
    }

    fn meet_rival(&mut self, path: &Path) {
        self.claim = self.came_first.then(|| Claim::new(self.bandwidth.best()));
        let window = match self.came_first {
            true => self.most_for_a_host(path) * NEWCOMER_GROWTH,
            false => self.host.size(),
        };
        let flight = f64::from(path.flight.in_flight) / f64::from(path.mss);
        self.host.move_to(window.max(flight / 2.0));
        self.mode = Mode::Competing(Rival::Seen);
    }

    fn start_up(&mut self, ack: &Ack) {
        let path = &ack.path;
        if ack.window_limited {
            self.window = Window::starting_at(self.window.size() + ack.segments);
        }
        let tolerance = self.queue.tolerance(path, self.bandwidth.measured());
        if let Some(reading) = path.estimate.reading
            && startup::is_over(ack, self.queue.standing(path), tolerance)
        {
            self.leave_startup(path);
            self.drain = Some(Drain::new(path, &reading, &self.queue, true));
        }
    }

    fn enter_startup(&mut self) {
        (self.mode, self.drain) = (Mode::Startup, None);
        self.window = Window::starting_at(self.window.size());
    }

    fn leave_startup(&mut self, path: &Path) {
        if self.bandwidth.measured() == Rate::ZERO {
            // The window has doubled since the packets that are being acknowledged were sent.
            let rate = path.rate(self.window.size() / 2.0, path.smoothed_rtt);
            self.bandwidth.raise(rate);
        }
        (self.mode, self.pace) = (Mode::Alone, self.bandwidth.measured());
    }

    /// What the flow gave way to was no rival.
    fn regain_link(&mut self) {
        self.mode = Mode::Alone;
        self.bandwidth.restore();
    }

    /// Sets the pace and the window. The window rises by no more than the segments `acked`.
    fn steer(&mut self, path: &Path, acked: f64) {
        let (floor, host) = (self.tuning.floor, self.host.size());
        let (pace, window) = match self.mode {
            Mode::Competing(_) => (self.host.pace(path, self.window.size()), host),
            _ => self.queue.steer(path, &self.bandwidth, floor, host),
        };
        self.pace = match &mut self.drain {
            Some(drain) => drain.pace(path, self.bandwidth.measured(), &self.queue),
            None => pace,
        };
        self.window
            .settle_at(window.min(self.window.size() + acked));
    }

    /// The most that a host is taken to have had in flight.
    fn most_for_a_host(&self, path: &Path) -> f64 {
        self.tuning.claim * path.segments(self.bandwidth.best(), seconds(path.smoothed_rtt))
    }

    fn is_competing(&self) -> bool {
        matches!(self.mode, Mode::Competing(_))
    }

    /// The window is still doubling toward the one that it is to compete with.
    fn is_catching_up(&self) -> bool {
        self.is_competing() && self.window.size() < self.host.size() * (1.0 - NEGLIGIBLE)
    }

    fn is_overshooting(&self) -> bool {
        self.drain.is_some_and(|drain| drain.follows_startup)
    }

    fn level(&self, path: &Path) -> Level {
        self.queue.level(path, self.bandwidth.measured())
    }

    fn depth(&self, path: &Path) -> Depth {
        self.queue.depth(path, self.bandwidth.measured())
    }
}

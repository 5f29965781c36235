//! `auto`: fills the link and keeps its queue short, and is Reno when a rival wants the queue.
//!
//! The window follows the queueing delay and takes no notice of random loss. Beneath it lies a
//! floor that behaves as Reno does. A regular drain shows whether the queue is ours, and only while
//! it is not may the floor push the window up. `docs/auto.md` has the reasoning.

mod cruise;
mod delay;
mod drain;
mod losses;
mod siblings;
mod start;

use std::sync::Arc;

use smoltcp::time::Duration;

use super::constants::{Constants, Field};
use super::{Ack, Controller, Internals, Path, Remote, Timeout, Window};
use crate::units::{Rate, seconds};
use delay::Delay;
use drain::{Drain, Finding, Standing};
use losses::Losses;
use siblings::Siblings;

/// The rate at which the target is `Tuning::queue`.
const REFERENCE_RATE: Rate = Rate::from_mbit(100);
/// A smooth doubling in each round trip takes 2 ln 2 windows in a round trip.
const STARTUP_PACE: f64 = 1.5;
const PACE: f64 = 1.1;
/// Fewer segments leave the flow waiting on delayed ACKs.
const LEAST_WINDOW: f64 = 4.0;
/// In segments. On a slow path, sending them and waiting for a delayed ACK looks like this much queue.
const LEAST_QUEUE: f64 = 3.0;
/// What is left of the window after a mark, or after losses of our own making.
const BACK_OFF: f64 = 0.85;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tuning {
    /// The queue that a flow of 100 Mbit/s aims for. It falls with the square root of the rate, so
    /// flows that see the same queue settle at the same rate.
    queue: Duration,
    /// The share of the window that is held when a rival begins to push.
    floor: f64,
    /// The floor against a rival that starts with us, in windows at the end of our start.
    claim: f64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            queue: Duration::from_micros(900),
            floor: 0.7,
            claim: 1.3,
        }
    }
}

impl Constants for Tuning {
    fn controller(&self) -> Box<dyn Controller> {
        let mut window = Window::default();
        window.start_at(Window::INITIAL);
        Box::new(Auto {
            tuning: *self,
            window,
            stage: Stage::Startup {
                until: f64::INFINITY,
            },
            wanted: Window::INITIAL,
            earlier: Window::INITIAL,
            step: 1.0,
            cliff: 0.0,
            reno: Window::INITIAL,
            reno_doubles: true,
            grace: 0,
            standing: Standing::Ours,
            epoch: 0,
            round: Round::default(),
            delay: Delay::default(),
            losses: Losses::default(),
            siblings: None,
        })
    }

    fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![
            ("queue", Field::Time(&mut self.queue)),
            ("floor", Field::Number(&mut self.floor, 0.1..=0.9)),
            ("claim", Field::Number(&mut self.claim, 0.1..=2.0)),
        ]
    }
}

#[derive(Debug, Clone, Copy)]
enum Stage {
    /// Doubling, until the queue grows or the window reaches `until`.
    Startup {
        until: f64,
    },
    /// Emptying the queue that the doubling made, and measuring the link meanwhile.
    Overshoot {
        drain: Drain,
        fastest: Rate,
    },
    Cruise,
    Drain(Drain),
}

#[derive(Debug, Clone, Copy, Default)]
struct Round {
    window_limited: bool,
    /// It overlaps a drain.
    disturbed: bool,
    fastest: Rate,
}

#[derive(Debug, Clone)]
struct Auto {
    tuning: Tuning,
    window: Window,
    stage: Stage,
    /// The window, but for drains.
    wanted: f64,
    /// The window of the round before, which the RTT now being measured belongs to.
    earlier: f64,
    step: f64,
    /// The window at the last loss of our own making.
    cliff: f64,
    /// The floor.
    reno: f64,
    /// Reno would still be in slow start.
    reno_doubles: bool,
    /// Rounds in which a rival's slow start may yet overflow the buffer.
    grace: u8,
    standing: Standing,
    epoch: u64,
    round: Round,
    delay: Delay,
    losses: Losses,
    siblings: Option<Siblings>,
}

impl Controller for Auto {
    fn window(&self) -> &Window {
        &self.window
    }

    fn window_mut(&mut self) -> &mut Window {
        &mut self.window
    }

    fn recall(&mut self, path: &Path, remote: &mut dyn FnMut() -> Arc<Remote>) {
        if let Some((siblings, window)) = Siblings::join(remote(), path) {
            self.siblings = Some(siblings);
            self.wanted = self.wanted.max(window.unwrap_or(0.0));
            self.apply();
        }
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.measure(ack);
        self.grow_floor(ack);
        let rtt = self.delay.rtt(&ack.path);
        match &mut self.stage {
            Stage::Startup { until } => {
                let until = *until;
                self.start_up(ack, until);
            }
            Stage::Overshoot { drain, fastest } => {
                *fastest = self.round.fastest.max(*fastest);
                let fastest = *fastest;
                match drain.on_ack(ack, rtt) {
                    Some(finding) => self.end_overshoot(finding),
                    None => self.wanted = self.wanted.max(self.fill(&ack.path, fastest)),
                }
            }
            Stage::Drain(drain) => {
                if let Some(finding) = drain.on_ack(ack, rtt) {
                    self.end_drain(&ack.path, finding);
                }
            }
            Stage::Cruise => self.mind_epoch(ack),
        }
        if ack.starts_round {
            self.end_round(ack);
        }
        self.apply();
    }

    fn on_loss(&mut self, path: &Path) {
        if self.grace > 0 {
            return;
        }
        let on_floor = self.is_on_floor();
        let queued = self.delay.queue(path) > self.excess(path);
        let cruising = matches!(self.stage, Stage::Cruise | Stage::Drain(_));
        let overflow = cruising
            && self.delay.is_brimful(path)
            && self.delay.depth(path) > self.packet_time(path);
        if queued || overflow || self.reno_doubles {
            self.lower_floor();
        }
        if overflow {
            self.cliff = self.wanted;
        }
        if overflow && queued && !self.is_contended() {
            self.standing = Standing::Shared;
        }
        if (queued || overflow) && on_floor && self.is_contended() {
            self.retreat(self.reno);
        } else if overflow {
            self.retreat(self.wanted * BACK_OFF);
        }
        self.apply();
    }

    fn on_mark(&mut self, _path: &Path) {
        let kept = if self.is_contended() { 0.5 } else { BACK_OFF };
        self.lower_floor();
        self.retreat(self.wanted * kept);
        if matches!(self.stage, Stage::Startup { .. }) {
            self.stage = Stage::Cruise;
        }
        self.apply();
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.grace = 0;
        if timeout == Timeout::Fresh || !matches!(self.stage, Stage::Startup { .. }) {
            self.lower_floor();
            self.stage = Stage::Startup {
                until: (self.wanted / 2.0).max(LEAST_WINDOW),
            };
        }
        self.wanted = 1.0;
        self.apply();
    }

    fn on_idle(&mut self, timeouts: u32) {
        self.window.decay(timeouts);
        if self.window.size() < self.wanted {
            self.wanted = self.window.size();
            self.reno = self.reno.min(self.wanted);
            (self.stage, self.standing) = (
                Stage::Startup {
                    until: f64::INFINITY,
                },
                Standing::Ours,
            );
            self.apply();
        }
    }

    fn pacing_rate(&self, path: &Path) -> Rate {
        let gain = if matches!(self.stage, Stage::Startup { .. }) {
            STARTUP_PACE
        } else {
            PACE
        };
        let rtt = Duration::from_micros((self.delay.rtt(path) * 1e6) as u64);
        // In a drain the window alone holds back, or more would be shed than the verdict reckons with.
        path.rate(gain * self.wanted, rtt)
    }

    fn internals(&self) -> Internals {
        Internals {
            increase: self.is_contended().then(|| self.standing.factors().0),
            ..Internals::default()
        }
    }
}

impl Auto {
    fn measure(&mut self, ack: &Ack) {
        if let Some(rtt) = ack.rtt {
            self.delay.sample(&ack.path, rtt);
        }
        if let Some(sample) = ack.rate {
            self.round.fastest = self.round.fastest.max(sample.rate);
        }
        self.round.window_limited |= ack.window_limited;
        self.round.disturbed |= matches!(self.stage, Stage::Drain(_) | Stage::Overshoot { .. });
    }

    fn grow_floor(&mut self, ack: &Ack) {
        if !ack.window_limited || matches!(self.stage, Stage::Overshoot { .. }) {
            return;
        }
        let share = ack.segments / self.wanted;
        if matches!(self.stage, Stage::Startup { .. }) && self.reno_doubles {
            self.reno += share * self.reno;
        } else if self.is_contended() {
            let (increase, _) = self.standing.factors();
            self.reno += if ack.recovering {
                0.0
            } else {
                increase * share
            };
            if !matches!(self.stage, Stage::Startup { .. }) {
                self.wanted = self.wanted.max(self.reno);
            }
        }
    }

    fn resume(&mut self, finding: Finding) {
        self.delay.note_floor(finding.least);
        (self.stage, self.earlier) = (Stage::Cruise, self.wanted);
    }

    fn is_contended(&self) -> bool {
        self.standing != Standing::Ours
    }

    fn end_round(&mut self, ack: &Ack) {
        let (path, round) = (&ack.path, std::mem::take(&mut self.round));
        self.delay.end_round(path, round.disturbed);
        let overload = self.losses.end_round(ack.totals);
        if let Some(siblings) = &self.siblings {
            let settled =
                matches!(self.stage, Stage::Cruise) && round.window_limited && !round.disturbed;
            siblings.remember(path, round.fastest, settled || overload.is_some());
        }
        if self.grace > 0 && matches!(self.stage, Stage::Cruise) {
            self.grace -= 1;
            self.claim(path);
        }
        let overload = overload.filter(|_| self.grace == 0 || !self.is_contended());
        match (self.stage, overload) {
            (Stage::Startup { .. }, Some(_)) => {
                self.round.fastest = round.fastest;
                self.begin_overshoot(ack);
            }
            (Stage::Startup { .. }, None) => {
                self.round.fastest = round.fastest;
                self.delay.accept_plateau(path);
            }
            (Stage::Overshoot { .. }, _) => {}
            (_, Some(lost)) => {
                self.cliff = self.wanted;
                self.retreat(self.wanted * (1.0 - lost).clamp(0.5, BACK_OFF));
            }
            (Stage::Cruise, None) if !round.disturbed => {
                // A recovery can hold the flight far below the window, which then proves nothing.
                let used = round.fastest.bytes_in(path.smoothed_rtt) as f64 / f64::from(path.mss);
                self.cruise(
                    path,
                    round.window_limited && 2.0 * used + LEAST_WINDOW > self.wanted,
                );
            }
            _ => {}
        }
    }

    fn retreat(&mut self, window: f64) {
        self.wanted = window.max(Window::MIN).min(self.wanted);
        self.reno = self.reno.min(self.wanted);
        (self.earlier, self.step) = (self.wanted, 1.0);
        // The RTT still shows the window before.
        self.round.disturbed = true;
    }

    fn lower_floor(&mut self) {
        let (_, kept) = self.standing.factors();
        self.reno = (self.reno * kept).max(Window::MIN);
        self.reno_doubles = false;
    }

    fn is_on_floor(&self) -> bool {
        self.reno >= 0.95 * self.wanted
    }

    /// The queue to aim for, in seconds.
    fn target(&self, path: &Path) -> f64 {
        let rate = self.wanted * f64::from(path.mss) * 8.0 / self.delay.rtt(path).max(1e-6);
        let scale = (REFERENCE_RATE.bits_per_second() as f64 / rate).sqrt();
        let target = (seconds(self.tuning.queue) * scale).max(LEAST_QUEUE * self.packet_time(path));
        // In a small buffer there must be room left to see a rival push.
        let fitting = match self.stage {
            Stage::Startup { .. } => target,
            _ => (self.delay.depth(path) / 3.0).clamp(target / 2.0, target),
        };
        fitting + self.delay.noise()
    }

    /// A queue longer than this is not the one that we aim for.
    fn excess(&self, path: &Path) -> f64 {
        let target = self.target(path);
        (2.0 * target).min(target + self.delay.base(path) / 2.0)
    }

    /// The seconds between our segments.
    fn packet_time(&self, path: &Path) -> f64 {
        self.delay.rtt(path) / self.wanted
    }

    /// The window that carries `rate` with an empty queue.
    fn fill(&self, path: &Path, rate: Rate) -> f64 {
        rate.bits_per_second() as f64 / 8.0 * self.delay.base(path) / f64::from(path.mss)
    }

    fn apply(&mut self) {
        match &self.stage {
            Stage::Startup { .. } => self.window.start_at(self.wanted),
            Stage::Cruise => self.window.settle_at(self.wanted),
            Stage::Overshoot { drain, .. } | Stage::Drain(drain) => {
                self.window.settle_at(self.wanted.min(drain.limit()))
            }
        }
    }
}

//! Drives controllers with events alone, with no sender and no path.

mod bbr;
mod equations;
mod invariants;
mod paper;

use smoltcp::time::{Duration, Instant};

use super::{Algorithm, Controller};
use crate::path::{Ack, Changes, Flight, Path, RateSample, Restart};

struct Driver {
    controller: Box<dyn Controller>,
    path: Path,
    algorithm: Algorithm,
}

impl Driver {
    fn new(name: &str, constants: &[(&str, &str)]) -> Self {
        let mut algorithm: Algorithm = name.parse().unwrap();
        for (key, value) in constants {
            algorithm.set(key, value).unwrap();
        }
        Self::of(algorithm)
    }

    fn of(algorithm: Algorithm) -> Self {
        let rtt = Duration::from_millis(100);
        Self {
            controller: algorithm.controller(),
            algorithm,
            path: Path::unmeasured(rtt, 1000),
        }
    }

    /// In congestion avoidance, at this window.
    fn at(mut self, window: f64) -> Self {
        self.restart(Restart::Retreat(window));
        self
    }

    /// The others take their window from a model of the path, and not from each ACK and loss.
    fn follows_loss(&self) -> bool {
        !matches!(self.algorithm, Algorithm::Auto(_) | Algorithm::Bbr(_))
    }

    /// From now on every packet waits this long.
    fn queue(&mut self, queue: Duration) {
        self.path.smoothed_rtt = self.path.min_rtt + queue;
        self.path.estimate.queue = queue;
    }

    fn window(&self) -> f64 {
        self.controller.window().size()
    }

    fn increase(&self) -> f64 {
        self.controller.internals().increase.unwrap()
    }

    /// An ACK for one segment of a flow that uses its window.
    fn ack(&self) -> Ack {
        let rate = self.path.rate(self.window(), self.path.smoothed_rtt);
        let rtt = self.path.smoothed_rtt.min(self.path.now - Instant::ZERO);
        Ack {
            path: self.path,
            sent: Flight {
                at: self.path.now - rtt,
                app_limited: false,
                ..self.path.flight
            },
            changes: Changes::default(),
            segments: 1.0,
            rtt: Some(self.path.smoothed_rtt),
            rate: Some(RateSample {
                rate,
                app_limited: false,
            }),
            starts_round: false,
            window_limited: true,
            recovering: false,
            marked: false,
            totals: super::Totals::default(),
        }
    }

    fn rounds(&mut self, count: u32) {
        self.rounds_with(count, |_| {});
    }

    /// In each round trip, an ACK for every segment of the window that it began with.
    fn rounds_with(&mut self, count: u32, edit: impl Fn(&mut Ack)) {
        for _ in 0..count {
            let window = self.window();
            let acks = window.ceil() as u32;
            for index in 0..acks {
                self.path.now += self.path.smoothed_rtt / acks;
                let mut ack = Ack {
                    segments: window / f64::from(acks),
                    starts_round: index == 0,
                    ..self.ack()
                };
                edit(&mut ack);
                self.controller.on_ack(&ack);
            }
        }
    }

    /// One ACK that brings news from the estimator.
    fn hear(&mut self, tell: impl FnOnce(&mut Changes)) {
        let mut ack = self.ack();
        tell(&mut ack.changes);
        self.controller.on_ack(&ack);
    }

    fn restart(&mut self, restart: Restart) {
        self.controller.on_restart(&self.path, restart);
    }

    fn lose(&mut self) {
        self.controller.on_loss(&self.path);
    }
}

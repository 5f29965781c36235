//! How `auto` starts: doubling, draining the overshoot, and holding its ground afterwards.

use super::drain::{Drain, Finding, Standing};
use super::{Auto, LEAST_WINDOW, Stage};
use crate::congestion::{Ack, Path};

/// A rival that started with us goes on doubling until it overflows the buffer. For this many
/// rounds we hold our ground against it, where Reno would have doubled along and been halved.
const GRACE: u8 = 8;

impl Auto {
    pub(super) fn start_up(&mut self, ack: &Ack, until: f64) {
        let path = &ack.path;
        if ack.window_limited {
            self.wanted += ack.segments;
        }
        if self.wanted >= until {
            (self.stage, self.earlier) = (Stage::Cruise, self.wanted);
        } else if until.is_infinite()
            && self.round.window_limited
            && self.delay.queue(path) > self.excess(path)
        {
            self.begin_overshoot(ack);
        }
    }

    pub(super) fn begin_overshoot(&mut self, ack: &Ack) {
        let fastest = self.round.fastest;
        self.wanted = self
            .fill(&ack.path, fastest)
            .clamp(LEAST_WINDOW, self.wanted.max(LEAST_WINDOW));
        self.grace = if self.reno_doubles { GRACE } else { 0 };
        self.reno_doubles = false;
        self.losses.settle();
        let drain = Drain::new(ack.path.now, self.wanted, self.delay.rtt(&ack.path));
        self.stage = Stage::Overshoot { drain, fastest };
    }

    pub(super) fn end_overshoot(&mut self, finding: Finding) {
        self.delay.forget_floors();
        self.resume(finding);
        self.reno = self.reno.min(self.tuning.floor * self.wanted);
        self.step = (self.wanted / 32.0).max(1.0);
    }

    /// We have stopped growing and drained, so a long queue now is a rival's.
    pub(super) fn claim(&mut self, path: &Path) {
        let long = self.excess(path).max(self.delay.base(path) / 8.0);
        if !self.is_contended() && self.delay.queue(path) > long {
            self.standing = Standing::Behind;
            self.reno = self.tuning.claim * self.wanted;
        }
    }
}

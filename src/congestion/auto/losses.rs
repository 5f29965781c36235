//! How `auto` answers losses: it ignores the random ones, and backs off from the rest as CUBIC does.

use super::bandwidth::Level;
use super::competing::Rival;
use super::queue::Depth;
use super::{Auto, Mode};
use crate::congestion::loss_test::LossTest;
use crate::path::Path;
use crate::units::{Rate, seconds};

impl Auto {
    pub(super) fn answer_loss(&mut self, path: &Path) {
        let (depth, is_full) = (self.depth(path), path.estimate.is_buffer_full);
        let is_overflow = is_full && depth < Depth::Deep && !self.is_overshooting();
        if is_overflow && self.mode != Mode::Startup {
            self.losses.on_congestion(self.window.size());
        }
        let short = match self.losses.is_random() {
            true => Level::Full,
            false => Level::Low,
        };
        let is_lone = !is_full && self.level(path) <= short;
        match self.mode {
            // The estimator is finding out whether the losses that ended the start are random.
            Mode::Competing(_)
                if path.estimate.is_testing_loss && self.bandwidth.was_starting() => {}
            Mode::Competing(_) if is_lone => self.on_lone_loss(path, depth),
            Mode::Competing(Rival::Seen) if is_full => {
                self.mode = Mode::Competing(Rival::Seen.seen_again());
                self.back_off(path);
            }
            Mode::Competing(_) => self.back_off(path),
            // Without SACK a round trip reveals one loss, however many there were.
            Mode::Startup if !path.sack => self.back_off(path),
            Mode::Alone if is_overflow && !self.losses.is_random() => self.back_off(path),
            Mode::Startup | Mode::Alone => self.host.on_ignored_loss(path),
        }
    }

    /// A deep buffer drops nothing while it is empty. Elsewhere it takes a test to tell.
    fn on_lone_loss(&mut self, path: &Path, depth: Depth) {
        if let Some(window) = self.losses.on_lone_loss(self.window.size()) {
            self.host.move_to(window);
        }
        match (depth, self.losses.is_random()) {
            (Depth::Deep | Depth::Bloated, _) if path.estimate.is_testing_loss => {
                self.back_off(path)
            }
            (Depth::Deep | Depth::Bloated, _) | (Depth::Shallow, true) => self.regain_link(),
            (Depth::Unseen, true) => {}
            (_, false) => self.back_off(path),
        }
    }

    pub(super) fn on_overload(&mut self, path: &Path, arrived: Rate) {
        let is_starting = self.mode == Mode::Startup;
        // A long queue has overflowed, and a drain will tell whose it is.
        if !is_starting && self.depth(path) >= Depth::Deep && self.schedule.was_long(path) {
            return;
        }
        self.bandwidth
            .on_overload(arrived, is_starting || self.is_overshooting());
        if is_starting || (self.depth(path) >= Depth::Deep && !self.is_overshooting()) {
            // The flow has gone far beyond the link's rate, or the queue has been misread.
            self.bandwidth.restore();
        }
        if !self.is_competing() || !self.host.has_just_backed_off(path) {
            self.back_off(path);
        }
        self.losses.on_congestion(self.host.peak());
    }

    pub(super) fn on_random_loss(&mut self) {
        if self.bandwidth.resume_start() {
            self.losses = LossTest::trusting();
            self.enter_startup();
        }
    }

    /// Answers congestion as CUBIC does, and competes from then on.
    pub(super) fn back_off(&mut self, path: &Path) {
        // A latecomer that is still catching up with the host's window backs off from that.
        let most = match self.mode {
            Mode::Competing(Rival::Seen | Rival::Confirmed(_)) if !self.came_first => {
                self.host.size()
            }
            _ => self.window.size(),
        };
        let rival = match self.mode {
            Mode::Competing(rival) => rival,
            _ => {
                self.leave_startup(path);
                let fitting = path.segments(self.bandwidth.measured(), seconds(path.smoothed_rtt));
                self.host.move_to(fitting);
                (self.mode, self.claim) = (Mode::Competing(Rival::Suspected), None);
                Rival::Suspected
            }
        };
        let is_deep = self.depth(path) >= Depth::Deep;
        let claim = self.claim.as_mut().filter(|_| is_deep);
        match claim.and_then(|it| it.on_overflow(path)) {
            Some(window) => self.host.move_to(window),
            None => {
                self.claim = None;
                self.host.back_off(path, most, rival);
            }
        }
        self.steer(path, 0.0);
    }
}

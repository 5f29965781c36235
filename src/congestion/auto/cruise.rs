//! What `auto` does in each round trip and each epoch once it has started.

use smoltcp::time::Duration;

use super::drain::{self, Drain, Finding, Standing};
use super::{Auto, LEAST_WINDOW, Stage};
use crate::congestion::{Ack, Path, Window};

/// While the queue is empty, each round's increase is this many times the last, up to a share of the window.
const ACCELERATION: f64 = 1.6;
const LARGEST_STEP: f64 = 0.25;
/// An epoch holds one drain. It lasts at least this many round trips and this long.
const EPOCH: (u64, Duration) = (16, Duration::from_millis(250));

impl Auto {
    pub(super) fn cruise(&mut self, path: &Path, window_limited: bool) {
        let rtt = self.delay.rtt(path);
        self.delay.note_floor(rtt);
        let (queue, target) = (self.delay.queue(path), self.target(path));
        // The window that would have met the target, at the rate that the earlier one got.
        let ideal =
            std::mem::replace(&mut self.earlier, self.wanted) * (rtt - queue + target) / rtt;
        let largest = self.largest_step(path);
        let mut change = (ideal - self.wanted) / 2.0;
        if !window_limited {
            change = change.min(0.0);
        } else if queue < target / 2.0 {
            change = self.step.min(largest);
            self.step = (self.step * ACCELERATION).min(largest);
        } else {
            change = change.min(self.step.max(self.wanted / 32.0).min(largest));
            self.step = (self.step / 4.0).max(1.0).min(largest);
        }
        self.wanted += change;
        if window_limited && queue < 1.5 * target {
            self.reno = self.reno.max(self.tuning.floor * self.earlier);
        }
        if window_limited {
            self.even_out(path);
        }
        self.wanted = self
            .wanted
            .max(self.reno.min(self.wanted - change))
            .max(Window::MIN);
    }

    /// Two steps are taken before the first shows. Near a window that has overflowed the buffer, they must fit into it.
    fn largest_step(&self, path: &Path) -> f64 {
        let free = (self.wanted * LARGEST_STEP).max(1.0);
        if self.wanted > self.cliff * 1.25 + 2.0 {
            return free;
        }
        (self.delay.depth(path) / self.packet_time(path) / 4.0)
            .max(self.wanted / 128.0)
            .clamp(0.33, free)
    }

    /// Each moves halfway to the one before it, which evens them out and keeps their sum.
    fn even_out(&mut self, path: &Path) {
        let sibling = self
            .siblings
            .as_ref()
            .and_then(|siblings| siblings.exchange(path, self.wanted, self.reno));
        if let Some((window, floor)) = sibling {
            let shift = (window - self.wanted) / 4.0;
            self.wanted += shift;
            self.earlier = (self.earlier + shift).max(LEAST_WINDOW);
            self.reno += (floor - self.reno) / 4.0;
        }
    }

    /// Epochs are counted on the gateway's clock, and their lengths are powers of two, so all its
    /// flows drain together and none takes the others for rivals.
    pub(super) fn mind_epoch(&mut self, ack: &Ack) {
        let path = &ack.path;
        let length = (path.min_rtt.total_micros() * EPOCH.0)
            .max(EPOCH.1.total_micros())
            .next_power_of_two()
            << u32::from(self.is_contended());
        let began = path.now.total_micros() as u64 / length * length;
        if began <= self.epoch {
            return;
        }
        self.epoch = began;
        self.delay.end_epoch();
        let (rtt, queue) = (self.delay.rtt(path), self.delay.queue(path));
        if queue > self.target(path) / 2.0 && (self.round.window_limited || ack.window_limited) {
            let kept = (1.0 - drain::SHED * queue / rtt).max(0.25);
            self.stage = Stage::Drain(Drain::new(
                path.now,
                (self.wanted * kept).max(Window::MIN),
                rtt,
            ));
        }
    }

    pub(super) fn end_drain(&mut self, path: &Path, finding: Finding) {
        self.resume(finding);
        let base = self.delay.base(path);
        let (queue, standing) = (finding.queue(base), finding.standing(base));
        // A queue that is only about our target is too short to give up the floor for. It is
        // enough to defend the floor, once a rival has pushed us down to it.
        let pushed = self.is_on_floor() && queue > self.target(path) && standing != Standing::Ours;
        if queue < self.excess(path) && !pushed {
            return;
        }
        self.standing = standing;
        if self.standing == Standing::Ours {
            self.reno = self
                .reno
                .min(self.tuning.floor * self.wanted * finding.unqueued());
        }
    }
}

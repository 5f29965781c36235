//! The congestion window and slow start, which all the algorithms share.

use smart_default::SmartDefault;

use super::Timeout;
use super::hystart::{HyStart, Step};
use crate::path::{Ack, INITIAL_WINDOW, Path, Restart};
use crate::units::Rate;

/// A flow sends pairs once this many of its segments wait in a queue. With fewer, pairs cost it
/// more than its share of the losses, as measured beside Linux's Reno.
const PAIRS_FROM_QUEUED: f64 = 10.0;

#[derive(Debug, Clone, SmartDefault)]
pub struct Window {
    #[default(Self::INITIAL)]
    size: f64,
    #[default(f64::INFINITY)]
    threshold: f64,
    /// Present until the first slow start ends (RFC 9406, section 4.3).
    #[default(Some(HyStart::default()))]
    hystart: Option<HyStart>,
}

impl Window {
    pub const INITIAL: f64 = INITIAL_WINDOW;
    /// RFC 5681, equation 4.
    pub const MIN: f64 = 2.0;
    /// Windows in a round trip that are paced in congestion avoidance, as in Linux. The headroom lets
    /// the window, not the pacer, be what limits the flow.
    const PACE: f64 = 1.2;
    /// The same beside a rival. A host does not pace, and an evenly paced flow would leave it most of
    /// a small buffer's losses. This only spreads the largest bursts.
    pub const HOST_PACE: f64 = 3.0;
    /// More than the largest TCP window holds of the smallest segments that we send.
    const MAX: f64 = 4e6;

    /// The papers are older than HyStart++, so with `paper` only a loss ends the first slow start.
    pub fn new(paper: bool) -> Self {
        Self {
            hystart: (!paper).then(HyStart::default),
            ..Self::default()
        }
    }

    pub fn size(&self) -> f64 {
        self.size
    }

    /// ssthresh.
    pub fn threshold(&self) -> f64 {
        self.threshold
    }

    pub fn in_slow_start(&self) -> bool {
        self.size < self.threshold
    }

    /// Whether the window will be twice as large a round trip from now.
    pub fn is_doubling(&self) -> bool {
        let cautious = self.hystart.as_ref().is_some_and(HyStart::is_cautious);
        self.size < self.threshold / 2.0 && !cautious
    }

    pub fn pace(&self, path: &Path) -> Rate {
        let gain = if self.is_doubling() { 2.0 } else { Self::PACE };
        path.rate(gain * self.size, path.smoothed_rtt)
    }

    /// So much of it waits in a queue that the flow should send pairs.
    pub fn is_queued(&self, path: &Path) -> bool {
        self.size * path.queued_share() >= PAIRS_FROM_QUEUED
    }

    /// Runs slow start, and returns the acknowledged segments left for congestion avoidance.
    pub fn slow_start(&mut self, ack: &Ack) -> f64 {
        let step = self.hystart.as_mut().map(|hystart| hystart.on_ack(ack));
        if step == Some(Step::Finished) {
            self.settle_at(self.size);
        }
        if !ack.window_limited || ack.recovering {
            return 0.0;
        }
        if !self.in_slow_start() {
            return ack.segments;
        }
        let used = ack.segments.min(self.threshold - self.size);
        let gain = step.map_or(1.0, Step::gain);
        self.size = (self.size + used * gain).min(Self::MAX);
        ack.segments - used
    }

    /// Congestion avoidance: moves the window by `per_rtt` for each window of `segments`.
    pub fn increase(&mut self, per_rtt: f64, segments: f64) {
        if segments > 0.0 {
            self.settle_at(self.size + per_rtt * segments / self.size);
        }
    }

    /// Sets the window and ends slow start.
    pub fn settle_at(&mut self, size: f64) {
        self.size = size.clamp(Self::MIN, Self::MAX);
        self.threshold = self.size;
        self.hystart = None;
    }

    /// That of a controller which runs a slow start of its own.
    pub fn starting_at(size: f64) -> Self {
        Self {
            size: size.clamp(1.0, Self::MAX),
            threshold: f64::INFINITY,
            hystart: None,
        }
    }

    pub fn restart(&mut self, restart: Restart) {
        match restart {
            Restart::Idle(timeouts) => self.decay(timeouts),
            Restart::Continue => {}
            Restart::Jump(size) => self.size = size.clamp(Self::MIN, Self::MAX),
            Restart::Retreat(size) => self.settle_at(size),
            Restart::Scale(factor) => {
                self.size = (self.size * factor).clamp(Self::MIN, Self::MAX);
                self.threshold = (self.threshold * factor).max(Self::MIN);
            }
        }
    }

    /// After a timeout: one segment, then slow start up to `keep` of the former window.
    pub fn collapse(&mut self, timeout: Timeout, keep: f64) {
        if timeout == Timeout::Fresh {
            self.settle_at(self.size * keep);
        }
        self.size = 1.0;
    }

    /// Halves an unused window for each timeout's worth of silence (RFC 2861, section 3).
    fn decay(&mut self, timeouts: u32) {
        self.threshold = self.threshold.max(0.75 * self.size);
        let decayed = self.size * 0.5f64.powf(f64::from(timeouts));
        self.size = decayed.max(Self::INITIAL.min(self.size));
    }
}

//! Tells when losses are congestion beyond doubt, where the delay alone would hide that.
//!
//! The paper defines RTTcong as the RTT of congestion, so c is 1 at such a loss. A small buffer or
//! RED drops at a delay that is hard to measure, and a policer at none. There the window stands in
//! for the delay: c rises to 1 as the window nears the one that met congestion last.

use smart_default::SmartDefault;

use crate::congestion::loss_test::LossTest;
use crate::path::Path;
use crate::units::{Instant, seconds};

/// The share of that window from which c rises. Probing then ends near CUBIC's Beta.
const EMPTY_UP_TO: f64 = 0.6;
/// A path that bears this many times that window is no longer the same.
const OUTGROWN_AT: f64 = 1.5;
/// A buffer that has held this many times the noise drops nothing while its queue is within it.
const DEEP_FROM: f64 = 4.0;

#[derive(Debug, Clone, SmartDefault)]
pub struct Congestion {
    #[default(LossTest::trusting())]
    losses: LossTest,
    /// The window that met congestion last, while the losses are not random.
    peak: Option<f64>,
    /// The path has been overloaded without any queue.
    is_policed: bool,
    /// It has been overloaded with one, so the longest queue is what the buffer holds.
    has_overflowed: bool,
    /// The longest queue since the last overload, in seconds. An older one says nothing against a
    /// policer, whose full bucket lets a first burst through to a queue behind it.
    recent_queue: Option<f64>,
    reduced_at: Option<Instant>,
    /// The window to go on with, since the latest reductions were needless.
    restored: Option<f64>,
}

impl Congestion {
    pub fn is_certain(&self) -> bool {
        self.peak.is_some() && !self.losses.is_random()
    }

    pub fn is_policed(&self) -> bool {
        self.is_policed
    }

    /// There has been little sign of it, so no rival would pay for a larger window.
    pub fn is_remote(&self) -> bool {
        self.losses.is_mostly_random()
    }

    /// The least that c is at this `window`.
    pub fn level(&self, window: f64) -> f64 {
        let share = self.peak.map(|peak| window / peak);
        let share = share.filter(|&it| it < OUTGROWN_AT).unwrap_or(0.0);
        ((share - EMPTY_UP_TO) / (1.0 - EMPTY_UP_TO)).max(0.0)
    }

    pub fn take_restored(&mut self) -> Option<f64> {
        self.restored.take()
    }

    /// `noise` is the delay, in seconds, that cannot be told from no queue.
    pub fn is_deep(&self, path: &Path, noise: f64) -> bool {
        !self.is_policed && is_deep_queue(seconds(path.estimate.longest_queue), noise)
    }

    pub fn on_ack(&mut self, path: &Path) {
        if let Some(longest) = &mut self.recent_queue {
            *longest = longest.max(seconds(path.estimate.queue));
        }
    }

    fn recent_queue(&self, path: &Path) -> f64 {
        self.recent_queue
            .unwrap_or(seconds(path.estimate.longest_queue))
    }

    /// Returns whether it is certain to be congestion.
    pub fn on_loss(&mut self, path: &Path, window: f64, noise: f64) -> bool {
        let estimate = &path.estimate;
        // Random losses can pass for a policer's until a queue stands.
        self.is_policed &= !is_deep_queue(self.recent_queue(path), noise);
        let is_deep = self.is_deep(path, noise);
        let is_near_peak = self.is_policed && self.losses.is_random() && self.level(window) > 0.5;
        let is_lone = !estimate.is_buffer_full && !is_near_peak && seconds(estimate.queue) < noise;
        // Soon after a reduction the queue has gone, and the losses may still be its own.
        let is_past = |at| path.now >= at + path.smoothed_rtt * 2;
        let is_news = self.reduced_at.is_none_or(is_past);
        if !is_lone {
            self.losses.on_congestion(window);
            if estimate.is_buffer_full && is_deep && self.has_overflowed && is_news {
                self.losses.distrust();
            }
        } else if is_news && (is_deep || (self.losses.is_random() && !self.is_policed)) {
            self.losses.on_random_loss();
        } else if let Some(window) = is_news.then(|| self.losses.on_lone_loss(window)).flatten() {
            self.peak.take_if(|_| !self.is_policed);
            self.restored = Some(window);
            return false;
        }
        let is_certain = !(self.losses.is_random() || (is_lone && is_deep));
        if is_certain || !is_lone {
            self.reduced_at = Some(path.now);
        }
        if is_certain {
            self.peak = Some(window);
            return true;
        }
        self.peak
            .take_if(|_| self.losses.is_random() && !self.is_policed);
        false
    }

    /// The estimator has found more losses than the path's own, while `arrived` segments got through
    /// in a round trip. Returns whether that still calls for a reduction.
    pub fn on_overload(&mut self, path: &Path, arrived: f64, noise: f64) -> bool {
        let was_certain = self.is_certain();
        // A small buffer can overflow between two readings of the queue, but a deep one cannot.
        let longest = seconds(path.estimate.longest_queue);
        let is_policed =
            longest < noise || (is_deep_queue(longest, noise) && self.recent_queue(path) < noise);
        let was_policed = std::mem::replace(&mut self.is_policed, is_policed);
        self.recent_queue = Some(0.0);
        self.has_overflowed |= !self.is_policed;
        if self.is_policed {
            let peak = self.peak.filter(|_| was_certain).unwrap_or(arrived);
            self.losses.on_congestion(peak);
            if !was_policed {
                self.losses.distrust();
            }
            self.peak = Some(peak);
        }
        !was_certain
    }
}

/// Both are in seconds.
fn is_deep_queue(queue: f64, noise: f64) -> bool {
    queue > DEEP_FROM * noise
}

//! The queue to aim for, and the pace that brings it there. Times are in seconds.

use super::NEGLIGIBLE;
use super::bandwidth::{Bandwidth, Level};
use crate::path::{Path, Reading, TICK};
use crate::units::{Duration, Rate, seconds};

/// The rate at which the target is the `queue` setting. The target falls with the square root of
/// the rate, so flows that see one queue settle at one rate.
const REFERENCE_RATE: Rate = Rate::from_mbit(100);
/// The least target, in segments: a pair that a delayed ACK frees, and the one being sent.
const LEAST_QUEUE: f64 = 3.0;
/// A link whose rate swings needs a queue to draw on until we have seen it speed up. This is that
/// queue, in mean swings times the RTT. A swing is measured over a round trip, we take two round
/// trips to follow, and the larger swings are twice the mean.
const SWING_COVER: f64 = 4.0;
/// Below this rate the cover grows as the target does, since a slow link's readings are too few to
/// follow it quickly. It stops growing at a tenth of the rate.
const SLOW_LINK: Rate = Rate::from_mbit(5);
const MOST_SLOWNESS: f64 = 10.0;
/// The link counts as full from this part of the way between the jitter and the target.
const FULL_FROM: f64 = 0.25;
/// A queue of this many targets is not the one that we aim for.
pub const LONG_FROM: f64 = 2.0;
/// A buffer of this many round trips still has a queue after CUBIC has backed off twice.
const BLOATED_FROM: f64 = 1.5;
/// The pace stays within these multiples of the link's rate. The upper one is BBR's probing gain.
pub const PACE_GAINS: (f64, f64) = (0.25, 1.25);
/// The window only guards against a link that stops. It allows this much more than the RTT.
const WINDOW_SLACK: f64 = 1.125;
/// The longest burst of ACKs, and the longest silence, in mean ones.
const BUNCHING_PEAK: f64 = 2.0;
/// Segments that are added to the window, so that it never waits on a delayed ACK.
const LEAST_WINDOW: f64 = 4.0;

/// The queue before a drain took effect, and the least while it lasted.
#[derive(Debug, Clone, Copy)]
pub struct Finding {
    pub before: f64,
    pub least: f64,
    /// The base RTT has fallen meanwhile, so it held a queue from before the flow began.
    pub has_base_fallen: bool,
}

/// How much the buffer has been seen to hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    /// Not even the target, as with a policer.
    Unseen,
    Shallow,
    /// A queue that is still long when it has been halved, so that a drain can judge it.
    Deep,
    Bloated,
}

#[derive(Debug, Clone, Default)]
pub struct Queue {
    setting: f64,
    /// The part of the estimator's queue that drains have shown to be none of ours to remove.
    foreign: f64,
    /// What the latest drain left beyond that, if it was too little to tell whose it is. We do not
    /// yield to it, but the next drain counts it again, so a rival cannot creep in.
    residue: f64,
    /// What the latest drain left, if it seemed to be a rival's.
    left: f64,
}

impl Queue {
    pub fn new(setting: Duration) -> Self {
        Self {
            setting: seconds(setting),
            ..Self::default()
        }
    }

    pub fn on_reading(&mut self, path: &Path) {
        let queue = seconds(path.estimate.queue);
        self.foreign = self.foreign.min(queue);
        self.residue = self.residue.min(queue - self.foreign);
    }

    /// A rival's queue is never the same before, during and between drains. Returns whether this
    /// one has been, and takes it for a part of the path's own delay if so.
    pub fn discount_if_level(&mut self, path: &Path, finding: &Finding) -> bool {
        let (jitter, left) = (seconds(path.estimate.jitter), finding.least);
        let earlier = std::mem::replace(&mut self.left, left);
        let margin = jitter.min(left * NEGLIGIBLE) + seconds(TICK);
        let is_same = |queue: f64| (queue - left).abs() <= margin;
        let is_level = !finding.has_base_fallen && is_same(earlier) && is_same(finding.before);
        if is_level {
            self.foreign += (left - jitter).max(0.0);
        }
        is_level
    }

    pub fn tolerate(&mut self, path: &Path, left: f64) {
        self.residue = (left - seconds(path.estimate.jitter)).max(0.0);
    }

    pub fn standing(&self, path: &Path) -> f64 {
        seconds(path.estimate.queue) - self.foreign
    }

    pub fn met_by(&self, reading: &Reading) -> f64 {
        seconds(reading.queue) - self.foreign
    }

    pub fn is_empty(&self, path: &Path) -> bool {
        self.standing(path) <= seconds(path.estimate.jitter + TICK)
    }

    pub fn level(&self, path: &Path, rate: Rate) -> Level {
        let (jitter, target) = (seconds(path.estimate.jitter), self.target(path, rate));
        match self.standing(path) - self.residue {
            queue if queue > LONG_FROM * target => Level::Long,
            queue if queue > target => Level::Over,
            queue if queue > jitter + FULL_FROM * (target - jitter) => Level::Full,
            _ => Level::Low,
        }
    }

    pub fn depth(&self, path: &Path, rate: Rate) -> Depth {
        let tolerance = self.tolerance(path, rate);
        match seconds(path.estimate.longest_queue) {
            queue if queue <= tolerance - seconds(path.estimate.jitter) => Depth::Unseen,
            queue if queue <= 2.0 * LONG_FROM * tolerance => Depth::Shallow,
            queue if queue <= BLOATED_FROM * seconds(path.estimate.base_rtt) => Depth::Deep,
            _ => Depth::Bloated,
        }
    }

    /// The shortest queue that can be told from none. It is the target on a link of steady rate.
    pub fn tolerance(&self, path: &Path, rate: Rate) -> f64 {
        self.least_target(path, rate) + seconds(path.estimate.jitter)
    }

    /// That of a link without jitter.
    pub fn least_target(&self, path: &Path, rate: Rate) -> f64 {
        let rate = rate.max(path.rate(LEAST_WINDOW, path.smoothed_rtt));
        let scale = (REFERENCE_RATE.mbit() / rate.mbit().max(1e-6)).sqrt();
        let least = LEAST_QUEUE / path.segments(rate, 1.0).max(1e-6);
        (self.setting * scale).max(least)
    }

    pub fn target(&self, path: &Path, rate: Rate) -> f64 {
        let estimate = &path.estimate;
        let cover = SWING_COVER * estimate.swing.get() * seconds(estimate.base_rtt);
        let slowness = (SLOW_LINK.mbit() / rate.mbit()).clamp(1.0, MOST_SLOWNESS);
        self.tolerance(path, rate) + cover * slowness.sqrt()
    }

    /// The queue that a packet sent now will meet, if the link has run at `rate` since `reading`.
    /// Counting what has been sent meanwhile takes the round trip's delay out of the control loop.
    pub fn predicted(&self, path: &Path, reading: &Reading, rate: Rate) -> f64 {
        let sent = path.flight.sent.saturating_sub(reading.position) as f64;
        let work = sent / rate.bytes_per_second().max(1.0);
        self.met_by(reading) + work - seconds(path.now - reading.sent_at)
    }

    /// The pace and the window of a flow that is alone. It holds the share `floor` of its best rate,
    /// if a `host` would have as large a window, so that no rival pushes it out unnoticed.
    pub fn steer(&self, path: &Path, bandwidth: &Bandwidth, floor: f64, host: f64) -> (Rate, f64) {
        let (rate, target) = (bandwidth.sending(), self.target(path, bandwidth.measured()));
        let rtt = seconds(path.estimate.base_rtt + path.estimate.bunching) + target;
        let least = host.min(floor * path.segments(bandwidth.best(), rtt));
        let least_pace = path.rate(least, path.smoothed_rtt);
        let pace = self.pace(path, rate, target).max(least_pace);
        (pace, self.window(path, rate, target).max(least))
    }

    /// Closes the gap to `target` within a round trip, or within the longest silence between ACKs.
    pub fn pace(&self, path: &Path, rate: Rate, target: f64) -> Rate {
        let estimate = &path.estimate;
        let predict = |reading| (self.predicted(path, &reading, rate) - self.residue).max(0.0);
        let gap = target - estimate.reading.map_or(0.0, predict);
        let horizon = seconds(estimate.base_rtt)
            .max(BUNCHING_PEAK * seconds(estimate.bunching))
            .max(LONG_FROM * target);
        // It must be able to follow the swings that the queue covers.
        let most = PACE_GAINS.1 + SWING_COVER * estimate.swing.get();
        rate * (1.0 + gap / horizon).clamp(PACE_GAINS.0, most)
    }

    /// In segments: room for `rate` with the target queue, however the ACKs queue or bunch.
    pub fn window(&self, path: &Path, rate: Rate, target: f64) -> f64 {
        let estimate = &path.estimate;
        let unqueued = |reading: Reading| seconds(reading.rtt) - self.met_by(&reading);
        let rtt = estimate.reading.map(unqueued);
        let rtt = rtt.unwrap_or(seconds(estimate.base_rtt));
        let longest =
            WINDOW_SLACK * rtt + target + self.residue + BUNCHING_PEAK * seconds(estimate.bunching);
        path.segments(rate, longest) + LEAST_WINDOW
    }
}

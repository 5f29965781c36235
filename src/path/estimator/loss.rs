//! Tells losses that we cause from those that the path has anyway.
//!
//! A policer, or a buffer too small to show as delay, drops whatever exceeds its rate. So when
//! losses rise, the controller falls back below the rate that arrived. The losses that remain are
//! the path's own. They are counted as holes, so that one burst or outage counts once.

use derive_more::{Add, Mul};
use smart_default::SmartDefault;

use super::Observation;
use crate::units::{Duration, Fraction, Instant, Rate};

/// Holes for each segment that are assumed at first, as if so many segments had shown them. A
/// start that ends needlessly costs more than one that loses a few segments too many.
const PRIOR: (f64, f64) = (0.01, 100.0);
/// The segments that the path's own loss is averaged over.
const MEMORY: f64 = 4000.0;
/// Without a new test the average may rise only to this many times what the last test found, or
/// losses that creep up with our rate would pass for the path's.
const CREEP: f64 = 1.5;
/// Holes are too many from this many standard deviations above their mean, and this many more.
const SIGNIFICANCE: (f64, f64) = (3.5, 3.0);
/// A test lasts until the overload's own losses would have made this many holes.
const TEST_HOLES: f64 = 8.0;
/// The losses have ended if their rate has fallen below this share of what it was.
const RELIEVED_BELOW: f64 = 1.0 / 3.0;
/// A larger share than this is never taken for the path's own.
const MOST_RANDOM: f64 = 0.25;
/// A sender that loses more than this share sends at least twice what the path carries.
const FLOOD_SHARE: f64 = 0.5;
/// So many such samples in a row are an overload, though a link that delivers in bursts leaves few
/// holes. An outage shows in one sample, or in two if it straddles them.
const FLOOD_SAMPLES: u8 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LossVerdict {
    /// More is lost than the path loses anyway, and this is the rate that arrived meanwhile. The
    /// controller must send less than that while the estimator tests the losses.
    Overload(Rate),
    /// Sending less made no difference, so the losses are the path's own.
    Random,
}

#[derive(Debug, SmartDefault)]
pub struct Losses {
    /// What the path loses by itself.
    #[default(Tally { delivered: PRIOR.1, holes: PRIOR.0 * PRIOR.1, ..Tally::default() })]
    background: Tally,
    /// The holes for each segment that the last test found.
    #[default(PRIOR.0)]
    tested: f64,
    sample: Tally,
    /// When the sample began, and when its first hole was found, with the bytes delivered by then.
    began: Option<Instant>,
    first_hole: Option<(Instant, f64)>,
    /// The samples in a row before this one that lost as much as a flood does.
    flooded_samples: u8,
    #[default(Stage::Watching)]
    stage: Stage,
}

#[derive(Debug, Clone, Copy)]
enum Stage {
    Watching,
    /// The controller fell back at `since`, from this many holes for each segment.
    Testing {
        since: Instant,
        holes: f64,
        /// In segments.
        length: f64,
    },
}

#[derive(Debug, Clone, Copy, Default, Add, Mul)]
struct Tally {
    /// Segments that have arrived.
    delivered: f64,
    lost_bytes: f64,
    delivered_bytes: f64,
    holes: f64,
}

impl Losses {
    pub fn on_delivery(&mut self, seen: &Observation) {
        if matches!(self.stage, Stage::Testing { since, .. } if seen.newest.at <= since) {
            // These are still the losses of the rate before.
            return self.restart();
        }
        self.began.get_or_insert(seen.now);
        self.sample.delivered += seen.bytes as f64 / f64::from(seen.mss);
        self.sample.delivered_bytes += seen.bytes as f64;
        if self.sample.holes > 0.0 {
            let delivered = self.sample.delivered_bytes;
            self.first_hole.get_or_insert((seen.now, delivered));
        }
    }

    pub fn on_lost(&mut self, bytes: u64, starts_hole: bool) {
        self.sample.lost_bytes += bytes as f64;
        self.sample.holes += f64::from(u8::from(starts_hole));
    }

    /// The rate that arrives must not be measured across a pause.
    pub fn rest(&mut self) {
        self.first_hole = None;
    }

    pub fn on_spurious(&mut self) {
        self.stage = Stage::Watching;
        self.restart();
    }

    pub fn is_testing(&self) -> bool {
        matches!(self.stage, Stage::Testing { .. })
    }

    pub fn random(&self) -> Fraction {
        Fraction::new(self.background.lost_share().min(MOST_RANDOM))
    }

    /// Most of what was sent has been lost, and a round trip has gone by without a verdict.
    pub fn is_overdue(&self, now: Instant, rtt: Duration) -> bool {
        self.sample.is_flooded() && self.first_hole.is_some_and(|(at, _)| now >= at + rtt)
    }

    pub fn judge(&mut self, seen: &Observation, base_rtt: Duration) -> Option<LossVerdict> {
        let sample = self.sample;
        let has_lasted = seen.now >= self.began? + base_rtt;
        let flooded_samples = match sample.is_flooded() {
            true => self.flooded_samples.saturating_add(1),
            false => 0,
        };
        let verdict = match self.stage {
            Stage::Watching if self.is_excessive() || flooded_samples >= FLOOD_SAMPLES => {
                Some(self.overload(seen.now, base_rtt)?)
            }
            Stage::Watching if has_lasted && self.is_ordinary() => {
                self.background = self.background.faded() + sample;
                None
            }
            Stage::Testing { holes, length, .. } if sample.delivered >= length => {
                if sample.lost_share() > MOST_RANDOM {
                    Some(self.overload(seen.now, base_rtt)?)
                } else {
                    self.end_test(holes)
                }
            }
            _ => return None,
        };
        self.flooded_samples = flooded_samples;
        self.restart();
        verdict
    }

    fn expected_holes(&self) -> f64 {
        let rate = self.background.hole_rate().min(CREEP * self.tested);
        rate * self.sample.delivered
    }

    fn is_excessive(&self) -> bool {
        let (expected, (deviations, more)) = (self.expected_holes(), SIGNIFICANCE);
        self.sample.holes > expected + deviations * expected.sqrt() + more
    }

    /// A sample that is only a little high stays open, so that a small overload adds up.
    fn is_ordinary(&self) -> bool {
        let expected = self.expected_holes();
        self.sample.holes <= expected + expected.sqrt() + 1.0 || self.sample.delivered >= MEMORY
    }

    /// Waits until the rate that arrives has been measured for a quarter of a round trip.
    fn overload(&mut self, now: Instant, base_rtt: Duration) -> Option<LossVerdict> {
        let (since, before) = self.first_hole.filter(|it| now >= it.0 + base_rtt / 4)?;
        let arrived = Rate::of(self.sample.delivered_bytes - before, now - since);
        self.stage = Stage::Testing {
            since: now,
            holes: self.sample.hole_rate(),
            length: TEST_HOLES / self.sample.hole_rate().max(self.sample.lost_share()),
        };
        Some(LossVerdict::Overload(arrived))
    }

    fn end_test(&mut self, before: f64) -> Option<LossVerdict> {
        self.stage = Stage::Watching;
        if self.sample.hole_rate() < before * RELIEVED_BELOW {
            self.background = self.background.faded() + self.sample;
            return None;
        }
        (self.background, self.tested) = (self.sample, self.sample.hole_rate());
        Some(LossVerdict::Random)
    }

    fn restart(&mut self) {
        (self.sample, self.began, self.first_hole) = (Tally::default(), None, None);
    }
}

impl Tally {
    fn hole_rate(&self) -> f64 {
        self.holes / self.delivered.max(1.0)
    }

    fn lost_share(&self) -> f64 {
        self.lost_bytes / (self.lost_bytes + self.delivered_bytes).max(1.0)
    }

    fn is_flooded(&self) -> bool {
        self.lost_share() > FLOOD_SHARE
    }

    fn faded(self) -> Self {
        self * (MEMORY / self.delivered).min(1.0)
    }
}

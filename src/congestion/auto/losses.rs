//! Tells losses that we cause from those that the path has anyway.
//!
//! A policer, or a buffer too small to show as delay, drops more the more we send. So the losses
//! just after we have backed off are the path's own, and clearly more than those are ours.

use crate::congestion::Totals;

/// Holes in each segment sent that are first assumed, and the range of what can be learned.
const ASSUMED: f64 = 0.005;
const LEAST: f64 = 0.001;
const MOST: f64 = 0.04;
/// A verdict of innocence waits for this many segments.
const SAMPLE: u64 = 200;

#[derive(Debug, Clone)]
pub struct Losses {
    /// The rate of holes, and not of lost segments, so that one burst counts once.
    background: f64,
    since: Totals,
    stage: Stage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Watching,
    /// For this many rounds the losses are still those of the rate before.
    Settling(u8),
    Learning,
}

impl Default for Losses {
    fn default() -> Self {
        Self {
            background: ASSUMED,
            since: Totals::default(),
            stage: Stage::Watching,
        }
    }
}

impl Losses {
    /// Returns the share of segments that were lost, if we are to back off.
    pub fn end_round(&mut self, totals: Totals) -> Option<f64> {
        if let Stage::Settling(rounds) = self.stage {
            self.stage = if rounds > 1 {
                Stage::Settling(rounds - 1)
            } else {
                Stage::Learning
            };
            self.since = totals;
            return None;
        }
        let sent = totals.sent.saturating_sub(self.since.sent).max(1);
        let holes = totals.holes.saturating_sub(self.since.holes) as f64;
        let lost = totals.lost.saturating_sub(self.since.lost) as f64;
        let expected = self.background * sent as f64;
        let excessive = holes > 1.25 * expected + 3.0 * expected.sqrt() + 3.0;
        if !excessive && sent < SAMPLE {
            return None;
        }
        let rate = holes / sent as f64;
        if self.stage == Stage::Learning && rate < 2.0 * MOST {
            self.background += (rate - self.background) / 2.0;
        } else if !excessive {
            // Slowly, or losses that creep up with our rate would pass for the path's.
            let weight = if rate < self.background {
                1.0 / 32.0
            } else {
                1.0 / 48.0
            };
            self.background += (rate - self.background) * weight;
        }
        self.background = self.background.clamp(LEAST, MOST);
        self.since = totals;
        self.stage = if excessive {
            Stage::Settling(1)
        } else {
            Stage::Watching
        };
        excessive.then_some((lost / sent as f64).min(1.0))
    }

    /// We have backed off for another reason.
    pub fn settle(&mut self) {
        self.stage = Stage::Settling(2);
    }
}

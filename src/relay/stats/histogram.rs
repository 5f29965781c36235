//! How the WAN legs of a destination fare, sampled once in each round trip of each flow.

use derive_more::AddAssign;
use smart_default::SmartDefault;

use crate::tcp::Sender;
use crate::units::seconds;

const RTT_SECONDS: &[f64] = &[
    0.001, 0.005, 0.01, 0.02, 0.04, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0, 2.0,
];
const SEGMENTS: &[f64] = &[
    2.0, 4.0, 10.0, 20.0, 40.0, 100.0, 200.0, 400.0, 1e3, 2e3, 4e3, 1e4, 4e4,
];
const LEVEL: &[f64] = &[0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 0.99];
const INCREASE: &[f64] = &[0.1, 0.25, 0.5, 0.75, 1.0, 2.0, 4.0, 8.0, 16.0];

#[derive(Debug, Clone, PartialEq)]
pub struct Histogram {
    /// The buckets' upper bounds, which are inclusive.
    pub bounds: &'static [f64],
    /// For each bucket alone, and last for what lies above them all.
    pub counts: Vec<u64>,
    pub sum: f64,
}

impl Histogram {
    pub fn new(bounds: &'static [f64]) -> Self {
        Self {
            bounds,
            counts: vec![0; bounds.len() + 1],
            sum: 0.0,
        }
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn observe(&mut self, value: impl Into<Option<f64>>) {
        if let Some(value) = value.into() {
            self.counts[self.bounds.partition_point(|&bound| bound < value)] += 1;
            self.sum += value;
        }
    }
}

impl std::ops::AddAssign for Histogram {
    fn add_assign(&mut self, more: Self) {
        for (count, more) in self.counts.iter_mut().zip(&more.counts) {
            *count += more;
        }
        self.sum += more.sum;
    }
}

#[derive(Debug, Clone, SmartDefault, PartialEq, AddAssign)]
pub struct Rounds {
    /// The smoothed RTT, in seconds.
    #[default(Histogram::new(RTT_SECONDS))]
    pub rtt: Histogram,
    /// The same as the receiver of a download sees it.
    #[default(Histogram::new(RTT_SECONDS))]
    pub download_rtt: Histogram,
    /// In segments.
    #[default(Histogram::new(SEGMENTS))]
    pub window: Histogram,
    /// These three stay empty for an algorithm that has no such state.
    #[default(Histogram::new(LEVEL))]
    pub level: Histogram,
    #[default(Histogram::new(INCREASE))]
    pub increase: Histogram,
    #[default(Histogram::new(SEGMENTS))]
    pub fair_share: Histogram,
}

impl Rounds {
    pub(crate) fn observe(&mut self, sender: &Sender) {
        let internals = sender.controller().internals();
        self.rtt.observe(seconds(sender.smoothed_rtt()));
        self.window.observe(sender.window());
        self.level.observe(internals.level);
        self.increase.observe(internals.increase);
        self.fair_share.observe(internals.fair_share);
    }
}

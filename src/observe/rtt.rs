//! Round trips between the place of the capture and one host.

use std::collections::BTreeMap;

use crate::units::Duration;

/// A connection keeps at most this many samples, evenly spread.
const MOST_SAMPLES: usize = 32;
/// A path keeps its samples in buckets that each span this ratio.
const BUCKET_RATIO: f64 = 1.02;

/// Those of one connection, in microseconds.
#[derive(Debug, Default)]
pub struct Samples {
    pub least: Option<Duration>,
    kept: Vec<u32>,
    count: u32,
    /// Every 2^thinning-th is kept.
    thinning: u8,
}

/// Those of all of a path's connections.
#[derive(Debug, Clone, Default)]
pub struct Distribution {
    pub least: Option<Duration>,
    counts: BTreeMap<u16, u64>,
}

impl Samples {
    pub fn add(&mut self, rtt: Duration) {
        self.least = Some(self.least.map_or(rtt, |least| least.min(rtt)));
        if self.kept.len() >= MOST_SAMPLES {
            let mut is_even = false;
            self.kept.retain(|_| {
                is_even = !is_even;
                is_even
            });
            self.thinning += 1;
        }
        if self.count.trailing_zeros() >= self.thinning.into() {
            self.kept
                .push(rtt.total_micros().try_into().unwrap_or(u32::MAX));
        }
        self.count = self.count.saturating_add(1);
    }
}

impl Distribution {
    pub fn add(&mut self, samples: &Samples) {
        self.least = self.least.into_iter().chain(samples.least).min();
        for &micros in &samples.kept {
            let bucket = f64::from(micros.max(1)).log(BUCKET_RATIO).round() as u16;
            *self.counts.entry(bucket).or_default() += 1 << samples.thinning;
        }
    }

    pub fn median(&self) -> Option<Duration> {
        let (half, mut so_far) = (self.counts.values().sum::<u64>().div_ceil(2), 0);
        let (&bucket, _) = self.counts.iter().find(|(_, count)| {
            so_far += **count;
            so_far >= half
        })?;
        Some(Duration::from_micros(BUCKET_RATIO.powi(bucket.into()) as u64).max(self.least?))
    }
}

//! How long transfers took, by size, beside the least that they could have taken.

use super::{SizeMix, wire_bytes};
use crate::lab::path::Path;
use crate::units::{Duration, Size, duration};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Completion {
    pub size: Size,
    /// From the SYN until the receiver had the last byte, unless the run ended first.
    pub time: Option<Duration>,
}

/// Unfinished transfers rank as the slowest, and a percentile that falls on one is `None`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SizeSummary {
    pub size: Size,
    /// The unfinished ones included.
    pub count: usize,
    pub unfinished: usize,
    pub median: Option<Duration>,
    pub p95: Option<Duration>,
    /// A round trip for the handshake, half of one for the data, and its frames' time on the link.
    pub least: Duration,
}

impl SizeSummary {
    /// One for each of `sizes`, even if no transfer had it.
    pub fn of(completions: &[Completion], sizes: &SizeMix, path: &Path) -> Vec<Self> {
        let summary = |size| {
            let all = completions.iter().filter(|each| each.size == size);
            let count = all.clone().count();
            let mut times = Vec::from_iter(all.filter_map(|each| each.time));
            times.sort();
            let nearest_rank = |percent: usize| {
                let index = (count * percent).div_ceil(100).checked_sub(1)?;
                times.get(index).copied()
            };
            Self {
                size,
                count,
                unfinished: count - times.len(),
                median: nearest_rank(50),
                p95: nearest_rank(95),
                least: path.rtt * 3 / 2 + duration(wire_bytes(size) / path.rate.bytes_per_second()),
            }
        };
        sizes.sizes().map(summary).collect()
    }
}

//! A token bucket before a link's queue. It drops what exceeds it, and delays nothing.

use crate::units::{Instant, Rate, Size, seconds};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Policer {
    pub rate: Rate,
    pub burst: Size,
}

impl Policer {
    pub const DEFAULT_BURST: Size = Size::from_bytes(100_000);

    /// `former` with whichever of its values are given anew. There is none without a rate.
    pub fn amended(former: Option<Self>, rate: Option<Rate>, burst: Option<Size>) -> Option<Self> {
        let burst = burst.or(former.map(|policer| policer.burst));
        Some(Self {
            rate: rate.or(former.map(|policer| policer.rate))?,
            burst: burst.unwrap_or(Self::DEFAULT_BURST),
        })
    }
}

/// It starts full.
#[derive(Debug, Default)]
pub struct Bucket {
    /// The bytes that it lacks, and as of when.
    spent: f64,
    as_of: Option<Instant>,
}

impl Bucket {
    pub fn admits(&mut self, policer: &Policer, now: Instant, bytes: usize) -> bool {
        let elapsed = now - self.as_of.replace(now).unwrap_or(now);
        let earned = policer.rate.bytes_per_second() * seconds(elapsed);
        self.spent = (self.spent - earned).max(0.0);
        // A bucket smaller than a packet would pass nothing, ever.
        let size = policer.burst.bytes().max(bytes as u64) as f64;
        let admitted = self.spent + bytes as f64 <= size;
        if admitted {
            self.spent += bytes as f64;
        }
        admitted
    }
}

//! A workload of many transfers of mixed sizes, for both the simulator and the benchmarks.
//!
//! A [`TransferLoad`] draws the [`Arrivals`] of a run. The run gives a [`Completion`] for each, and
//! [`SizeSummary`] sets those beside the least time that the path allows.

mod completion;
mod follow_up;
mod size_mix;

use anyhow::{Result, bail};
use fastrand::Rng;

use super::path::{FULL_FRAME, Path};
use crate::path::HEADERS;
use crate::units::{Duration, Fraction, Size, seconds};

pub use completion::{Completion, SizeSummary};
pub use follow_up::FollowUp;
pub use size_mix::SizeMix;

/// Transfers in one run, on average. The simulator keeps about 25 kB of samples for each, and a
/// host has about 28,000 ephemeral ports.
const MOST_TRANSFERS: f64 = 10_000.0;
/// Enough for four timeouts in a row from RFC 6298's first second, which take 15 s, and then data.
const SHORTEST_DRAIN: Duration = Duration::from_secs(30);
/// In round trips. Reno at 1% loss sends 12 segments in each, so this carries it through 2 MB.
const DRAIN_RTTS: u32 = 120;

#[derive(Debug, Clone, PartialEq)]
pub struct TransferLoad {
    pub sizes: SizeMix,
    /// The share of the path's usable rate that the transfers' frames take on average.
    pub share: Fraction,
}

impl TransferLoad {
    pub fn check(&self, path: &Path, duration: Duration) -> Result<()> {
        match self.per_second(path) * seconds(duration) {
            count if count > MOST_TRANSFERS => bail!(
                "a run would have about {count:.0} transfers, and the limit is {MOST_TRANSFERS}; lower the load or the duration, or choose larger sizes"
            ),
            ..1.0 => bail!(
                "a run would have less than one transfer; raise the load or the duration, or choose smaller sizes"
            ),
            _ => Ok(()),
        }
    }

    /// A Poisson process. The same seed gives the same arrivals.
    pub fn arrivals(&self, path: &Path, duration: Duration, seed: u64) -> Arrivals {
        // Forked, since the path's losses are drawn from the same seed.
        let mut random = Rng::with_seed(seed).fork();
        let size_seed = random.u64(..);
        let mut now = 0.0;
        let next = || {
            now -= (1.0 - random.f64()).ln() / self.per_second(path);
            (now < seconds(duration)).then(|| crate::units::duration(now))
        };
        Arrivals {
            starts: std::iter::from_fn(next).collect(),
            sizes: self.sizes.clone(),
            size_seed,
        }
    }

    fn per_second(&self, path: &Path) -> f64 {
        self.share.get() * path.usable_rate().bytes_per_second() / self.sizes.mean(wire_bytes)
    }
}

/// How long a run waits for its transfers after the arrivals have ended.
pub fn drain_time(path: &Path) -> Duration {
    (path.rtt * DRAIN_RTTS).max(SHORTEST_DRAIN)
}

fn wire_bytes(size: Size) -> f64 {
    let headers = HEADERS as f64;
    let segments = (size.bytes() as f64 / (FULL_FRAME as f64 - headers)).ceil();
    size.bytes() as f64 + segments * headers
}

/// When the transfers of one run start, and how large they are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Arrivals {
    starts: Vec<Duration>,
    sizes: SizeMix,
    size_seed: u64,
}

impl Arrivals {
    /// In order, from the beginning of the run.
    pub fn starts(&self) -> &[Duration] {
        &self.starts
    }

    /// The size of a transfer that starts at `start`. Any time has one, because the simulator
    /// delays each start by up to a round trip.
    pub fn size_at(&self, start: Duration) -> Size {
        let seed = self.size_seed ^ start.total_micros();
        self.sizes.draw(&mut Rng::with_seed(seed).fork())
    }
}

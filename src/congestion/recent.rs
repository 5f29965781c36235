//! A filter for RTT samples.

use smoltcp::time::{Duration, Instant};

use super::Path;

/// The least of the latest RTT samples. Jitter, delayed ACKs and bursts only ever add to a
/// sample, whereas a standing queue raises them all.
#[derive(Debug, Clone, Default)]
pub struct RecentMin<const PARTS: u32> {
    previous: Option<Duration>,
    current: Option<(Instant, Duration)>,
    samples: u32,
}

impl<const PARTS: u32> RecentMin<PARTS> {
    /// Each of the two buckets spans one of `PARTS` of a round trip and this many samples, or more.
    const SAMPLES: u32 = 2;

    pub fn sample(&mut self, path: &Path, rtt: Duration) {
        let (since, least) = self.current.get_or_insert((path.now, rtt));
        if self.samples >= Self::SAMPLES && path.now >= *since + path.min_rtt / PARTS {
            self.previous = Some(*least);
            (*since, *least, self.samples) = (path.now, rtt, 0);
        }
        *least = rtt.min(*least);
        self.samples += 1;
    }

    pub fn get(&self) -> Option<Duration> {
        let (_, current) = self.current?;
        Some(
            self.previous
                .map_or(current, |previous| previous.min(current)),
        )
    }
}

//! Learns a link's rate from transfers that are over before their first ACK.
//!
//! Packets that are sent back to back leave the bottleneck at its rate. So a train's bytes, over the
//! time that it took to send plus the delay that its end met, are a lower bound of that rate.

use crate::path::FRAME;
use crate::units::{Duration, Instant, Rate, SaturatingSub, seconds};

/// A shorter train says more about the receiver's ACKs than about the link.
const LEAST_BYTES: u64 = 8 * FRAME as u64;
/// The weight of each train in the averages of bytes and time. One alone may fit a radio's slot.
const WEIGHT: f64 = 0.25;
/// Trains vouch for no more than this many times their size in a round trip, since a policer lets
/// a short one pass at any rate.
const MOST_EXTRAPOLATION: f64 = 16.0;

#[derive(Debug, Default)]
pub struct TrainMeter {
    open: Option<Train>,
    /// The mean bytes and seconds of recent trains, if there is news in them.
    mean: Option<(f64, f64)>,
    has_news: bool,
}

#[derive(Debug, Clone, Copy)]
struct Train {
    began: Instant,
    /// The bytes that had arrived, and the time that they took, at the latest two ACKs. The very
    /// last may have been a delayed one.
    latest: [(u64, Duration); 2],
}

impl TrainMeter {
    /// `bytes` of the train that `began` have arrived, and had `left` the bottleneck by that time.
    pub fn on_delivery(&mut self, began: Instant, bytes: u64, left: Instant, rtt: Duration) {
        if self.open.is_some_and(|train| train.began < began) {
            self.close(rtt);
        }
        let latest = [(0, Duration::ZERO); 2];
        let train = self.open.get_or_insert(Train { began, latest });
        if train.began == began {
            let before = train.latest[0];
            train.latest = [(before.0 + bytes, left.saturating_sub(began)), before];
        }
    }

    /// The rate that the trains since the last call have shown.
    pub fn take_rate(&mut self, rtt: Duration) -> Option<Rate> {
        let (bytes, time) = self.mean.filter(|_| std::mem::take(&mut self.has_news))?;
        let time = time.max(seconds(rtt) / MOST_EXTRAPOLATION).max(1e-6);
        Some(Rate::from_bits_per_second((8.0 * bytes / time) as u64))
    }

    /// No more ACKs will come for the open train.
    pub fn close(&mut self, rtt: Duration) {
        let ends = self.open.take().into_iter().flat_map(|train| train.latest);
        // The estimator measures a longer one better.
        let usable = ends.filter(|&(bytes, time)| bytes >= LEAST_BYTES && time < rtt * 2);
        let Some((bytes, time)) = usable.max_by_key(|&(bytes, time)| Rate::of(bytes as f64, time))
        else {
            return;
        };
        let sample = (bytes as f64, seconds(time));
        let (bytes, time) = self.mean.unwrap_or(sample);
        let toward = |mean: f64, sample: f64| mean + WEIGHT * (sample - mean);
        self.mean = Some((toward(bytes, sample.0), toward(time, sample.1)));
        self.has_news = true;
    }
}

//! The least delayed packet of each interval, and what a few of them in a row show.

use super::Observation;
use crate::units::{Duration, Instant, SaturatingSub, duration, seconds};

/// An interval lasts this part of a round trip, or as long as ACKs bunch if that is longer.
pub const INTERVALS_PER_RTT: u32 = 8;
/// It lasts this many times the jitter too, or neighbouring readings would share theirs. That holds
/// up to half a round trip: rarer readings would follow a fading link too slowly.
const INTERVAL_JITTERS: u32 = 3;
/// It also holds this many ACKs, so that at least one of them was not a delayed one.
const LEAST_ACKS: u32 = 2;
/// Readings that are kept: two round trips' worth.
const HISTORY: usize = 2 * INTERVALS_PER_RTT as usize + 1;
/// A burst of ACKs may stretch an interval to this many round trips, and counts as bunching up to
/// this many intervals. So a queue that falls for long, or an outage, does not hold the readings up.
const LONGEST_BUNCH: u32 = 4;
/// The readings that the jitter is averaged over. Bunching is averaged over half as many.
const MEMORY: u32 = 32;
/// The jitter, in mean zigzags. For independent readings that is about twice their standard
/// deviation.
const JITTER_ZIGZAGS: f64 = 4.0;
/// A delay that wanders slowly shows only in the zigzag of every other reading. That counts for
/// this much, since a queue's own turns show in it too.
const SLOW_ZIGZAG_WEIGHT: f64 = 0.5;
/// A zigzag counts up to this share of the RTT, or up to `LARGEST_ZIGZAG` on a short path. A larger
/// one is a stall of the link, which would pass for jitter long after it had ended.
const LARGEST_ZIGZAG_SHARE: f64 = 0.1;
const LARGEST_ZIGZAG: Duration = Duration::from_millis(3);

/// The packet that met the shortest queue in one interval.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reading {
    pub sent_at: Instant,
    /// The bytes that the flight had sent before it.
    pub position: u64,
    /// The bytes that had been delivered with its ACK.
    pub delivered: u64,
    /// Its delay on the way out, less that of an empty path.
    pub queue: Duration,
    /// The least RTT of the interval.
    pub rtt: Duration,
    pub app_limited: bool,
}

#[derive(Debug, Default)]
pub struct Readings {
    /// The newest comes first.
    history: Vec<Reading>,
    open: Option<Interval>,
    count: u32,
    /// In seconds: the mean of the lesser of a rise and the fall next to it. A queue that fills or
    /// drains moves one way only, and adds nothing.
    zigzag: f64,
    /// In seconds.
    bunching: f64,
}

#[derive(Debug, Clone, Copy)]
struct Interval {
    began: Instant,
    acks: u32,
    best: Reading,
    /// When the latest packets were sent, and the RTT of the first of them. The others that left
    /// with it queued behind it.
    latest: (Instant, Duration),
    /// The longest that any packet has waited for its ACK.
    longest_wait: Duration,
    /// The most of such a wait that a later packet was spared. That part was no queue.
    spread: Duration,
}

impl Readings {
    /// Returns the reading of an interval that this ACK ends.
    pub fn add(
        &mut self,
        seen: &Observation,
        rtt: Duration,
        queue: Duration,
        base_rtt: Duration,
    ) -> Option<Reading> {
        let sample = Reading {
            sent_at: seen.newest.at,
            position: seen.newest.sent,
            delivered: seen.delivered,
            queue,
            rtt,
            app_limited: seen.newest.app_limited,
        };
        let length = (base_rtt / INTERVALS_PER_RTT)
            .max(self.bunching())
            .max((self.jitter() * INTERVAL_JITTERS).min(base_rtt / 2));
        let is_over = |open: &mut Interval| open.ends_before(&sample, length, base_rtt);
        let ended = self.open.take_if(is_over);
        let open = self.open.get_or_insert(Interval {
            began: sample.sent_at,
            acks: 0,
            best: sample,
            latest: (sample.sent_at, rtt),
            longest_wait: Duration::ZERO,
            spread: Duration::ZERO,
        });
        open.add(sample, seen.now - seen.oldest_sent_at);
        let ended = ended?;
        self.record(&ended, length, base_rtt);
        Some(ended.best)
    }

    /// The newest comes first.
    pub fn all(&self) -> &[Reading] {
        &self.history
    }

    pub fn latest(&self) -> Option<Reading> {
        self.history.first().copied()
    }

    /// The least queue since the latest finished interval began.
    pub fn standing_queue(&self) -> Duration {
        let open = self.open.map_or(Duration::MAX, |open| open.best.queue);
        self.latest()
            .map_or(Duration::ZERO, |latest| latest.queue.min(open))
    }

    pub fn jitter(&self) -> Duration {
        duration(JITTER_ZIGZAGS * self.zigzag)
    }

    pub fn bunching(&self) -> Duration {
        duration(self.bunching)
    }

    /// The base delay has risen by `step`.
    pub fn lower_queues(&mut self, step: Duration) {
        for reading in &mut self.history {
            reading.queue = reading.queue.saturating_sub(step);
        }
    }

    /// Forgets the flight. Returns whether there have been enough readings to know the jitter.
    pub fn rest(&mut self) -> bool {
        (self.history, self.open) = (Vec::new(), None);
        self.count >= MEMORY
    }

    fn record(&mut self, interval: &Interval, length: Duration, base_rtt: Duration) {
        let reading = interval.best;
        self.history.truncate(HISTORY - 1);
        self.history.insert(0, reading);
        if let Some(fast) = self.latest_zigzag(1) {
            let slow = SLOW_ZIGZAG_WEIGHT * self.latest_zigzag(2).unwrap_or(0.0);
            let largest = (LARGEST_ZIGZAG_SHARE * seconds(base_rtt)).max(seconds(LARGEST_ZIGZAG));
            let zigzag = fast.max(slow).min(largest);
            self.count = (self.count + 1).min(MEMORY);
            self.zigzag += (zigzag - self.zigzag) / f64::from(self.count);
        }
        let spread = seconds(interval.spread.min(length * LONGEST_BUNCH));
        self.bunching += (spread - self.bunching) / f64::from(self.count.clamp(1, MEMORY / 2));
    }

    /// In seconds, of the newest three readings that lie `stride` apart.
    fn latest_zigzag(&self, stride: usize) -> Option<f64> {
        let queue = |step: usize| Some(seconds(self.history.get(step * stride)?.queue));
        let (a, b, c) = (queue(0)?, queue(1)?, queue(2)?);
        Some((b - a.max(c)).max(a.min(c) - b).max(0.0))
    }
}

impl Interval {
    /// While the RTT falls from one packet to the next, a burst is still arriving.
    fn ends_before(&self, sample: &Reading, length: Duration, base_rtt: Duration) -> bool {
        let is_new_burst = sample.sent_at > self.latest.0 && sample.rtt >= self.latest.1;
        let length = if is_new_burst {
            length
        } else {
            length.max(base_rtt) * LONGEST_BUNCH
        };
        self.acks >= LEAST_ACKS && sample.sent_at >= self.began + length
    }

    fn add(&mut self, sample: Reading, wait: Duration) {
        self.acks = self.acks.saturating_add(1);
        self.best = self.best.merged(sample);
        if sample.sent_at > self.latest.0 {
            self.latest = (sample.sent_at, sample.rtt);
        }
        self.longest_wait = self.longest_wait.max(wait).max(sample.rtt);
        self.spread = self.spread.max(self.longest_wait - sample.rtt);
    }
}

impl Reading {
    fn merged(self, later: Self) -> Self {
        Self {
            rtt: self.rtt.min(later.rtt),
            app_limited: self.app_limited || later.app_limited,
            ..std::cmp::min_by_key(later, self, |it| it.queue)
        }
    }
}

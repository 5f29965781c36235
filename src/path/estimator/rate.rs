//! The rate at which packets passed the bottleneck, and how much it changes.

use super::{Reading, TICK};
use crate::units::{Duration, Fraction, Instant, Rate, SaturatingSub, seconds};

/// A rate is measured over half a round trip, and over this many intervals at the least.
const LEAST_INTERVALS: usize = 3;
/// It is also measured over this many times the jitter, which then puts it out by an eighth at most.
const LEAST_JITTERS: u32 = 8;
/// The comparisons that the swing is averaged over: eight round trips or more. The first few count
/// for up to four times as much, so that a link is known soon.
const SWING_MEMORY: u8 = 16;
/// Chance lets this much more than the usual share be lost before the rate counts arrivals alone.
const LOSS_MARGIN: f64 = 1.05;

/// What the latest readings show.
#[derive(Debug, Clone, Copy)]
pub struct Throughput {
    pub rate: Rate,
    pub app_limited: bool,
}

/// What a rate is measured against.
#[derive(Debug, Clone, Copy)]
pub struct Conditions {
    pub mss: u32,
    pub base_rtt: Duration,
    pub jitter: Duration,
    pub random_loss: Fraction,
}

#[derive(Debug, Default)]
pub struct RateMeter {
    swing: f64,
    comparisons: u8,
    /// Each stretch of readings counts once towards the swing.
    compared_until: Option<Instant>,
}

/// Readings in a row, the newest first.
#[derive(Debug, Clone, Copy)]
struct Stretch<'a> {
    readings: &'a [Reading],
    conditions: &'a Conditions,
}

impl RateMeter {
    /// `readings` has the newest first.
    pub fn on_reading(
        &mut self,
        readings: &[Reading],
        conditions: &Conditions,
    ) -> Option<Throughput> {
        let latest = Stretch::latest(readings, conditions)?;
        // One stretch is left out between the two. Neighbours would share a reading, whose error
        // would raise the one rate and lower the other.
        let before = readings.get(2 * (latest.readings.len() - 1)..);
        if let Some(earlier) = before.and_then(|before| Stretch::latest(before, conditions)) {
            self.compare(&earlier, &latest);
        }
        // The rate over all the readings is steadier, so it holds as far as jitter explains the gap.
        let (rate, error) = (latest.rate(), latest.uncertainty());
        let steady = Stretch { readings, ..latest }.rate();
        Some(Throughput {
            rate: steady.clamp(rate * (1.0 - error), rate * (1.0 + error)),
            app_limited: latest.readings.iter().any(|each| each.app_limited),
        })
    }

    fn compare(&mut self, earlier: &Stretch<'_>, latest: &Stretch<'_>) {
        let is_new = self.compared_until <= Some(latest.oldest().sent_at);
        if !is_new || !earlier.is_full() || !latest.is_full() {
            return;
        }
        self.compared_until = Some(latest.readings[0].sent_at);
        let change = (latest.rate().mbit().max(1e-6) / earlier.rate().mbit().max(1e-6)).ln();
        // In a shared queue, our rate and the queue rise and fall together with our own sending.
        let is_our_doing = (change > 0.0) == (latest.growth() > earlier.growth());
        let certain =
            change.abs() - earlier.uncertainty() - latest.uncertainty() - latest.segment_share();
        let sample = if is_our_doing { 0.0 } else { certain }.clamp(0.0, 1.0);
        self.comparisons = (self.comparisons + 1).clamp(SWING_MEMORY / 4, SWING_MEMORY);
        self.swing += (sample - self.swing) / f64::from(self.comparisons);
    }

    pub fn swing(&self) -> Fraction {
        Fraction::new(self.swing)
    }
}

impl<'a> Stretch<'a> {
    /// The shortest that gives a sound rate, or else all there is.
    fn latest(readings: &'a [Reading], conditions: &'a Conditions) -> Option<Self> {
        let newest = readings.first()?.sent_at;
        let span = (conditions.base_rtt / 2).max(conditions.jitter * LEAST_JITTERS);
        let is_enough = |age: &usize| readings[*age].sent_at + span <= newest;
        let age = (LEAST_INTERVALS..readings.len()).find(is_enough);
        let readings = &readings[..=age.unwrap_or(readings.len() - 1)];
        let stretch = Self {
            readings,
            conditions,
        };
        (stretch.oldest().sent_at < newest).then_some(stretch)
    }

    /// The bytes sent between its ends, over the time between their leaving the bottleneck.
    fn rate(&self) -> Rate {
        let (old, new) = (self.oldest(), &self.readings[0]);
        let sent = new.position.saturating_sub(old.position) as f64;
        let arrived = new.delivered.saturating_sub(old.delivered) as f64;
        // What overflowed a buffer or a policer never passed the bottleneck.
        let passed = arrived / (1.0 - self.conditions.random_loss.get()) * LOSS_MARGIN;
        Rate::of(sent.min(passed), self.length())
    }

    fn length(&self) -> Duration {
        let (old, new) = (self.oldest(), &self.readings[0]);
        let [from, to] =
            [old, new].map(|each| each.sent_at + each.queue.max(self.conditions.jitter));
        // When a route gets shorter, packets seem to leave together.
        to.saturating_sub(from).max((new.sent_at - old.sent_at) / 4)
    }

    /// How fast the queue grew, in seconds a second.
    fn growth(&self) -> f64 {
        let (old, new) = (self.oldest(), &self.readings[0]);
        (seconds(new.queue) - seconds(old.queue)) / seconds(new.sent_at - old.sent_at)
    }

    /// The share by which jitter may put its rate out. Without a queue the rate is that of sending,
    /// which is known exactly.
    fn uncertainty(&self) -> f64 {
        let jitter = self.conditions.jitter;
        if self.oldest().queue.max(self.readings[0].queue) <= jitter {
            return 0.0;
        }
        (seconds(jitter + TICK) / seconds(self.length()).max(1e-6)).min(0.5)
    }

    /// One segment's share of its bytes: the error of counting in whole packets.
    fn segment_share(&self) -> f64 {
        f64::from(self.conditions.mss) / self.rate().bytes_in(self.length()).max(1) as f64
    }

    /// Only a link with a queue shows its own rate, and not the sender's.
    fn is_full(&self) -> bool {
        let is_queued = |each: &Reading| each.queue > self.conditions.jitter.max(TICK);
        self.readings.iter().all(is_queued)
    }

    fn oldest(&self) -> &Reading {
        &self.readings[self.readings.len() - 1]
    }
}

//! What one run measured, flow by flow.

use crate::lab::statistics::Spread;
use crate::units::{Duration, Instant};

#[derive(Debug, Clone, PartialEq)]
pub struct Outcome {
    pub flows: Vec<FlowOutcome>,
    /// The time between two of a flow's samples. The first is taken at time zero.
    pub interval: Duration,
    /// Data segments sent in the whole run, the warm-up included.
    pub packets: u64,
    /// Those that came back.
    pub pings: Vec<Ping>,
    /// The median time of the follow-up's connections.
    pub follow_up_s: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ping {
    pub sent: Duration,
    pub rtt: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub struct FlowOutcome {
    /// Its place among the scenario's groups.
    pub group: usize,
    pub start: Duration,
    /// When it stopped or completed, if that was before the run's end.
    pub end: Option<Duration>,
    /// From the start until the receiver had all of a flow with a size.
    pub completion: Option<Duration>,
    pub tally: Tally,
    /// The coefficient of variation of the bytes that arrived in intervals of two round trips.
    pub variation: Option<f64>,
    pub samples: Vec<Sample>,
}

/// Counts since the warm-up. Only the direction of the data is counted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    /// Payload that the receiver has had in order.
    pub delivered_bytes: u64,
    pub sent: u64,
    pub lost: u64,
    pub retransmissions: u64,
    pub timeouts: u64,
    /// The time that segments waited in queues, summed.
    pub queueing: Duration,
    /// The longest wait in any one queue.
    pub max_queueing: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Sample {
    /// Since the flow began, in order or not.
    pub arrived_bytes: u64,
    /// In segments.
    pub window: f32,
    pub increase: Option<f32>,
}

impl Outcome {
    /// The sample that is taken at `time`, or next after it.
    pub fn sample_at(&self, time: Duration) -> usize {
        time.total_micros().div_ceil(self.interval.total_micros()) as usize
    }
}

impl FlowOutcome {
    /// The bytes that arrived between two samples, if the run got as far as the second.
    pub fn arrived(&self, from: usize, to: usize) -> Option<f64> {
        Some((self.samples.get(to)?.arrived_bytes - self.samples[from].arrived_bytes) as f64)
    }
}

/// The spread of the bytes that arrive in equal intervals, gathered as they come.
#[derive(Debug)]
pub(super) struct Variation {
    interval: Duration,
    /// The end of the interval that is being filled.
    until: Instant,
    bytes: u64,
    spread: Spread,
}

impl Variation {
    pub fn new(start: Instant, interval: Duration) -> Self {
        let interval = interval.max(Duration::from_micros(1));
        Self {
            interval,
            until: start + interval,
            bytes: 0,
            spread: Spread::default(),
        }
    }

    /// Leaves out all before `now`.
    pub fn restart(&mut self, now: Instant) {
        *self = Self::new(now.max(self.until - self.interval), self.interval);
    }

    pub fn add(&mut self, now: Instant, bytes: u64) {
        if now >= self.until {
            self.spread.add(std::mem::take(&mut self.bytes) as f64);
            let passed = (now - self.until).total_micros() / self.interval.total_micros() + 1;
            self.spread.add_zeros(passed - 1);
            self.until += Duration::from_micros(passed * self.interval.total_micros());
        }
        self.bytes += bytes;
    }

    pub fn coefficient(&self) -> Option<f64> {
        self.spread.variation()
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/lab/sim/outcome.rs"]
mod tests;

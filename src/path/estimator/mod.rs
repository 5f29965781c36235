//! What is known of a path, measured once for every controller.
//!
//! Bursty delivery, jitter and delayed ACKs only ever add to a packet's delay, whereas a queue
//! raises the delay of all packets. So the estimator cuts time into intervals that are longer than
//! a burst, and takes one [`Reading`] from each: the packet that was delayed least. The queue, the
//! jitter and the rate all come from those readings. `docs/algorithms.md` has the reasoning.

mod base;
mod loss;
mod one_way;
mod peer_clock;
mod rate;
mod readings;
mod step;
#[cfg(test)]
#[path = "../../../tests/unit/path/estimator.rs"]
mod tests;

use super::Flight;
use crate::units::{Duration, Fraction, Instant, Rate, SaturatingSub, seconds};
use loss::Losses;
use rate::{Conditions, RateMeter};
use readings::Readings;
use step::StepDetector;

pub use base::BaseDelay;
pub use loss::LossVerdict;
pub use one_way::OneWayDelay;
pub use peer_clock::TICK;
pub use readings::{INTERVALS_PER_RTT, Reading};

/// The buffer counts as full from this share of the longest queue. It is CUBIC's Beta, since a rival
/// may have backed off by the time that a loss shows.
const FULL_FROM: f64 = 0.7;

/// One ACK that delivered new data, as the sender saw it.
#[derive(Debug, Clone, Copy)]
pub struct Observation {
    pub now: Instant,
    pub mss: u32,
    pub bytes: u64,
    /// All that the flight has delivered, with those.
    pub delivered: u64,
    /// When the oldest of those bytes was sent.
    pub oldest_sent_at: Instant,
    /// When the newest was sent, and the state of the flight at that time.
    pub newest: Flight,
    /// Absent when the newest was a retransmission.
    pub rtt: Option<Duration>,
    /// The peer's TSval.
    pub tsval: Option<u32>,
}

/// The estimator's present view of the path.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    /// The latest reading, if this flight has given one.
    pub reading: Option<Reading>,
    /// The RTT with empty queues. It follows a change of route within a few round trips.
    pub base_rtt: Duration,
    /// The queue that stands in the direction of the data, jitter included.
    pub queue: Duration,
    /// How much of `queue` may be no queue at all.
    pub jitter: Duration,
    /// How much longer than the last packet of a burst the first waits for its ACK, on average.
    pub bunching: Duration,
    /// The rate at which packets passed the bottleneck lately, counting those that were then lost.
    pub rate: Rate,
    /// By how much that rate changes within a round trip while the link is full, on average.
    pub swing: Fraction,
    /// The sender ran short of data meanwhile, so the path may carry more.
    pub app_limited: bool,
    /// The share of packets that the path loses whatever our rate.
    pub random_loss: Fraction,
    /// There has been an overload, and the estimator is finding out whether sending less ends it.
    pub is_testing_loss: bool,
    /// The latest packet met about the longest queue that any has, so a loss now is an overflow.
    pub is_buffer_full: bool,
    /// The longest that has stood, which the buffer holds at least.
    pub longest_queue: Duration,
}

/// What one ACK has changed.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Changes {
    /// There is a new reading.
    pub reading: bool,
    /// What had looked like a queue has proved to be a longer route.
    pub longer_route: bool,
    pub loss: Option<LossVerdict>,
}

#[derive(Debug)]
pub struct Estimator {
    base: BaseDelay,
    readings: Readings,
    step: StepDetector,
    meter: RateMeter,
    losses: Losses,
    /// The base RTT with the longest queue. It holds though the base RTT ages into a standing queue.
    longest_rtt: Duration,
    estimate: Estimate,
}

impl Estimate {
    /// Nothing is known but the handshake's RTT.
    pub const fn unmeasured(rtt: Duration) -> Self {
        Self {
            reading: None,
            base_rtt: rtt,
            queue: Duration::ZERO,
            jitter: Duration::ZERO,
            bunching: Duration::ZERO,
            rate: Rate::ZERO,
            swing: Fraction::ZERO,
            app_limited: true,
            random_loss: Fraction::ZERO,
            is_testing_loss: false,
            is_buffer_full: false,
            longest_queue: Duration::ZERO,
        }
    }

    /// What the path carries, if that was `known` before. Only a full link can show it to be less.
    pub fn capacity(&self, known: Rate) -> Rate {
        let is_full = !self.app_limited && self.certain_queue() > TICK;
        self.rate.max(if is_full { Rate::ZERO } else { known })
    }

    /// The queue that jitter cannot explain.
    pub fn certain_queue(&self) -> Duration {
        self.queue.saturating_sub(self.jitter)
    }
}

impl Estimator {
    pub fn new(now: Instant, rtt: Duration) -> Self {
        Self {
            base: BaseDelay::new(now),
            readings: Readings::default(),
            step: StepDetector::default(),
            meter: RateMeter::default(),
            losses: Losses::default(),
            longest_rtt: Duration::ZERO,
            estimate: Estimate::unmeasured(rtt),
        }
    }

    pub fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    pub fn on_ack(&mut self, seen: &Observation) -> Changes {
        self.losses.on_delivery(seen);
        // A small packet crosses a slow link sooner than a full one can.
        let Some(rtt) = seen.rtt.filter(|_| seen.bytes >= u64::from(seen.mss)) else {
            return self.without_reading(seen);
        };
        let queue = self.base.excess(seen.now, rtt, seen.tsval);
        self.on_delay(seen, rtt, queue)
    }

    /// The same for a caller that has worked out the `queue` and the `base_rtt` itself.
    pub fn on_measured_ack(
        &mut self,
        seen: &Observation,
        queue: Duration,
        base_rtt: Duration,
    ) -> Changes {
        self.losses.on_delivery(seen);
        self.base.raise(seen.now, Duration::ZERO, base_rtt);
        match seen.rtt {
            Some(rtt) => self.on_delay(seen, rtt, queue),
            None => self.without_reading(seen),
        }
    }

    fn on_delay(&mut self, seen: &Observation, rtt: Duration, queue: Duration) -> Changes {
        self.estimate.base_rtt = self.base.rtt();
        let closed = self.readings.add(seen, rtt, queue, self.base.rtt());
        let changes = match closed {
            Some(reading) => self.on_reading(seen, reading),
            None => self.without_reading(seen),
        };
        self.estimate.queue = self.readings.standing_queue();
        self.watch_buffer(queue);
        changes
    }

    pub fn on_lost(&mut self, bytes: u64, starts_hole: bool) {
        self.losses.on_lost(bytes, starts_hole);
    }

    /// The latest losses have proved to be none.
    pub fn on_spurious(&mut self) {
        self.losses.on_spurious();
        self.estimate.is_testing_loss = false;
    }

    /// No rise of the delay so far is to be taken for a longer route.
    pub fn forget_jump(&mut self) {
        self.step = StepDetector::default();
    }

    /// All has been acknowledged. Returns whether what has been learned is worth keeping.
    pub fn rest(&mut self) -> bool {
        self.forget_jump();
        self.losses.rest();
        self.estimate = Estimate {
            reading: None,
            queue: Duration::ZERO,
            app_limited: true,
            ..self.estimate
        };
        // A flow that sends in bursts may never fill the buffer again.
        self.readings.rest() || self.estimate.longest_queue > self.estimate.jitter + TICK
    }

    /// The packet after a loss has met about the queue that dropped it. Its ACK may have been held up.
    fn watch_buffer(&mut self, queue: Duration) {
        let estimate = &mut self.estimate;
        self.longest_rtt = self.longest_rtt.max(estimate.base_rtt + estimate.queue);
        estimate.longest_queue = self.longest_rtt - estimate.base_rtt;
        let met = queue.saturating_sub(estimate.bunching).max(estimate.queue);
        estimate.is_buffer_full = met > estimate.jitter * 2 + TICK
            && seconds(met) >= FULL_FROM * seconds(estimate.longest_queue);
    }

    /// Losses are judged at each reading. But when most packets are lost, nearly all that arrive are
    /// retransmissions, which give no readings, and the verdict cannot wait for one.
    fn without_reading(&mut self, seen: &Observation) -> Changes {
        let rtt = self.estimate.base_rtt;
        let mut changes = Changes::default();
        if self.losses.is_overdue(seen.now, rtt) {
            changes.loss = self.judge_losses(seen, rtt);
        }
        changes
    }

    fn judge_losses(&mut self, seen: &Observation, base_rtt: Duration) -> Option<LossVerdict> {
        let verdict = self.losses.judge(seen, base_rtt);
        self.estimate.random_loss = self.losses.random();
        self.estimate.is_testing_loss = self.losses.is_testing();
        verdict
    }

    fn on_reading(&mut self, seen: &Observation, reading: Reading) -> Changes {
        let jitter = self.readings.jitter();
        let step = self
            .step
            .on_reading(self.readings.all(), jitter, self.losses.random())
            // A buffer that overflows holds a level queue too.
            .filter(|_| !self.losses.is_testing());
        if let Some(step) = step {
            // The way back may have grown as much. The rest of the RTT is its queue.
            let most = self.base.rtt() + (step + jitter + TICK) * 2;
            self.base.raise(seen.now, step, reading.rtt.min(most));
            self.readings.lower_queues(step);
        }
        let conditions = Conditions {
            mss: seen.mss,
            base_rtt: self.base.rtt(),
            jitter,
            random_loss: self.losses.random(),
        };
        let throughput = self.meter.on_reading(self.readings.all(), &conditions);
        // Segments take longer to cross a link that has slowed down, which is no new route.
        let pair = 2.0 * f64::from(seen.mss) / self.estimate.rate.bytes_per_second().max(1.0);
        let loss = self.judge_losses(seen, self.base.rtt());
        self.estimate = Estimate {
            reading: self.readings.latest(),
            base_rtt: self.base.rtt(),
            queue: self.readings.standing_queue(),
            jitter,
            bunching: self.readings.bunching(),
            rate: throughput.map_or(Rate::ZERO, |each| each.rate),
            swing: self.meter.swing(),
            app_limited: throughput.is_none_or(|each| each.app_limited),
            ..self.estimate
        };
        Changes {
            reading: true,
            longer_route: step.is_some_and(|step| seconds(step) > pair),
            loss,
        }
    }
}

//! Turns the delays that a link's flows measure into those of one flow.

use super::Direction;
use super::probe_rtt::Doubt;
use super::send_log::SendLog;
use crate::path::{Estimate, FRAME, INTERVALS_PER_RTT};
use crate::units::{Duration, Instant, Rate, SaturatingSub, duration, seconds};

/// Even on an empty link a pair of full frames takes this many frames' time longer than a SYN.
const SERIALISED_FRAMES: u64 = 2;
/// The weights of a longer and of a shorter sample in the queue on the way back. It leans to the
/// shorter ones, since bunched ACKs only ever add to it.
const RETURN_WEIGHTS: (f64, f64) = (1.0 / 16.0, 0.25);

#[derive(Debug, Clone, Copy)]
pub struct Delay {
    /// The queue on the way out.
    pub queue: Duration,
    /// That on the way back, if the peer's clock tells the two apart.
    pub return_queue: Option<Duration>,
    /// How much longer than the flow's least its round trip was.
    pub excess: Duration,
    /// The part of `queue` that rests on a guess, since the flow has not seen the link's queue empty.
    pub hidden: Duration,
    /// There is no such part, and that is more than a guess too.
    pub is_calibrated: bool,
    pub doubt: Doubt,
    /// The [`Delays::route`] that `queue` was measured on.
    pub route: u32,
}

#[derive(Debug, Default)]
pub struct Delays {
    /// Counts the times that the route has become longer for all flows.
    pub route: u32,
    /// On the way in, when the queue was last emptied on purpose.
    pub emptied_at: Option<Instant>,
    /// When the latest packet of a calibrated flow was sent, and its queue.
    calibrated: Option<(Instant, Duration)>,
    /// When the latest packet that has given a delay was sent.
    newest: Option<Instant>,
    /// The queue on the way back, in seconds.
    return_queue: f64,
}

impl Delays {
    pub fn return_queue(&self) -> Duration {
        duration(self.return_queue)
    }

    /// Whether a delay may count as the link's. One that a later packet has overtaken met a queue
    /// elsewhere. A newcomer's would let the queue creep up, since it takes a part of it for its path.
    pub fn admits(&mut self, sent_at: Instant, delay: &Delay, base_rtt: Duration) -> bool {
        if let Some(queue) = delay.return_queue {
            let (error, (up, down)) = (seconds(queue) - self.return_queue, RETURN_WEIGHTS);
            self.return_queue += error * if error > 0.0 { up } else { down };
        }
        if delay.route != self.route {
            return false;
        }
        let interval = base_rtt / INTERVALS_PER_RTT;
        let has_better = self.calibrated.is_some_and(|it| sent_at < it.0 + interval);
        let is_calibrated = delay.is_calibrated;
        if is_calibrated && self.calibrated.is_none_or(|(at, _)| at <= sent_at) {
            self.calibrated = Some((sent_at, delay.queue));
        }
        if Some(sent_at) < self.newest || (has_better && !is_calibrated) {
            return false;
        }
        self.newest = Some(sent_at);
        true
    }
}

/// What a flow may ask about the link's queue, to judge its own delays.
#[derive(Debug, Clone, Copy)]
pub struct Gauge<'a> {
    pub direction: Direction,
    pub delays: &'a Delays,
    pub log: &'a SendLog,
    pub estimate: &'a Estimate,
    pub rate: Rate,
    pub base_rtt: Duration,
    /// When sending last began on an empty link.
    pub woke_at: Instant,
}

impl Gauge<'_> {
    /// The queue that a flow's first full packet has met: as the `excess` of its RTT over the
    /// handshake's shows it, and as the other flows see it.
    pub fn first_queue(&self, sent_at: Instant, excess: Duration) -> (Duration, Duration) {
        if sent_at <= self.woke_at && self.direction == Direction::Outward {
            return Default::default();
        }
        let own_time = match self.direction {
            Direction::Inward if self.rate == Rate::ZERO => Duration::ZERO,
            _ => self.time_for(SERIALISED_FRAMES * u64::from(FRAME)),
        };
        (excess.saturating_sub(own_time), self.estimate.queue)
    }

    /// The most queue that a packet can have met, by the latest of a calibrated flow and by what was sent since.
    pub fn queue_bound(&self, now: Instant, sent_at: Instant) -> Option<Duration> {
        if self.direction == Direction::Inward {
            // It has entered the queue no sooner than that packet did.
            let (at, _) = self.delays.calibrated?;
            return Some(now.saturating_sub(at + self.base_rtt) + self.estimate.bunching);
        }
        let is_recent = |&(at, _): &(Instant, _)| at <= sent_at && sent_at < at + self.base_rtt;
        let (at, queue) = self.delays.calibrated.filter(is_recent)?;
        let filled = queue + self.time_for(self.log.sent_by(sent_at) - self.log.sent_by(at));
        let drained = (sent_at - at) + self.time_for(SERIALISED_FRAMES * u64::from(FRAME));
        Some(filled.saturating_sub(drained))
    }

    fn time_for(&self, bytes: u64) -> Duration {
        duration(bytes as f64 / self.rate.bytes_per_second().max(1.0))
    }

    /// How much later a packet left its `queue` than one that was sent after it, and how much of that
    /// may be noise.
    pub fn lag(&self, sent_at: Instant, queue: Duration) -> (Duration, Duration) {
        let most = self.log.longest_wait(sent_at).unwrap_or(queue);
        let noise = (self.estimate.jitter + self.estimate.bunching) * 2;
        (queue.saturating_sub(most), noise)
    }
}

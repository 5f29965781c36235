//! Turns the delays that a link's flows measure into those of one flow.

use smoltcp::time::{Duration, Instant};

use crate::path::INTERVALS_PER_RTT;
use crate::units::{duration, seconds};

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
    /// The flow's baseline is new, or has just proved to be too high.
    pub is_revised: bool,
    /// The [`Delays::route`] that `queue` was measured on.
    pub route: u32,
}

#[derive(Debug, Default)]
pub struct Delays {
    /// Counts the times that the route has become longer for all flows.
    pub route: u32,
    /// When the latest packet of a calibrated flow was sent, and its queue.
    pub calibrated: Option<(Instant, Duration)>,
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
        let has_better = self
            .calibrated
            .is_some_and(|(at, _)| sent_at < at + interval);
        let is_calibrated = delay.hidden == Duration::ZERO;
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

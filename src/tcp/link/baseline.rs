//! Turns one flow's round trips into the queue at the shared link.
//!
//! A flow takes its least delay for that of its path. If a queue stood at the link all that time,
//! the flow cannot see it, and each newcomer would make the queue seem shorter. So the baseline
//! keeps an estimate of that hidden queue, until the flow's delay has fallen by as much.

use super::Direction;
use super::delays::{Delay, Gauge};
use super::probe_rtt::Doubt;
use crate::path::{BaseDelay, Observation};
use crate::units::{Duration, Instant, SaturatingSub};

/// A least RTT that falls by more than this held a queue. Less is the hosts' own noise.
const NOTABLE_FALL: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub struct Baseline {
    delay: BaseDelay,
    route: u32,
    first_rtt: Duration,
    /// The queue that `first_rtt` holds, and how much of it the flow's own handshake has proved.
    first_queue: Duration,
    proved: Duration,
    noted_fall: Duration,
    /// When it began, if that was on a busy way in. Until the queue is emptied, a fall of its delay may
    /// be only its own first burst passing, and such errors would add up from flow to flow.
    began_queued: Option<Instant>,
}

impl Baseline {
    /// `least_rtt` is the flow's so far, with that of its handshake.
    pub fn new(
        now: Instant,
        sent_at: Instant,
        rtt: Duration,
        least_rtt: Option<Duration>,
        link: Option<Gauge<'_>>,
    ) -> Self {
        let excess = least_rtt.map_or(Duration::ZERO, |least| rtt.saturating_sub(least));
        let (proved, guessed) =
            link.map_or_else(Default::default, |link| link.first_queue(sent_at, excess));
        Self {
            proved,
            noted_fall: Duration::ZERO,
            began_queued: link
                .filter(|it| it.direction == Direction::Inward && it.estimate.reading.is_some())
                .map(|_| sent_at),
            delay: BaseDelay::new(now),
            route: link.map_or(0, |it| it.delays.route),
            first_rtt: rtt,
            first_queue: proved.max(guessed),
        }
    }

    /// The route of all flows has become longer since it was made.
    pub fn is_outdated(&self, link: Option<Gauge<'_>>) -> bool {
        link.is_some_and(|link| link.delays.route != self.route)
    }

    pub fn measure(
        &mut self,
        seen: &Observation,
        rtt: Duration,
        least_rtt: Duration,
        link: Option<Gauge<'_>>,
    ) -> Delay {
        let return_queue = link.map_or(Duration::ZERO, |it| it.delays.return_queue());
        let bound = link.and_then(|it| it.queue_bound(seen.now, seen.newest.at));
        let inward = link.filter(|it| it.direction == Direction::Inward);
        let emptied_at = inward.and_then(|it| it.delays.emptied_at);
        if self
            .began_queued
            .take_if(|at| emptied_at >= Some(*at))
            .is_some()
        {
            // A guessed queue that has not gone by now was never there, or is not ours to remove.
            self.first_queue = self.proved;
        }
        let before = self.delay.rtt();
        let had_clock = self.delay.has_forward_delay();
        let mut own = self.delay.excess(seen.now, rtt, seen.tsval);
        let excess = rtt - self.delay.rtt();
        if !had_clock && self.delay.has_forward_delay() {
            // The peer's clock takes some samples to read, so its first delay hides a queue as well.
            own = excess.saturating_sub(return_queue);
            self.delay.discount_forward(own);
        }
        if let Some(bound) = bound {
            let most = bound.saturating_sub(own) + self.fallen();
            self.first_queue = self.first_queue.min(most).max(self.proved);
        }
        Delay {
            queue: own + self.hidden(),
            excess: rtt.saturating_sub(least_rtt),
            return_queue: had_clock.then(|| excess.saturating_sub(own)),
            hidden: self.hidden(),
            is_calibrated: self.hidden() == Duration::ZERO && self.began_queued.is_none(),
            doubt: match rtt + NOTABLE_FALL < before {
                _ if self.route > 0 && self.has_fallen_anew() => Doubt::Fallen,
                true => Doubt::New,
                false if before == Duration::ZERO => Doubt::New,
                false => Doubt::None,
            },
            route: self.route,
        }
    }

    /// The flow's RTT with empty queues.
    pub fn rtt(&self) -> Duration {
        let least = self.delay.rtt();
        least - self.hidden().min((least / 2).max(self.proved).min(least))
    }

    /// A queue that drains lowers the least RTT in many small steps.
    fn has_fallen_anew(&mut self) -> bool {
        let is_notable = self.fallen() > self.noted_fall + NOTABLE_FALL;
        if is_notable {
            self.noted_fall = self.fallen();
        }
        is_notable
    }

    fn hidden(&self) -> Duration {
        self.first_queue.saturating_sub(self.fallen())
    }

    fn fallen(&self) -> Duration {
        self.first_rtt - self.delay.rtt().min(self.first_rtt)
    }
}

//! The delay of an empty path, and each packet's excess over it in the direction of the data.

use smart_default::SmartDefault;

use super::peer_clock::{PeerClock, TICK};
use crate::units::{Duration, Instant};

/// The least delays are those of the present period and the one before. A shorter memory would
/// take the bottom of a rival's sawtooth for an empty queue.
pub const PERIOD: Duration = Duration::from_secs(30);
/// Two clocks drift apart by at most one part in this many: 100 ppm for each of two crystals.
pub const DRIFT: i64 = 5000;

#[derive(Debug, SmartDefault)]
pub struct BaseDelay {
    periods: [Least; 2],
    #[default(Instant::ZERO)]
    period_start: Instant,
    /// `None` once it has proved to be no clock of a known pace.
    #[default(Some(PeerClock::default()))]
    clock: Option<PeerClock>,
    borrowed: Option<Borrowed>,
    /// What has been taken off the least forward delay on the owner's word, in microseconds.
    discount: i64,
}

/// A peer that is a gateway repeats its host's latest TSval, which is as old as that host's latest
/// segment. But a new value was read after our previous ACK left the peer, so it dates that one.
#[derive(Debug, Clone, Copy)]
struct Borrowed {
    /// The previous ACK's TSval, the time at which its packet was sent, and its RTT.
    previous: (u32, i64, i64),
    /// The queue on the way back, as last measured.
    return_queue: i64,
}

/// What a TSval says of the packet that it dates, in microseconds.
#[derive(Debug, Clone, Copy)]
struct Dated {
    rtt: i64,
    /// A borrowed clock can only make it too long.
    forward: i64,
    /// That of the packet whose ACK brought the value. A borrowed clock can only make it too short.
    own_forward: i64,
}

/// Times are in microseconds. A forward delay includes the offset between the two clocks, so only
/// the difference of two means anything.
#[derive(Debug, Clone, Copy, Default)]
struct Least {
    rtt: Option<i64>,
    forward: Option<i64>,
    /// The least RTT that came with a forward delay, and that delay. It is never too long, or the
    /// later ones would seem to shrink.
    anchor: Option<(i64, i64)>,
}

impl BaseDelay {
    pub fn new(now: Instant) -> Self {
        Self {
            period_start: now,
            ..Self::default()
        }
    }

    /// Takes in a sample, and returns how much longer than the least it took to reach the peer.
    /// Without the peer's clock, a queue on the way back counts too.
    pub fn excess(&mut self, now: Instant, rtt: Duration, tsval: Option<u32>) -> Duration {
        if now >= self.period_start + PERIOD {
            (self.periods, self.period_start) = ([Least::default(), self.periods[0]], now);
        }
        let rtt = micros(rtt);
        let dated = tsval.and_then(|tsval| self.forward_delay(now, rtt, tsval));
        // Under a borrowed clock an equal RTT leaves the anchor, against which a wrong pace then shows.
        let anchored = self.borrowed.and(self.least().anchor);
        self.periods[0] = self.periods[0].min(Least {
            rtt: Some(rtt),
            forward: dated.map(|it| it.forward),
            anchor: dated
                .map(|it| (rtt, it.own_forward))
                .filter(|new| anchored.is_none_or(|old| new.0 != old.0)),
        });

        let least_rtt = self.least().rtt.unwrap_or(rtt);
        let excess = |rtt: i64| rtt - least_rtt;
        if let Some((dated, least)) = dated.zip(self.least().forward) {
            // The way out holds no more queue than the round trip. A discount that says so was too
            // large, and would read as a queue for a minute.
            let surplus = dated.own_forward - least - excess(rtt) - micros(TICK);
            self.add_discount(-surplus.clamp(0, self.discount));
        }
        // The clock may only take delay away, or one that runs fast would read as a queue.
        let return_queue = dated
            .zip(self.least().forward)
            .map(|(it, least)| (excess(it.rtt) - (it.forward - least + micros(TICK))).max(0));
        let return_queue = match &mut self.borrowed {
            Some(borrowed) => {
                borrowed.return_queue = return_queue.unwrap_or(borrowed.return_queue);
                borrowed.return_queue
            }
            None => return_queue.unwrap_or(0),
        };
        Duration::from_micros((excess(rtt) - return_queue).max(0) as u64)
    }

    pub fn rtt(&self) -> Duration {
        Duration::from_micros(self.least().rtt.unwrap_or(0) as u64)
    }

    /// The peer's clock has given a forward delay.
    pub fn has_forward_delay(&self) -> bool {
        self.least().forward.is_some()
    }

    /// The least forward delay so far is thought to hold this `queue`.
    pub fn discount_forward(&mut self, queue: Duration) {
        self.add_discount(micros(queue));
    }

    /// The way out has become longer by `step`, and the round trip now takes `rtt`.
    pub fn raise(&mut self, now: Instant, step: Duration, rtt: Duration) {
        let forward = self.least().forward;
        let raised = Least {
            rtt: Some(micros(rtt)),
            forward: forward.map(|least| least + micros(step)),
            anchor: None,
        };
        (self.periods, self.period_start) = ([raised; 2], now);
    }

    fn forward_delay(&mut self, now: Instant, rtt: i64, tsval: u32) -> Option<Dated> {
        let acked_at = self.clock.as_mut()?.read(now, tsval)?;
        let latest = (tsval, now.total_micros() - rtt, rtt);
        let (_, sent_at, rtt) = match &mut self.borrowed {
            Some(it) => {
                Some(std::mem::replace(&mut it.previous, latest)).filter(|it| it.0 != tsval)?
            }
            None => latest,
        };
        let forward = acked_at - sent_at;
        let dated = Dated {
            rtt,
            forward,
            own_forward: acked_at - latest.1,
        };
        let Some((least_rtt, usual)) = self.least().anchor else {
            return Some(dated);
        };
        // Neither direction can become shorter than nothing. The way out is about half of an empty
        // path, and a clock that lags would make it seem to shrink.
        let slack = 2 * micros(TICK) + 2 * micros(PERIOD) / DRIFT;
        let shrunk = (least_rtt - rtt).max(0) + least_rtt.min(rtt) / 2;
        if forward - usual >= -shrunk - slack
            && (self.borrowed.is_some() || forward - usual <= rtt + slack)
        {
            return Some(dated);
        }
        self.borrowed = self.borrowed.xor(Some(Borrowed {
            previous: latest,
            return_queue: 0,
        }));
        self.clock.take_if(|_| self.borrowed.is_none());
        for period in &mut self.periods {
            (period.forward, period.anchor) = (None, None);
        }
        None
    }

    fn add_discount(&mut self, amount: i64) {
        self.discount += amount;
        for period in &mut self.periods {
            period.forward = period.forward.map(|least| least - amount);
        }
    }

    fn least(&self) -> Least {
        self.periods[1].min(self.periods[0])
    }
}

impl Least {
    fn min(self, newer: Self) -> Self {
        Self {
            rtt: lesser(self.rtt, newer.rtt, |&rtt| rtt),
            forward: lesser(self.forward, newer.forward, |&delay| delay),
            anchor: lesser(self.anchor, newer.anchor, |&(rtt, _)| rtt),
        }
    }
}

/// Of equals, the newer.
fn lesser<T>(older: Option<T>, newer: Option<T>, key: fn(&T) -> i64) -> Option<T> {
    newer.into_iter().chain(older).min_by_key(key)
}

fn micros(span: Duration) -> i64 {
    span.total_micros() as i64
}

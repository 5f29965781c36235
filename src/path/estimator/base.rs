//! The delay of an empty path, and each packet's excess over it in the direction of the data.

use smoltcp::time::{Duration, Instant};

use super::peer_clock::{PeerClock, TICK};

/// The least delays are those of the present period and the one before. A shorter memory would
/// take the bottom of a rival's sawtooth for an empty queue.
const PERIOD: Duration = Duration::from_secs(30);
/// Two clocks drift apart by at most one part in this many: 100 ppm for each of two crystals.
const DRIFT: i64 = 5000;

#[derive(Debug)]
pub struct BaseDelay {
    periods: [Least; 2],
    period_start: Instant,
    /// `None` once it has proved to be no steady clock, as when another gateway borrows it.
    clock: Option<PeerClock>,
}

/// Times are in microseconds. A forward delay includes the offset between the two clocks, so only
/// the difference of two means anything.
#[derive(Debug, Clone, Copy, Default)]
struct Least {
    rtt: Option<i64>,
    forward: Option<i64>,
    /// The least RTT that came with a forward delay, and that delay.
    anchor: Option<(i64, i64)>,
}

impl BaseDelay {
    pub fn new(now: Instant) -> Self {
        Self {
            periods: Default::default(),
            period_start: now,
            clock: Some(PeerClock::default()),
        }
    }

    /// Takes in a sample, and returns how much longer than the least it took to reach the peer.
    /// Without the peer's clock, a queue on the way back counts too.
    pub fn excess(&mut self, now: Instant, rtt: Duration, tsval: Option<u32>) -> Duration {
        if now >= self.period_start + PERIOD {
            (self.periods, self.period_start) = ([Least::default(), self.periods[0]], now);
        }
        let rtt = micros(rtt);
        let forward = tsval.and_then(|tsval| self.forward_delay(now, rtt, tsval));
        self.periods[0] = self.periods[0].min(Least {
            rtt: Some(rtt),
            forward,
            anchor: forward.map(|forward| (rtt, forward)),
        });

        let least = self.least();
        let mut excess = rtt - least.rtt.unwrap_or(rtt);
        if let Some((forward, least)) = forward.zip(least.forward) {
            // The clock may only take delay away. One that another gateway borrows lags now and then,
            // and what followed would read as a queue.
            excess = excess.min(forward - least + micros(TICK));
        }
        Duration::from_micros(excess as u64)
    }

    pub fn rtt(&self) -> Duration {
        Duration::from_micros(self.least().rtt.unwrap_or(0) as u64)
    }

    /// The peer's clock has given a forward delay.
    pub fn has_forward_delay(&self) -> bool {
        self.least().forward.is_some()
    }

    /// The least forward delay so far is known to hold this `queue`.
    pub fn discount_forward(&mut self, queue: Duration) {
        for least in self
            .periods
            .iter_mut()
            .filter_map(|period| period.forward.as_mut())
        {
            *least -= micros(queue);
        }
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

    fn forward_delay(&mut self, now: Instant, rtt: i64, tsval: u32) -> Option<i64> {
        let acked_at = self.clock.as_mut()?.read(now, tsval)?;
        let forward = acked_at - (now.total_micros() - rtt);
        if let Some((least_rtt, usual)) = self.least().anchor {
            // Neither direction can become shorter than nothing. The way out is about half of an
            // empty path, and a clock that lags would make it seem to shrink.
            let slack = 2 * micros(TICK) + 2 * micros(PERIOD) / DRIFT;
            let shrunk = (least_rtt - rtt).max(0) + least_rtt.min(rtt) / 2;
            if !(-shrunk - slack..=rtt + slack).contains(&(forward - usual)) {
                self.clock = None;
                return None;
            }
        }
        Some(forward)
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

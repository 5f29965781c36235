//! The queue that the peer's own segments have met, by their timestamps (as in RFC 9840).

use super::base::{DRIFT, PERIOD};
use super::peer_clock::PeerClock;
use crate::units::{Duration, Instant};

#[derive(Debug)]
pub struct OneWayDelay {
    clock: PeerClock,
    /// The least delay of the present period and of the one before, in microseconds. Each holds the
    /// offset between the two clocks.
    least: [i64; 2],
    period_start: Instant,
    /// When the first delay was measured, and that delay.
    first: Option<(Instant, i64)>,
}

impl OneWayDelay {
    pub fn new(now: Instant) -> Self {
        Self {
            clock: PeerClock::default(),
            least: [i64::MAX; 2],
            period_start: now,
            first: None,
        }
    }

    /// By how much the least delay is below the first, beyond what the clocks may have drifted.
    pub fn fall(&self, now: Instant) -> Duration {
        let fall = self.first.map_or(0, |(at, delay)| {
            delay - self.least[0].min(self.least[1]) - (now - at).total_micros() as i64 / DRIFT
        });
        Duration::from_micros(fall.max(0) as u64)
    }

    /// How much longer than the least a segment has taken, once the pace of the clock is known.
    pub fn excess(&mut self, now: Instant, tsval: u32) -> Option<Duration> {
        if now >= self.period_start + PERIOD {
            // After a long silence the clocks have drifted apart.
            let is_recent = now < self.period_start + PERIOD * 2;
            let before = if is_recent { self.least[0] } else { i64::MAX };
            (self.least, self.period_start) = ([i64::MAX, before], now);
        }
        // The clock's origin is its first value, whatever its pace.
        let origin = self.first.is_none().then_some(0);
        let sent_at = self.clock.read(now, tsval).or(origin)?;
        let delay = now.total_micros() - sent_at;
        self.first.get_or_insert((now, delay));
        self.least[0] = self.least[0].min(delay);
        let excess = delay - self.least[0].min(self.least[1]);
        Some(Duration::from_micros(excess as u64))
    }
}

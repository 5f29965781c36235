//! Keeps `fixed` from flooding a link that is slower than its rule says (RFC 8084).
//!
//! The breaker trips when far less arrives than is sent. The link is then served at the most that
//! has lately arrived, with a short probe for more in each cycle, until that is the set rate again.

use smoltcp::time::{Duration, Instant};

use super::FRAME;
use super::send_log::SendLog;
use crate::units::Rate;

/// It trips if less than this share arrives. No link that TCP can use loses so much at random.
const LEAST_YIELD: f64 = 2.0 / 3.0;
/// That must happen in this many intervals in a row, since a short outage spoils one.
const STRIKES: u8 = 2;
/// An interval lasts half a round trip, and at least this long and for this many bytes, so that
/// bunched ACKs and chance put it out by a few percent only.
const LEAST_INTERVAL: Duration = Duration::from_millis(100);
const LEAST_BYTES: u64 = 64 * FRAME as u64;
/// The intervals from one probe to the next, and a probe's gain. Both are those of BBR's first
/// version, and outweigh a random loss of up to a fifth.
const CYCLE: usize = 8;
const PROBE_GAIN: f64 = 1.25;
/// A probe that delivers this many times as much is followed by another at once.
const PROBE_SUCCESS: f64 = 1.1;

#[derive(Debug, Default)]
pub struct CircuitBreaker {
    /// When the interval began or will begin, and the bytes that have arrived in it.
    interval: Option<(Instant, u64)>,
    strikes: u8,
    tripped: Option<Tripped>,
}

#[derive(Debug, Clone, Copy)]
struct Tripped {
    /// What arrived in each of the latest intervals, the newest first. They span a probe.
    arrivals: [Rate; CYCLE + 1],
    until_probe: usize,
}

impl CircuitBreaker {
    pub fn is_tripped(&self) -> bool {
        self.tripped.is_some()
    }

    /// What the link is taken to carry, if its rule says `set`.
    pub fn rate(&self, set: Rate) -> Rate {
        self.tripped.map_or(set, |tripped| tripped.rate().min(set))
    }

    pub fn pace(&self, set: Rate) -> Rate {
        match self.tripped {
            Some(tripped) if tripped.until_probe == 0 => (tripped.rate() * PROBE_GAIN).min(set),
            _ => self.rate(set),
        }
    }

    pub fn on_delivery(
        &mut self,
        now: Instant,
        bytes: u64,
        log: &SendLog,
        rtt: Duration,
        set: Rate,
    ) {
        let (began, arrived) = self.interval.get_or_insert((now, 0));
        if now <= *began {
            return;
        }
        *arrived += bytes;
        if now < *began + (rtt / 2).max(LEAST_INTERVAL) {
            return;
        }
        let sent = log
            .sent_by(now - rtt)
            .saturating_sub(log.sent_by(*began - rtt));
        if sent < LEAST_BYTES {
            return;
        }
        let (share, pace) = ((*arrived as f64 / sent as f64).min(1.0), self.pace(set));
        self.judge(share, pace * share, set);
        // A new pace shows a round trip later.
        let next = if self.pace(set) == pace {
            now
        } else {
            now + rtt
        };
        self.interval = Some((next, 0));
    }

    fn judge(&mut self, share: f64, arrived: Rate, set: Rate) {
        self.strikes = if share < LEAST_YIELD {
            self.strikes + 1
        } else {
            0
        };
        if self.strikes >= STRIKES {
            self.strikes = 0;
            self.tripped = Some(Tripped {
                arrivals: [arrived; CYCLE + 1],
                until_probe: CYCLE - 1,
            });
            return;
        }
        self.tripped
            .take_if(|tripped| tripped.on_interval(arrived, set));
    }
}

impl Tripped {
    fn rate(&self) -> Rate {
        self.arrivals.into_iter().max().unwrap_or_default()
    }

    /// Returns whether the link has carried the rate that is `set`.
    fn on_interval(&mut self, arrived: Rate, set: Rate) -> bool {
        let (before, was_probe) = (self.arrivals[0], self.until_probe == 0);
        let has_gained = was_probe && arrived >= before * PROBE_SUCCESS;
        let is_at_limit = self.rate() * PROBE_GAIN >= set;
        self.arrivals.rotate_right(1);
        self.arrivals[0] = arrived;
        self.until_probe = match self.until_probe {
            _ if has_gained => 0,
            0 => CYCLE - 1,
            left => left - 1,
        };
        was_probe && is_at_limit && (has_gained || arrived * PROBE_SUCCESS >= set)
    }
}

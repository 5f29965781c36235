//! Spreads a window over its round trip.

use crate::tcp::BURST;
use crate::units::{Duration, Instant, Rate, seconds};

/// A timer that fires late is made up for, by this much at the most. That is a time slice of Linux's
/// scheduler. The link's queue has run down meanwhile, so the burst only fills it again.
const LATENESS: Duration = Duration::from_millis(4);

/// A token bucket that may run into debt by one burst.
#[derive(Debug)]
pub struct Pacer {
    credit: f64,
    updated: Instant,
    /// What is left of the bytes that were to go together at `updated`. Without offload, a burst
    /// takes a send for each of its segments.
    owed: u64,
    /// Data has been waiting for credit since `updated`.
    is_waiting: bool,
}

impl Pacer {
    pub fn new(now: Instant) -> Self {
        Self {
            credit: 0.0,
            updated: now,
            owed: 0,
            is_waiting: false,
        }
    }

    /// The bytes that may be sent now, or the time to ask again. However low the rate, `together`
    /// bytes make one burst.
    pub fn allowance(&mut self, now: Instant, rate: Rate, together: u64) -> Result<u64, Instant> {
        if self.credit < 0.0 && self.owed > 0 && now == self.updated {
            return Ok(self.owed);
        }
        let per_second = rate.bytes_per_second().max(1.0);
        let burst = (per_second * seconds(BURST)).max(together as f64);
        let made_up = self.is_waiting.then(|| per_second * seconds(LATENESS));
        let most = burst.max(made_up.unwrap_or(0.0));
        let earned = (self.credit + per_second * seconds(now - self.updated)).min(most);
        self.credit = self.credit.max(earned);
        self.updated = now;
        self.owed = 0;
        self.is_waiting = self.credit < 0.0;
        if !self.is_waiting {
            self.owed = together;
            return Ok(burst.max(self.credit) as u64);
        }
        let wait = (-self.credit / per_second * 1e6).ceil();
        Err(now + Duration::from_micros(wait as u64))
    }

    /// Lets `bytes` go at once.
    pub fn grant(&mut self, bytes: u64) {
        self.credit = self.credit.max(bytes as f64);
    }

    pub fn on_send(&mut self, bytes: u64) {
        self.credit -= bytes as f64;
        self.owed = self.owed.saturating_sub(bytes);
    }
}

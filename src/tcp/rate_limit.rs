//! A rate that several senders share.
//!
//! A sender books a short slot on a common clock, waits for it, and only then books the next. So
//! the busy senders take turns, and what one leaves unused goes to the others.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use smoltcp::time::{Duration, Instant};

use super::BURST;
use crate::path::{HEADERS, MOST_OVERDRAFT};
use crate::units::Rate;

/// Time left unused may be booked up to this far back, which makes good a timer that fires late.
const CATCH_UP: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub struct RateCap {
    rate: Rate,
    /// The end of the last slot booked, in nanoseconds.
    booked_until: AtomicU64,
}

impl RateCap {
    pub fn new(rate: Rate) -> Self {
        Self {
            rate,
            booked_until: AtomicU64::new(0),
        }
    }

    /// Returns when `bytes` may be sent.
    fn book(&self, now: Instant, bytes: u64) -> Instant {
        let length = (bytes as f64 * 8e9 / self.rate.bits_per_second().max(1) as f64) as u64;
        let earliest = ((now - CATCH_UP).total_micros().max(0) as u64) * 1000;
        let extend = |until: u64| Some(until.max(earliest).saturating_add(length));
        let (Ok(start) | Err(start)) = self.booked_until.fetch_update(Relaxed, Relaxed, extend);
        Instant::from_micros((start / 1000) as i64)
    }
}

/// One sender's use of a cap.
#[derive(Debug)]
pub struct RateCapSlot {
    cap: Arc<RateCap>,
    /// Payload that has been booked and not sent. The last segment of a turn, a probe or a
    /// first repair may overdraw it, and the next booking pays for that.
    credit: i64,
    begins: Instant,
}

impl RateCapSlot {
    pub fn new(cap: Arc<RateCap>) -> Self {
        Self {
            cap,
            credit: 0,
            begins: Instant::ZERO,
        }
    }

    /// How much of `wanted` may be sent now, or the time to ask again.
    pub fn allowance(&mut self, now: Instant, wanted: u64, mss: u64) -> Result<u64, Instant> {
        // To book again while a slot is waited for would send a flow to the back with every write.
        if self.credit <= 0 {
            // Slots are all of one size, or a sender with a larger window would get more of each round.
            let slot = if wanted < mss {
                wanted
            } else {
                (self.cap.rate.bytes_in(BURST) / mss).max(1) * mss
            };
            let payload = (slot as i64 - self.credit) as u64;
            self.begins = self
                .cap
                .book(now, payload + payload.div_ceil(mss) * HEADERS);
            self.credit += payload as i64;
        }
        if now < self.begins {
            Err(self.begins)
        } else {
            Ok(self.credit as u64)
        }
    }

    pub fn on_send(&mut self, bytes: u64) {
        self.credit = (self.credit - bytes as i64).max(-MOST_OVERDRAFT);
    }
}

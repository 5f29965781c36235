//! Delivery-rate samples and round counting (draft-cheng-iccrg-delivery-rate-estimation).

use smoltcp::time::{Duration, Instant};

use super::lazy::Empty;
use crate::congestion::RateSample;
use crate::units::Rate;

/// The state of delivery when a segment was sent.
#[derive(Debug, Clone, Copy)]
pub struct Stamp {
    delivered: u64,
    delivered_at: Instant,
    /// When the segment that had last been delivered was sent.
    flight_start: Instant,
    app_limited: bool,
}

#[derive(Debug)]
pub struct RateSampler {
    present: Stamp,
    /// Samples are marked as limited by the source until this much has been delivered.
    app_limited_until: u64,
    next_round: u64,
}

/// The source had nothing to send until now.
const IDLE: RateSampler = RateSampler {
    present: Stamp {
        delivered: 0,
        delivered_at: Instant::ZERO,
        flight_start: Instant::ZERO,
        app_limited: true,
    },
    app_limited_until: 0,
    next_round: 0,
};

impl Default for RateSampler {
    fn default() -> Self {
        IDLE
    }
}

impl Empty for RateSampler {
    fn empty() -> &'static Self {
        &IDLE
    }
}

impl RateSampler {
    pub fn on_send(&mut self, now: Instant, from_idle: bool) -> Stamp {
        if from_idle {
            self.present.delivered_at = now;
            self.present.flight_start = now;
        }
        self.present
    }

    pub fn on_app_limited(&mut self, in_flight: u64) {
        self.app_limited_until = self.present.delivered + in_flight;
        self.present.app_limited = true;
    }

    /// Takes in `bytes` whose newest segment left at `sent` with `stamp`.
    pub fn on_delivery(
        &mut self,
        now: Instant,
        bytes: u64,
        (sent, stamp): (Instant, Stamp),
        min_rtt: Duration,
    ) -> Option<RateSample> {
        self.present.delivered += bytes;
        self.present.delivered_at = now;
        self.present.flight_start = sent;
        self.present.app_limited &= self.present.delivered <= self.app_limited_until;
        // ACKs that arrive bunched up would otherwise show a rate above that of sending.
        let interval = (sent - stamp.flight_start).max(now - stamp.delivered_at);
        (interval >= min_rtt).then(|| RateSample {
            rate: Rate::of((self.present.delivered - stamp.delivered) as f64, interval),
            app_limited: stamp.app_limited,
        })
    }

    /// Whether the delivery just taken in begins a round trip.
    pub fn starts_round(&mut self, stamp: Stamp) -> bool {
        let starts = stamp.delivered >= self.next_round;
        if starts {
            self.next_round = self.present.delivered;
        }
        starts
    }
}

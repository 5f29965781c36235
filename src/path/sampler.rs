//! Delivery-rate samples and round counting (draft-cheng-iccrg-delivery-rate-estimation).

use std::ops::Range;

use smart_default::SmartDefault;

use super::{Flight, Lost, RateSample};
use crate::units::{Duration, Instant, Rate};

/// The state of delivery when a segment was sent.
#[derive(Debug, Clone, Copy, SmartDefault)]
pub struct Stamp {
    #[default(Flight::IDLE)]
    pub flight: Flight,
    #[default(Instant::ZERO)]
    delivered_at: Instant,
    /// When the segment that had last been delivered was sent.
    #[default(Instant::ZERO)]
    flight_start: Instant,
}

#[derive(Debug, Default)]
pub struct RateSampler {
    present: Stamp,
    /// The end of the bytes that were last found to be lost.
    lost_until: u64,
    /// Samples are marked as limited by the source until this much has been delivered.
    app_limited_until: u64,
    next_round: u64,
}

impl RateSampler {
    pub fn flight(&self, now: Instant, in_flight: u64) -> Flight {
        Flight {
            at: now,
            in_flight: in_flight.try_into().unwrap_or(u32::MAX),
            ..self.present.flight
        }
    }

    /// `in_flight` does not include `bytes` yet.
    pub fn on_send(&mut self, now: Instant, bytes: u64, in_flight: u64, from_idle: bool) -> Stamp {
        if from_idle {
            self.present.delivered_at = now;
            self.present.flight_start = now;
        }
        let flight = self.flight(now, in_flight + bytes);
        self.present.flight.sent += bytes;
        Stamp {
            flight,
            ..self.present
        }
    }

    pub fn on_app_limited(&mut self, in_flight: u64) {
        self.app_limited_until = self.present.flight.delivered + in_flight;
        self.present.flight.app_limited = true;
    }

    /// Takes in `bytes` whose newest segment left with `stamp`.
    pub fn on_delivery(
        &mut self,
        now: Instant,
        bytes: u64,
        stamp: &Stamp,
        min_rtt: Duration,
    ) -> Option<RateSample> {
        let (present, then) = (&mut self.present.flight, &stamp.flight);
        present.delivered += bytes;
        present.app_limited &= present.delivered <= self.app_limited_until;
        self.present.delivered_at = now;
        self.present.flight_start = then.at;
        // ACKs that arrive bunched up would otherwise show a rate above that of sending.
        let interval = (then.at - stamp.flight_start).max(now - stamp.delivered_at);
        (interval >= min_rtt).then(|| RateSample {
            rate: Rate::of((present.delivered - then.delivered) as f64, interval),
            app_limited: then.app_limited,
        })
    }

    pub fn on_lost(&mut self, span: &Range<u64>, stamp: &Stamp) -> Lost {
        let bytes = span.end - span.start;
        self.present.flight.lost += bytes;
        Lost {
            bytes,
            sent: stamp.flight,
            starts_hole: std::mem::replace(&mut self.lost_until, span.end) != span.start,
        }
    }

    /// Whether the delivery just taken in begins a round trip.
    pub fn starts_round(&mut self, stamp: &Stamp) -> bool {
        let starts = stamp.flight.delivered >= self.next_round;
        if starts {
            self.next_round = self.present.flight.delivered;
        }
        starts
    }
}

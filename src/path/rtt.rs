//! Round-trip time and the retransmission timeout (RFC 6298).

use crate::units::{Duration, Instant};

/// Only a handshake that had to be repeated leaves us without a sample (section 5.7).
const INITIAL_RTO: Duration = Duration::from_secs(3);
const MAX_RTO: Duration = Duration::from_secs(60);
/// In place of the RFC's one-second floor: enough above the RTT for a delayed ACK.
const MIN_MARGIN: Duration = Duration::from_millis(200);
/// Stands in for the RTT when a retransmitted handshake gave no sample.
const ASSUMED_RTT: Duration = Duration::from_millis(100);
/// The minimum is taken over the present and the previous period of this length.
const MIN_RTT_PERIOD: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub struct RttEstimator(Option<Estimate>);

#[derive(Debug)]
struct Estimate {
    /// In microseconds, with the fractions that a LAN's RTT needs.
    smoothed: f64,
    variation: f64,
    previous_min: Duration,
    period_min: Duration,
    period_start: Instant,
}

impl RttEstimator {
    /// `per_round` is the number of samples to expect in a round trip. Without it the averages
    /// would forget their history within a fraction of a large window (RFC 7323, appendix G).
    pub fn sample(&mut self, now: Instant, rtt: Duration, per_round: f64) {
        let micros = rtt.total_micros() as f64;
        let Some(estimate) = &mut self.0 else {
            // Section 2.2.
            self.0 = Some(Estimate {
                smoothed: micros,
                variation: micros / 2.0,
                previous_min: rtt,
                period_min: rtt,
                period_start: now,
            });
            return;
        };
        let error = micros - estimate.smoothed;
        let rising = error.abs() > estimate.variation;
        let weight = 0.25 / if rising { 1.0 } else { per_round.max(1.0) };
        estimate.variation += weight * (error.abs() - estimate.variation);
        estimate.smoothed += error / 8.0;

        if now >= estimate.period_start + MIN_RTT_PERIOD {
            estimate.previous_min = estimate.period_min;
            estimate.period_min = rtt;
            estimate.period_start = now;
        }
        estimate.period_min = estimate.period_min.min(rtt);
    }

    pub fn is_measured(&self) -> bool {
        self.0.is_some()
    }

    pub fn smoothed(&self) -> Duration {
        let smoothed = |it: &Estimate| Duration::from_micros(it.smoothed as u64);
        self.0.as_ref().map_or(ASSUMED_RTT, smoothed)
    }

    pub fn min(&self) -> Duration {
        let least = |it: &Estimate| it.previous_min.min(it.period_min);
        self.0.as_ref().map_or(ASSUMED_RTT, least)
    }

    /// The timeout after `backoff` doublings.
    pub fn timeout(&self, backoff: u32) -> Duration {
        let base = self.0.as_ref().map_or(INITIAL_RTO, |e| {
            self.smoothed() + Duration::from_micros((4.0 * e.variation) as u64).max(MIN_MARGIN)
        });
        (base.min(MAX_RTO) << backoff.min(16)).min(MAX_RTO)
    }
}

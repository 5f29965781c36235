//! What a macroflow shows of itself to its link, its flows and its controller.

use super::{Direction, Macroflow};
use crate::congestion::Window;
use crate::path::{Estimate, FRAME, Pace, Path, Totals};
use crate::tcp::link::delays::Gauge;
use crate::units::{Duration, Instant, Rate, duration};

/// The pace can soon rise to this many times the measured rate, as when a drain has ended.
const PEAK_GAIN: f64 = 1.1;

impl Macroflow {
    pub fn estimate(&self) -> &Estimate {
        self.estimator.estimate()
    }

    pub fn rate(&self) -> Rate {
        self.rate
    }

    pub fn smoothed_rtt(&self) -> Duration {
        self.smoothed_rtt
    }

    pub fn gauge(&self) -> Gauge<'_> {
        Gauge {
            direction: self.direction,
            delays: &self.delays,
            log: &self.log,
            estimate: self.estimate(),
            rate: self.rate,
            base_rtt: self.base_rtt(),
            woke_at: self.woke_at,
        }
    }

    pub fn pace(&self, now: Instant) -> Pace {
        let path = self.path(now);
        let own = self.controller.pacing_rate(&path);
        let trickle = path.rate(Window::MIN, self.smoothed_rtt);
        let probing = |gain| own.min(trickle.max(self.rate * gain));
        Pace {
            rate: self.probe_rtt.gain(now).map_or(own, probing),
            peak: own.max(self.rate * PEAK_GAIN),
            room: self.window() - self.in_flight() as f64,
            trickle,
        }
    }

    pub(super) fn base_rtt(&self) -> Duration {
        duration(self.base_rtt)
    }

    /// The segments that fill the link without a queue.
    pub(super) fn wire(&self, now: Instant) -> f64 {
        self.path(now).segments(self.rate, self.base_rtt)
    }

    pub(super) fn window(&self) -> f64 {
        self.controller.window().size().min(self.resume.limit()) * f64::from(FRAME)
    }

    pub(super) fn in_flight(&self) -> u64 {
        self.log.sent().saturating_sub(self.acked)
    }

    pub(super) fn totals(&self) -> Totals {
        let flight = self.sampler.flight(Instant::ZERO, 0);
        let [sent, lost] = [flight.sent, flight.lost].map(|bytes| bytes / u64::from(FRAME));
        Totals {
            sent,
            lost,
            holes: self.holes,
        }
    }

    pub(super) fn path(&self, now: Instant) -> Path {
        let base_rtt = self.base_rtt();
        let mut flight = self.sampler.flight(now, self.in_flight());
        if self.direction == Direction::Inward {
            flight.sent = flight.delivered + self.in_flight();
        }
        Path {
            now,
            smoothed_rtt: self.smoothed_rtt,
            flight,
            estimate: Estimate {
                base_rtt,
                ..*self.estimate()
            },
            ..Path::unmeasured(base_rtt, FRAME)
        }
    }
}

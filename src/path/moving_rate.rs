//! The rate at which bytes have come lately, whether or not anybody paces them.

use smoltcp::time::{Duration, Instant};

use crate::units::{Rate, SaturatingSub, seconds};

/// An exponentially weighted mean. Each call names the `span` of time that it is taken over.
#[derive(Debug, Clone, Copy)]
pub struct MovingRate {
    rate: Rate,
    at: Instant,
}

impl Default for MovingRate {
    fn default() -> Self {
        Self {
            rate: Rate::ZERO,
            at: Instant::ZERO,
        }
    }
}

impl MovingRate {
    pub fn add(&mut self, now: Instant, bytes: u64, span: Duration) {
        let sum = self.get(now, span).bytes_per_second() * seconds(span) + bytes as f64;
        (self.rate, self.at) = (Rate::of(sum, span), now.max(self.at));
    }

    pub fn get(&self, now: Instant, span: Duration) -> Rate {
        let age = seconds(now.saturating_sub(self.at)) / seconds(span).max(1e-6);
        self.rate * (-age).exp()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_settles_at_a_steady_rate_and_fades_after_it() {
        let (mut meter, span) = (MovingRate::default(), Duration::from_millis(100));
        for millis in 0..1000 {
            meter.add(Instant::from_millis(millis), 1250, span);
        }
        let mbit = |millis| meter.get(Instant::from_millis(millis), span).mbit();
        assert!((mbit(999) - 10.0).abs() < 0.1 && mbit(1500) < 0.1);
    }
}

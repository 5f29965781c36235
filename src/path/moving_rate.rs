//! The rate at which bytes have come lately, whether or not anybody paces them.

use smart_default::SmartDefault;

use crate::units::{Duration, Instant, Rate, SaturatingSub, seconds};

/// An exponentially weighted mean. Each call names the `span` of time that it is taken over.
#[derive(Debug, Clone, Copy, SmartDefault)]
pub struct MovingRate {
    rate: Rate,
    #[default(Instant::ZERO)]
    at: Instant,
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

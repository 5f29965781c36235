//! The relays' clock.

use std::time::Instant;

/// The time `at` on the clock of relays that began at `origin`.
pub fn relay_time(origin: Instant, at: Instant) -> smoltcp::time::Instant {
    smoltcp::time::Instant::from_micros((at - origin).as_micros() as i64)
}

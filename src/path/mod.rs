//! What is known of a path, beneath the controllers that act on it.
//!
//! The [`Estimator`] measures a path, the [`HostCache`] remembers it, and [`Resume`] decides how far
//! a remembered rate may be trusted. The [`Scheduler`] shares a pace among flows.
//! Nothing here knows a controller: each part returns its decision.

mod cache;
mod estimator;
mod events;
mod moving_rate;
mod resume;
mod rtt;
mod sampler;
mod scheduler;

pub use cache::{Capacity, HostCache, HostEntry};
pub use estimator::{
    BaseDelay, Changes, Estimate, Estimator, INTERVALS_PER_RTT, LossVerdict, Observation,
    OneWayDelay, Reading, TICK,
};
pub use events::{Ack, Flight, Lost, Path, RateSample, Totals};
pub use moving_rate::MovingRate;
pub use resume::{RESUME_WITHIN, Restart, Resume};
pub use rtt::RttEstimator;
pub use sampler::{RateSampler, Stamp};
pub use scheduler::{Class, Pace, Scheduler, Ticket};

/// In segments (RFC 6928).
pub const INITIAL_WINDOW: f64 = 10.0;

/// The bytes of the Ethernet, IPv4 and TCP headers with timestamps. A link's rate counts them.
pub const HEADERS: u64 = 66;

/// The bytes of a full Ethernet frame.
pub const FRAME: u32 = 1514;

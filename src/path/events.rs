//! What a sender tells the estimator and its controller.

use super::{Changes, Estimate};
use crate::units::{Duration, Instant, Rate, seconds};

/// What the sender knows of the path at the time of an event.
#[derive(Debug, Clone, Copy)]
pub struct Path {
    pub now: Instant,
    /// Payload bytes in a full segment.
    pub mss: u32,
    pub smoothed_rtt: Duration,
    /// The least RTT of the last minute or so.
    pub min_rtt: Duration,
    pub sack: bool,
    pub flight: Flight,
    pub estimate: Estimate,
}

/// The state of the flight at one moment. Bytes are counted from the flow's last rest.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Flight {
    pub at: Instant,
    /// Retransmissions included.
    pub sent: u64,
    pub delivered: u64,
    pub lost: u64,
    /// For a packet, this includes the packet itself, and `sent` does not.
    pub in_flight: u32,
    /// The sender has run short of data within the last round trip.
    pub app_limited: bool,
}

impl Flight {
    /// The source has had nothing to send.
    pub const IDLE: Self = Self {
        at: Instant::ZERO,
        sent: 0,
        delivered: 0,
        lost: 0,
        in_flight: 0,
        app_limited: true,
    };
}

/// Bytes of one transmission that were lost.
#[derive(Debug, Clone, Copy)]
pub struct Lost {
    pub bytes: u64,
    /// The flight when they were sent.
    pub sent: Flight,
    /// They do not follow on from the bytes that were lost before.
    pub starts_hole: bool,
}

impl Path {
    /// Nothing is known but the `rtt` and the `mss`.
    pub const fn unmeasured(rtt: Duration, mss: u32) -> Self {
        Self {
            now: Instant::ZERO,
            mss,
            smoothed_rtt: rtt,
            min_rtt: rtt,
            sack: true,
            flight: Flight::IDLE,
            estimate: Estimate::unmeasured(rtt),
        }
    }

    /// The rate that sends `segments` in `interval`.
    pub fn rate(&self, segments: f64, interval: Duration) -> Rate {
        Rate::of(segments * f64::from(self.mss), interval)
    }

    /// The segments that `rate` sends in so many `seconds`.
    pub fn segments(&self, rate: Rate, seconds: f64) -> f64 {
        rate.bytes_per_second() * seconds / f64::from(self.mss)
    }

    /// The part of a round trip, and so of a window, that is spent in queues.
    pub fn queued_share(&self) -> f64 {
        let rtt = seconds(self.smoothed_rtt).max(1e-6);
        (1.0 - seconds(self.min_rtt) / rtt).max(0.0)
    }
}

/// An ACK that delivered new data, cumulatively or by SACK.
#[derive(Debug, Clone, Copy)]
pub struct Ack {
    pub path: Path,
    pub segments: f64,
    /// The flight when the newest of them was sent.
    pub sent: Flight,
    pub changes: Changes,
    /// Absent when only retransmitted data was delivered.
    pub rtt: Option<Duration>,
    pub rate: Option<RateSample>,
    /// This is the first ACK for data sent since the previous round began.
    pub starts_round: bool,
    /// The window was in use, so the ACK shows that the path can carry it (RFC 7661).
    pub window_limited: bool,
    /// A reduction for a loss or a mark is under way.
    pub recovering: bool,
    /// It echoes an ECN mark.
    pub marked: bool,
    pub totals: Totals,
}

/// Segments since the flow began.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Totals {
    /// Retransmissions included.
    pub sent: u64,
    pub lost: u64,
    /// Runs of lost segments.
    pub holes: u64,
}

/// The rate at which data reached the receiver over about one round trip.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RateSample {
    pub rate: Rate,
    /// The sender ran short of data, so the path may carry more.
    pub app_limited: bool,
}

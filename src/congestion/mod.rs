//! Congestion control: the events that a controller sees, and one file for each algorithm.
//!
//! The sender does the in-flight accounting, loss detection and rate sampling, and the estimator
//! measures the path. A controller only turns that into a window and a pacing rate. Windows are in segments.

mod aira;
mod algorithm;
mod areno;
mod auto;
mod bbr;
mod constants;
mod cubic;
mod estimator;
mod fixed;
mod host_cache;
mod hstcp;
mod hystart;
mod mr_aimd;
mod paper;
mod reno;
mod shared;
mod taimd;
mod window;

#[cfg(test)]
mod tests;

use std::fmt::Debug;
use std::sync::Arc;

use smoltcp::time::{Duration, Instant};

use crate::units::{Rate, seconds};

pub use algorithm::{Algorithm, UnknownAlgorithm};
pub use constants::ConstantError;
pub use estimator::{
    Estimate, Estimator, INTERVALS_PER_RTT, LossVerdict, News, Observation, Reading, TICK,
};
pub use host_cache::{Capacity, HostCache, HostEntry};
pub use shared::{Governor, LinkReport, Member, SharedLink};
pub use window::Window;

/// The bytes of the Ethernet, IPv4 and TCP headers with timestamps. A link's rate counts them.
pub const HEADERS: u64 = 66;

/// The most bytes that a flow pays back after sending out of turn: one offloaded frame. What it
/// sent blind into an outage would otherwise hold up all the flows that share its rate.
pub const MOST_OVERDRAFT: i64 = 64 << 10;

/// A rate is trusted after a pause of up to this length: RFC 7661's non-validated period.
pub const RESUME_WITHIN: Duration = Duration::from_secs(300);

/// A flow sends pairs once this many of its segments wait in a queue. With fewer, pairs cost it
/// more than its share of the losses, as measured beside Linux's Reno.
const PAIRS_FROM_QUEUED: f64 = 10.0;

/// One flow's congestion control. The provided methods are those of RFC 5681 and RFC 3168.
pub trait Controller: Snapshot + Debug + Send {
    fn window(&self) -> &Window;

    fn window_mut(&mut self) -> &mut Window;

    /// Called before anything is sent. `remote` finds what earlier flows to the same address left.
    fn recall(&mut self, _path: &Path, _remote: &mut dyn FnMut() -> Arc<HostEntry>) {}

    /// An ACK delivered new data. Called in every phase, before any loss that the ACK reveals.
    fn on_ack(&mut self, ack: &Ack);

    /// Some data was found to be lost. Called for each piece, after any `on_loss` for it.
    fn on_lost(&mut self, _path: &Path, _lost: &Lost) {}

    /// A loss began a recovery. Called once for each window of data.
    fn on_loss(&mut self, path: &Path);

    /// The receiver echoed an ECN mark. Called at most once for each window of data.
    fn on_mark(&mut self, path: &Path) {
        self.on_loss(path);
    }

    /// All the losses of a recovery or a timeout have been repaired, or a new recovery takes over.
    fn on_recovered(&mut self, _totals: Totals) {}

    /// The retransmission timer ran out.
    fn on_timeout(&mut self, timeout: Timeout) {
        self.window_mut().collapse(timeout, 0.5);
    }

    /// Sending resumes after a pause. Returns whether the flow goes on at the rate that it had.
    fn resume(&mut self, _path: &Path) -> bool {
        false
    }

    /// The controller takes over a flow whose path has been seen to carry `rate`, and no more.
    fn restart_at(&mut self, path: &Path, rate: Rate) {
        self.window_mut()
            .settle_at(path.segments(rate, seconds(path.min_rtt)));
    }

    /// The flow's rate is out of date, after a pause of this many retransmission timeouts.
    fn on_idle(&mut self, timeouts: u32) {
        self.window_mut().decay(timeouts);
    }

    fn pacing_rate(&self, path: &Path) -> Rate {
        let window = self.window();
        let gain = if window.is_doubling() {
            2.0
        } else {
            Window::PACE
        };
        path.rate(gain * window.size(), path.smoothed_rtt)
    }

    /// Asked once, when the flow begins. Without pacing, whatever an ACK frees leaves at once.
    fn is_paced(&self) -> bool {
        true
    }

    /// Whether the two segments that a delayed ACK frees leave together, as a host's do. A full
    /// drop-tail queue drops the second of a pair far more often than a lone segment, so a flow
    /// that spaced all of its own would leave most losses to its rivals. While it has little in
    /// the queue it does space them, since a pair's second segment would read as delay.
    fn sends_pairs(&self, path: &Path) -> bool {
        self.window().size() * path.queued_share() >= PAIRS_FROM_QUEUED
    }

    fn internals(&self) -> Internals {
        Internals::default()
    }
}

/// The sender undoes a needless reduction by going back to a copy of the controller.
pub trait Snapshot {
    fn snapshot(&self) -> Box<dyn Controller>;
}

impl<C: Controller + Clone + 'static> Snapshot for C {
    fn snapshot(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }
}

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
    /// The rate that sends `segments` in `interval`.
    pub fn rate(&self, segments: f64, interval: Duration) -> Rate {
        Rate::of(segments * f64::from(self.mss), interval)
    }

    /// The segments that `rate` sends in so many `seconds`.
    pub fn segments(&self, rate: Rate, seconds: f64) -> f64 {
        rate.bytes_per_second() * seconds / f64::from(self.mss)
    }

    /// The part of a round trip, and so of a window, that is spent in queues.
    fn queued_share(&self) -> f64 {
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
    pub news: News,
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

/// An algorithm's own state, for plots and metrics. Each has only some of it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Internals {
    /// Segments gained in a round trip of congestion avoidance.
    pub increase: Option<f64>,
    /// AReno's congestion level, from 0 to 1.
    pub level: Option<f64>,
    /// TAIMD's estimate of its fair window.
    pub fair_share: Option<f64>,
}

/// The rate at which data reached the receiver over about one round trip.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RateSample {
    pub rate: Rate,
    /// The sender ran short of data, so the path may carry more.
    pub app_limited: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timeout {
    /// The first sign of this congestion.
    Fresh,
    /// The window was already reduced for this data.
    Repeated,
}

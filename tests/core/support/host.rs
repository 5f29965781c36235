//! What the two kinds of simulated host have in common.

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::IpVersion;

use crate::common::frames::{Offer, Parcel};
use longhaul::wire::Side;

/// A host with one connection. It writes its stream and closes, and panics at a wrong byte.
pub trait Host {
    fn receive(&mut self, now: Instant, bytes: Vec<u8>);
    fn poll(&mut self, now: Instant) -> Vec<Parcel>;
    fn deadline(&mut self, now: Instant) -> Option<Instant>;
    /// The length of the peer's stream, once its end has come and ours has been acknowledged.
    fn outcome(&self) -> Option<u64>;
}

/// smoltcp chooses its own ISN and options, and has no offload.
#[derive(Debug, Clone, Copy)]
pub struct Profile {
    pub side: Side,
    pub version: IpVersion,
    pub opens: bool,
    pub isn: u32,
    pub offer: Offer,
    /// The TSval at time zero.
    pub clock: Option<u32>,
    pub offload: bool,
    /// Once it has closed, it answers a keepalive with a reset, as smoltcp does.
    pub forgets: bool,
    pub writes: u64,
    pub buffer: u64,
    pub reader: Reader,
}

#[derive(Debug, Clone, Copy)]
pub enum Reader {
    Prompt,
    /// Empties the buffer once in each period.
    Every(Duration),
}

impl Reader {
    /// Whether it reads now, in which case `next` moves on.
    pub fn wakes(self, now: Instant, next: &mut Option<Instant>) -> bool {
        let due = next.is_none_or(|at| at <= now);
        if due && let Self::Every(period) = self {
            *next = Some(now + period);
        }
        due
    }
}

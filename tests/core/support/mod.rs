//! Frames, hosts and links for the tests to drive the core with.

pub mod bulk;
pub mod case;
pub mod exchange;
pub mod gateway;
pub mod host;
pub mod leg_host;
pub mod long_flight;
pub mod network;
pub mod notation;
pub mod smoltcp_host;
pub mod storage;
pub mod supervisor;

use longhaul::relay::{End, Relay};

/// The byte at `position` of every test stream. No shift of the stream looks like the stream.
pub fn byte_at(position: u64) -> u8 {
    (position.wrapping_mul(position ^ 0x9e37_79b9_7f4a_7c15) >> 40) as u8
}

pub fn stream(positions: std::ops::Range<u64>) -> Vec<u8> {
    positions.map(byte_at).collect()
}

/// The flows that have ended for `reason`.
pub fn ended(relay: &Relay, reason: End) -> u64 {
    let destinations = relay.stats().destinations;
    destinations.iter().map(|d| d.ended.get(reason)).sum()
}

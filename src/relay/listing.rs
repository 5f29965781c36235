//! The live flows, as an operator sees them.

use std::net::SocketAddr;
use std::sync::Arc;

use smoltcp::time::Duration;

use super::frame::{Side, Sides};
use crate::tcp::Reading;

#[derive(Debug, Clone, PartialEq)]
pub struct FlowInfo {
    pub hosts: Sides<SocketAddr>,
    pub server: Side,
    pub destination: Arc<str>,
    pub algorithm: &'static str,
    /// `spliced`, `leaving` or `resetting`.
    pub state: &'static str,
    pub age: Duration,
    pub idle: Duration,
    pub legs: Sides<LegInfo>,
}

/// What the gateway sends to the host on one side.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LegInfo {
    pub sender: Reading,
    pub delivered_bytes: u64,
    pub retransmitted_segments: u64,
    /// Acknowledged to the other host, and not yet by this one.
    pub owed_bytes: u64,
}

/// A place in the flow table. Flows that come or go during a listing may be missed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cursor(pub(super) usize);

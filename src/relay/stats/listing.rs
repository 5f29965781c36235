//! The live flows, as an operator sees them.

use std::net::SocketAddr;
use std::sync::Arc;

use slab::Slab;

use crate::tcp::{LinkReport, Reading};
use crate::units::{Duration, Rate};
use crate::wire::{Side, Sides};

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
    pub download: DownloadInfo,
    pub is_background: bool,
}

/// What comes in from the WAN host.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct DownloadInfo {
    pub rate: Rate,
    /// The link that grants its window.
    pub link: Option<LinkReport>,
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

/// Some of a long list, and where it goes on.
pub type Page<T> = (Vec<T>, Option<Cursor>);

/// A place among the flows or the destinations. Those that come or go meanwhile may be missed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cursor(usize);

impl Cursor {
    /// What the next `slots` places hold, and where to go on if there are more.
    pub(crate) fn page<T>(self, slab: &Slab<T>, slots: usize) -> Page<&T> {
        let end = self.0.saturating_add(slots).min(slab.capacity());
        let items = (self.0..end).filter_map(|index| slab.get(index));
        (
            items.collect(),
            (end < slab.capacity()).then_some(Self(end)),
        )
    }
}

//! The live flows, as the JSON of `/flows` shows them.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use slab::Slab;

/// A packet loop only borrows it, and a client reads its own copy.
type Label = Cow<'static, str>;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FlowInfo {
    pub destination: Arc<str>,
    pub algorithm: Label,
    /// `spliced`, `leaving` or `resetting`.
    pub state: Label,
    /// The side whose host accepted the connection.
    pub server: Label,
    pub age_seconds: f64,
    pub idle_seconds: f64,
    pub lan: LegInfo,
    pub wan: LegInfo,
    #[serde(default)]
    pub download: DownloadInfo,
    #[serde(default)]
    pub background: bool,
}

/// What comes in from the WAN host.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DownloadInfo {
    /// A mean over the last second or so.
    pub bits_per_second: u64,
    /// These are its link's, if that manages downloads.
    pub queue_seconds: Option<f64>,
    pub state: Option<Label>,
}

/// What the gateway sends to one host.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LegInfo {
    pub host: SocketAddr,
    pub delivered_bytes: u64,
    /// Acknowledged to the other host, and not yet by this one.
    pub owed_bytes: u64,
    pub in_flight_bytes: u64,
    /// What is in flight, over the RTT.
    pub bits_per_second: u64,
    pub rtt_seconds: f64,
    pub min_rtt_seconds: f64,
    pub window_segments: f64,
    pub mss: u32,
    pub receive_window_bytes: u64,
    pub retransmitted_segments: u64,
    pub limited_by: Option<Label>,
    pub congestion_level: Option<f64>,
    pub increase_segments: Option<f64>,
    pub fair_share_segments: Option<f64>,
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
        let next = (end < slab.capacity()).then_some(Self(end));
        (items.collect(), next)
    }
}

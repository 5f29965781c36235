//! `longhaul flows`.

use anyhow::Result;

use super::report::{Field, fields, millions};
use super::watch::ListingFlags;
use crate::daemon::flows::{Flow, Query};
use crate::daemon::logging::printable;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    query: Query,
    #[command(flatten)]
    listing: ListingFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let mut query = args.query.clone();
    query.limit = Some(args.listing.limit);
    args.listing.show(&query, "spliced", row)
}

/// What holds the upload back, or else what is being done about the download.
fn limit(flow: &Flow) -> &str {
    let is_downloading = flow.download.bits_per_second > 0 && flow.idle_seconds < 1.0;
    let download = is_downloading.then(|| flow.download.state.as_deref().unwrap_or("download"));
    let upload = flow.wan.limited_by.as_deref();
    upload.or(download).unwrap_or("idle")
}

/// The RTT, the window and the retransmissions are those of the WAN leg.
fn row(flow: &Flow) -> Vec<Field> {
    let (lan, wan, download) = (&flow.lan, &flow.wan, &flow.download);
    fields! {
        "State": printable(&flow.state),
        "LAN host": lan.host.to_string(),
        "WAN host": wan.host.to_string(),
        "Destination": printable(&flow.destination),
        "Algorithm": printable(&flow.algorithm),
        "Age s": (flow.age_seconds, 0),
        "Idle s": (flow.idle_seconds, 0),
        "Out MB": (millions(wan.delivered_bytes), 2),
        "In MB": (millions(lan.delivered_bytes), 2),
        "Owed MB": (millions(lan.owed_bytes.saturating_add(wan.owed_bytes)), 2),
        "Mbit/s": (millions(wan.bits_per_second), 1),
        "In Mbit/s": (millions(download.bits_per_second), 1),
        "In queue ms": (download.queue_seconds.map(|it| it * 1e3), 1),
        "RTT ms": (wan.rtt_seconds * 1e3, 1),
        "Window": (wan.window_segments, 0),
        "Retrans": wan.retransmitted_segments,
        "Limit": printable(limit(flow)),
    }
}

//! `longhaul links`.

use anyhow::Result;

use super::report::{Field, fields, millions};
use super::watch::ListingFlags;
use crate::daemon::links::{Link, Query};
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
    args.listing.show(&query, "known", row)
}

fn row(link: &Link) -> Vec<Field> {
    let inward = link.download.as_ref();
    fields! {
        "Destination": printable(&link.destination),
        "Prefix": printable(link.prefix.as_deref().unwrap_or("-")),
        "Flows": link.flows,
        "Mbit/s": (millions(link.bits_per_second), 1),
        "RTT ms": (link.rtt_seconds * 1e3, 1),
        "Queue ms": (link.queue_seconds * 1e3, 1),
        "Loss %": (link.loss * 100.0, 2),
        "Out MB": (millions(link.delivered_bytes), 2),
        "In MB": (inward.map(|it| millions(it.delivered_bytes)), 2),
        "In Mbit/s": (inward.map(|it| millions(it.bits_per_second)), 1),
        "In queue ms": (inward.map(|it| it.queue_seconds * 1e3), 1),
        "Downloads": printable(inward.map_or("-", |it| &it.state)),
    }
}

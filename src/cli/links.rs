//! `longhaul links`.

use anyhow::Result;

use super::report::{Field, fields, millions};
use super::watch::ListingFlags;
use crate::config::values;
use crate::daemon::links::{Link, Query, Sort};
use crate::daemon::logging::printable;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Only the links of prefixes that hold this address, or overlap this prefix
    #[arg(long, value_name = "PREFIX", value_parser = values::prefix)]
    host: Option<ipnet::IpNet>,
    /// Only the links of the rule with this name, or those that rules share under it
    #[arg(short, long, value_name = "NAME")]
    destination: Option<String>,
    /// What to sort by, largest first
    #[arg(short, long, value_name = "KEY", default_value = "bytes")]
    #[arg(ignore_case = true)]
    sort: Sort,
    #[command(flatten)]
    listing: ListingFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let query = Query {
        host: args.host.map(|prefix| prefix.to_string()),
        destination: args.destination.clone(),
        sort: args.sort,
        limit: Some(args.listing.limit),
    };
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

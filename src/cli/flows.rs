//! `longhaul flows`.

use anyhow::{Result, bail};

use super::report::{Field, fields, millions};
use super::watch::ListingFlags;
use crate::config::{Choice, values};
use crate::daemon::flows::{Flow, Query, Sort};
use crate::daemon::logging::printable;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Only flows with a host at this address, or in this prefix
    #[arg(long, value_name = "PREFIX", value_parser = values::prefix)]
    host: Option<ipnet::IpNet>,
    /// Only flows with this port at either end
    #[arg(short, long)]
    port: Option<u16>,
    /// Only the flows of the rule with this name
    #[arg(short, long, value_name = "NAME")]
    destination: Option<String>,
    /// Only flows that run this algorithm
    #[arg(short, long, value_name = "NAME", value_parser = algorithm)]
    algorithm: Option<String>,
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
        port: args.port,
        destination: args.destination.clone(),
        algorithm: args.algorithm.clone(),
        sort: args.sort,
        limit: Some(args.listing.limit),
    };
    args.listing.show(&query, "spliced", row)
}

fn algorithm(text: &str) -> Result<String> {
    match text.parse()? {
        Choice::Accelerate(name) => Ok(name.into()),
        Choice::Bypass => bail!("bypassed connections are not tracked, so none can be listed"),
    }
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

//! `longhaul flows`.

use anyhow::{Result, bail};

use super::listing::{ListingFlags, table};
use super::report::{Cell, Field};
use crate::config::{Choice, values};
use crate::daemon::flows::{Flow, Listing, Query, Sort};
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
    #[arg(
        short,
        long,
        value_name = "KEY",
        value_enum,
        default_value_t,
        ignore_case = true
    )]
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
    args.listing.show(
        "flows",
        &query,
        |it: &Listing| {
            let rows = it.flows.iter().map(row).collect();
            table(rows, &format!("{} spliced", it.total), it.matched)
        },
        |it| it.warning.as_deref(),
    )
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
    flow.wan
        .limited_by
        .as_deref()
        .or(download)
        .unwrap_or("idle")
}

/// The RTT, the window and the retransmissions are those of the WAN leg.
fn row(flow: &Flow) -> Vec<Field> {
    let Flow {
        lan, wan, download, ..
    } = flow;
    let text = |text: &str| Cell::Text(printable(text));
    let megabytes = |bytes: u64| Cell::number(bytes as f64 / 1e6, 2);
    let columns = [
        ("State", text(&flow.state)),
        ("LAN host", Cell::text(lan.host)),
        ("WAN host", Cell::text(wan.host)),
        ("Destination", text(&flow.destination)),
        ("Algorithm", text(&flow.algorithm)),
        ("Age s", Cell::number(flow.age_seconds, 0)),
        ("Idle s", Cell::number(flow.idle_seconds, 0)),
        ("Out MB", megabytes(wan.delivered_bytes)),
        ("In MB", megabytes(lan.delivered_bytes)),
        (
            "Owed MB",
            megabytes(lan.owed_bytes.saturating_add(wan.owed_bytes)),
        ),
        ("Mbit/s", Cell::number(wan.bits_per_second as f64 / 1e6, 1)),
        (
            "In Mbit/s",
            Cell::number(download.bits_per_second as f64 / 1e6, 1),
        ),
        (
            "In queue ms",
            Cell::number(download.queue_seconds.map(|it| it * 1e3), 1),
        ),
        ("RTT ms", Cell::number(wan.rtt_seconds * 1e3, 1)),
        ("Window", Cell::number(wan.window_segments, 0)),
        ("Retrans", Cell::Count(wan.retransmitted_segments)),
        ("Limit", text(limit(flow))),
    ];
    columns
        .map(|(heading, cell)| (heading, heading, cell))
        .into()
}

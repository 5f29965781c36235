//! `longhaul links`.

use anyhow::Result;

use super::listing::{ListingFlags, table};
use super::report::{Cell, Field};
use crate::config::values;
use crate::daemon::links::{Link, Listing, Query, Sort};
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
        destination: args.destination.clone(),
        sort: args.sort,
        limit: Some(args.listing.limit),
    };
    args.listing.show(
        "links",
        &query,
        |it: &Listing| {
            let rows = it.links.iter().map(row).collect();
            table(rows, &format!("{} known", it.total), it.matched)
        },
        |it| it.warning.as_deref(),
    )
}

fn row(link: &Link) -> Vec<Field> {
    let text = |text: Option<&str>| Cell::Text(printable(text.unwrap_or("-")));
    let (inward, millions) = (link.download.as_ref(), |count: u64| count as f64 / 1e6);
    let columns = [
        ("Destination", text(Some(&link.destination))),
        ("Prefix", text(link.prefix.as_deref())),
        ("Flows", Cell::Count(link.flows)),
        ("Mbit/s", Cell::number(millions(link.bits_per_second), 1)),
        ("RTT ms", Cell::number(link.rtt_seconds * 1e3, 1)),
        ("Queue ms", Cell::number(link.queue_seconds * 1e3, 1)),
        ("Loss %", Cell::number(link.loss * 100.0, 2)),
        ("Out MB", Cell::number(millions(link.delivered_bytes), 2)),
        (
            "In MB",
            Cell::number(inward.map(|it| millions(it.delivered_bytes)), 2),
        ),
        (
            "In Mbit/s",
            Cell::number(inward.map(|it| millions(it.bits_per_second)), 1),
        ),
        (
            "In queue ms",
            Cell::number(inward.map(|it| it.queue_seconds * 1e3), 1),
        ),
        ("Downloads", text(inward.map(|it| &*it.state))),
    ];
    columns
        .map(|(heading, cell)| (heading, heading, cell))
        .into()
}

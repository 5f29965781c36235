//! `longhaul flows`.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use super::admin_client::Admin;
use super::flags;
use super::report::{Cell, Field, Format, Report, print};
use crate::config::{Choice, values};
use crate::daemon::flows::{DEFAULT_LIMIT, Flow, Listing, Query, Sort};
use crate::daemon::logging::printable;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    admin: Admin,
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
    /// Show at most this many flows
    #[arg(short = 'n', long, value_name = "COUNT", default_value_t = DEFAULT_LIMIT)]
    limit: usize,
    /// Ask again at this interval, until interrupted
    #[arg(short, long, value_name = "TIME", num_args = 0..=1, default_missing_value = "2s")]
    #[arg(value_parser = flags::duration)]
    watch: Option<Duration>,
    /// Print all that is known of both legs, as one line of JSON for each listing
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let Some(interval) = args.watch else {
        return print(&look(args)?);
    };
    let on_screen = io::stdout().is_terminal() && !args.json;
    let mut text = look(args)?;
    loop {
        let clear = if on_screen { CLEAR_SCREEN } else { "" };
        match write!(io::stdout(), "{clear}{text}") {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            written => written.context("cannot print")?,
        }
        text = look_again(args, interval);
    }
}

/// A gateway that has answered once may only be restarting.
fn look_again(args: &Args, interval: Duration) -> String {
    loop {
        std::thread::sleep(interval);
        match look(args) {
            Ok(text) => return text,
            Err(error) => eprintln!("error: {error:#}"),
        }
    }
}

fn algorithm(text: &str) -> Result<String> {
    match text.parse()? {
        Choice::Accelerate(name) => Ok(name.into()),
        Choice::Bypass => bail!("bypassed connections are not tracked, so none can be listed"),
    }
}

fn look(args: &Args) -> Result<String> {
    let query = Query {
        host: args.host.map(|prefix| prefix.to_string()),
        port: args.port,
        destination: args.destination.clone(),
        algorithm: args.algorithm.clone(),
        sort: args.sort,
        limit: Some(args.limit),
    };
    let listing = fetch(&args.admin, &query)?;
    if args.json {
        return Ok(serde_json::to_string(&listing)? + "\n");
    }
    let Listing {
        total,
        matched,
        flows,
    } = listing;
    let summary = format!(
        "{total} spliced, {matched} matching, {} shown\n",
        flows.len()
    );
    if flows.is_empty() {
        return Ok(summary);
    }
    Ok(Report::from_iter(flows.iter().map(row)).render(Format::Table)? + &summary)
}

fn fetch(admin: &Admin, query: &Query) -> Result<Listing> {
    let page = format!("/flows?{}", serde_urlencoded::to_string(query)?);
    let body = admin.get(&page, "did not list its flows")?;
    serde_json::from_str(&body).map_err(|cause| {
        let cause = printable(&cause.to_string());
        anyhow!("the server did not answer as this version of Longhaul does: {cause}")
    })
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

//! `longhaul flows`.

use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use super::flags;
use super::report::{Cell, Field, Format, Report, print};
use crate::config::{Choice, values};
use crate::daemon::flows::{DEFAULT_LIMIT, Flow, Listing, Query, Sort};
use crate::daemon::logging::printable;
use crate::units::Size;

const PATIENCE: Duration = Duration::from_secs(15);
const LARGEST_ANSWER: Size = Size::from_mib(64);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The gateway's admin server
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:9464")]
    #[arg(value_parser = values::listen_address)]
    admin: SocketAddr,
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
    let listing = fetch(args.admin, &query)?;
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

fn fetch(admin: SocketAddr, query: &Query) -> Result<Listing> {
    let mut stream = TcpStream::connect_timeout(&admin, PATIENCE).map_err(|cause| {
        anyhow!("cannot reach a gateway at {admin}: {cause}; if it listens elsewhere, give --admin")
    })?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let parameters = serde_urlencoded::to_string(query)?;
    // In version 1.0 the body comes as it is, and ends with the connection.
    let request = format!("GET /flows?{parameters} HTTP/1.0\r\n\r\n");
    let mut reply = String::new();
    stream
        .write_all(request.as_bytes())
        .and_then(|()| {
            stream
                .take(LARGEST_ANSWER.bytes())
                .read_to_string(&mut reply)
        })
        .with_context(|| format!("no answer from {admin}"))?;
    let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
    if head.split(' ').nth(1) != Some("200") {
        let reason: String = body.trim().chars().take(300).collect();
        bail!("{admin} did not list its flows: {}", printable(&reason));
    }
    serde_json::from_str(body).map_err(|cause| {
        let cause = printable(&cause.to_string());
        anyhow!("{admin} did not answer as this version of Longhaul does: {cause}")
    })
}

/// The rate, RTT, window, retransmissions and limit are those of the WAN leg.
fn row(flow: &Flow) -> Vec<Field> {
    let Flow { lan, wan, .. } = flow;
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
        ("RTT ms", Cell::number(wan.rtt_seconds * 1e3, 1)),
        ("Window", Cell::number(wan.window_segments, 0)),
        ("Retrans", Cell::Count(wan.retransmitted_segments)),
        ("Limit", text(wan.limited_by.as_deref().unwrap_or("idle"))),
    ];
    columns
        .map(|(heading, cell)| (heading, heading, cell))
        .into()
}

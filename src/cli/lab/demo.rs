//! `longhaul demo`: real transfers over an emulated WAN, without and with the gateway.

use std::io::IsTerminal;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::link_flags::LinkFlags;
use super::{demo_pair, flags, own_binary};
use crate::cli::report::{self, Cell, Field, Format, Report};
use crate::config::values;
use crate::congestion::Algorithm;
use crate::lab::gateway::Gateway;
use crate::lab::host::{Family, Host};
use crate::lab::link::Counters;
use crate::lab::mixed_traffic::MixedTraffic;
use crate::lab::path::Path;
use crate::lab::privilege;
use crate::lab::rule::DefaultRule;
use crate::lab::sim::values::named_path;
use crate::lab::testbed::{Role, Testbed, Wan};
use crate::lab::traffic::{Delivery, Load, Transfer};
use crate::units::{Fraction, Rate, Size};

const DIRECT: &str = "direct";
/// How often a line of progress is printed where a bar cannot be drawn.
const PLAIN_PROGRESS: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Start from a named path, such as satellite, leo, cellular or wifi
    #[arg(long, value_name = "NAME", default_value = "lossy", value_parser = named_path)]
    path: (&'static str, Path),
    /// The path's capacity [default: the named path's, so 100Mbit]
    #[arg(long, value_parser = flags::rate, allow_hyphen_values = true)]
    rate: Option<Rate>,
    /// The path's round-trip time [default: the named path's, so 80ms]
    #[arg(long, value_parser = flags::rtt, allow_hyphen_values = true)]
    rtt: Option<Duration>,
    /// Random loss in the direction of the data [default: the named path's, so 0.1%]
    #[arg(long, value_parser = flags::loss, allow_hyphen_values = true)]
    loss: Option<Fraction>,
    /// The gateway's congestion control
    #[arg(long, default_value = Algorithm::default().name())]
    algorithm: Algorithm,
    /// How long each transfer runs
    #[arg(long, default_value = "20s", value_parser = flags::duration, allow_hyphen_values = true)]
    duration: Duration,
    /// Run both transfers at once, so that they compete for the path
    #[arg(long)]
    rival: bool,
    /// Fetch a download and web pages through a gateway at each end; the path's way out carries them
    #[arg(long, conflicts_with_all = ["algorithm", "rival", "no_emulator", "serve"])]
    pair: bool,
    /// Use a plain virtual cable as the path, to see how fast the gateway itself is
    #[arg(long, conflicts_with_all = ["path", "rate", "rtt", "loss", "rival", LinkFlags::GROUP])]
    no_emulator: bool,
    /// Compare nothing: keep mixed traffic going for --duration, and serve the gateway's status page and metrics here
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = values::listen_address)]
    #[arg(conflicts_with_all = ["algorithm", "rival", "no_emulator"])]
    serve: Option<SocketAddr>,
    #[command(flatten)]
    link: LinkFlags,
}

/// One transfer's line in the comparison.
struct Row {
    label: String,
    delivery: Delivery,
    /// What the path did meanwhile, to all transfers together.
    path: Option<Counters>,
}

pub fn run(args: &Args) -> Result<()> {
    let path = args.path()?;
    ensure!(
        path.is_some() || !args.algorithm.is_fixed(),
        "fixed sends at the path's rate, and --no-emulator has none; leave out one of them"
    );
    privilege::acquire()?;
    match &path {
        Some(path) => println!("Path: {path}"),
        None => println!("Path: a virtual cable, with offloads"),
    }
    if let Some(address) = args.serve {
        return serve(args, address);
    }
    if let Some(path) = path.filter(|_| args.pair) {
        return demo_pair::run(&path, args.duration);
    }
    let order = if args.rival {
        "side by side"
    } else {
        "in turn"
    };
    let each = humantime::format_duration(args.duration);
    println!("Two Linux Reno transfers of {each}, {order}\n");

    let (direct, accelerated) = if args.rival {
        side_by_side(args)?
    } else {
        in_turn(args)?
    };
    report::print(&comparison(&direct, &accelerated, args.rival)?)
}

fn serve(args: &Args, address: SocketAddr) -> Result<()> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address}; give --serve another address"))?;
    let path = args.path()?.context("mixed traffic needs a path")?;
    // Unlike a router, a bridge needs no sysctl, which a container may not set.
    let (bed, _wan) = Testbed::emulated(Role::Bridge, &path, fastrand::u64(..))?;
    let traffic = MixedTraffic::open(&bed, &own_binary()?)?;
    let (address, time) = (listener.local_addr()?, args.duration);
    let length = humantime::format_duration(time);
    println!("Mixed traffic for {length}; metrics at http://{address}/metrics");
    println!("The status page is at http://{address}/");
    let verified = traffic.run(&listener, time)?;
    println!("{verified} delivered and verified.");
    Ok(())
}

fn in_turn(args: &Args) -> Result<(Row, Row)> {
    // Both networks come first, so that a gateway that cannot start fails without delay.
    let ((plain, plain_wan), (bed, wan)) = (args.network()?, args.network()?);
    let mut gateway = args.start_gateway(&bed)?;
    let [direct] = measure(args, [(DIRECT.into(), &plain.client)], &plain, plain_wan)?;
    let [accelerated] = measure(args, [(args.label(), &bed.client)], &bed, wan)?;
    gateway.ensure_spliced(1)?;
    Ok((direct, accelerated))
}

fn side_by_side(args: &Args) -> Result<(Row, Row)> {
    let (bed, wan) = args.network()?;
    let mut gateway = args.start_gateway(&bed)?;
    let rival = wan.as_ref().context("a rival needs a path")?.rival.clone();
    let senders = [(DIRECT.into(), &rival), (args.label(), &bed.client)];
    let [direct, accelerated] = measure(args, senders, &bed, wan)?;
    gateway.ensure_spliced(1)?;
    Ok((direct, accelerated))
}

impl Args {
    fn path(&self) -> Result<Option<Path>> {
        if self.no_emulator {
            return Ok(None);
        }
        let mut path = self.path.1.clone();
        path.rate = self.rate.unwrap_or(path.rate);
        path.rtt = self.rtt.map_or(path.rtt, Into::into);
        path.outbound_loss = self.loss.unwrap_or(path.outbound_loss);
        self.link.apply(&mut path)?;
        flags::ensure_emulable(&path)?;
        Ok(Some(path))
    }

    fn network(&self) -> Result<(Testbed, Option<Wan>)> {
        let Some(path) = self.path()? else {
            return Ok((Testbed::cabled(Role::Router)?, None));
        };
        let (bed, wan) = Testbed::emulated(Role::Router, &path, fastrand::u64(..))?;
        Ok((bed, Some(wan)))
    }

    fn start_gateway(&self, bed: &Testbed) -> Result<Gateway> {
        let rule = DefaultRule {
            algorithm: &self.algorithm,
            shared_bottleneck: false,
            manage_downloads: false,
            link_rate: self.path()?.map(|path| path.rate),
        };
        bed.start_gateway(&own_binary()?, &rule.to_string())
    }

    fn label(&self) -> String {
        format!("longhaul ({})", self.algorithm.name())
    }
}

/// Runs one transfer from each of `senders` to the server, all at once.
fn measure<const N: usize>(
    args: &Args,
    senders: [(String, &Host); N],
    bed: &Testbed,
    wan: Option<Wan>,
) -> Result<[Row; N]> {
    let connect = |(_, host): &(_, &Host)| host.connect_to(&bed.server, Family::V4);
    let connections = senders.iter().map(connect).collect::<Result<Vec<_>>>()?;
    let mut transfers = Vec::new();
    for ((label, _), ends) in senders.into_iter().zip(connections) {
        let (load, seed) = (Load::Time(args.duration), fastrand::u64(..));
        let transfer = Transfer::start(&ends.opener, &ends.acceptor, load, seed)?;
        transfers.push((label, transfer));
    }
    show_progress(&transfers, args.duration)?;

    let path = wan.map(|wan| wan.emulator.report());
    let path = path.transpose()?.map(|traffic| traffic.outbound);
    let mut rows = Vec::new();
    for (label, transfer) in transfers {
        let delivery = transfer.finish();
        rows.push(Row {
            delivery: delivery.with_context(|| format!("the {label} transfer failed"))?,
            label,
            path,
        });
    }
    rows.try_into().ok().context("a transfer went missing")
}

/// Returns when all transfers are over.
fn show_progress(transfers: &[(String, Transfer)], duration: Duration) -> Result<()> {
    let style = ProgressStyle::with_template("{bar:24} {elapsed:>3}  {wide_msg}")?;
    let bar = ProgressBar::new(duration.as_millis() as u64).with_style(style);
    let plain = bar.is_hidden() || !std::io::stderr().is_terminal();
    let mut next_line = PLAIN_PROGRESS;
    while !transfers.iter().all(|(_, transfer)| transfer.is_over()) {
        let describe = |(label, transfer): &(String, Transfer)| {
            format!("{label}: {}", transfer.progress().goodput())
        };
        let state: Vec<_> = transfers.iter().map(describe).collect();
        if plain && bar.elapsed() >= next_line {
            eprintln!("{:>4} s  {}", next_line.as_secs(), state.join(", "));
            next_line += PLAIN_PROGRESS;
        }
        bar.set_position(bar.elapsed().as_millis() as u64);
        bar.set_message(state.join(", "));
        std::thread::sleep(Duration::from_millis(100));
    }
    bar.finish_and_clear();
    if next_line > PLAIN_PROGRESS {
        eprintln!();
    }
    Ok(())
}

fn comparison(direct: &Row, accelerated: &Row, shared: bool) -> Result<String> {
    let [slow, fast] = [direct, accelerated].map(|row| row.delivery.goodput().mbit());
    let rows = [direct, accelerated].map(|row| row.fields(shared.then_some(slow + fast)));
    let mut lines = vec![Report::from_iter(rows).render(Format::Table)?];
    if let (true, Some(path)) = (shared, direct.path) {
        lines.push(format!(
            "Together {}; {} packets lost, {} overflowed, {} mean queueing.",
            Rate::from_bits_per_second(((slow + fast) * 1e6) as u64),
            path.random_drops,
            path.overflow_drops,
            queueing(&path)
        ));
    }
    lines.push(if direct.delivery.size == Size::default() {
        "The direct transfer delivered nothing: give it a longer --duration.".into()
    } else {
        format!("Through the gateway: {:.2}x the goodput.", fast / slow)
    });
    Ok(lines.join("\n") + "\n")
}

impl Row {
    /// `together` is the Mbit/s of both transfers, if they shared the path.
    fn fields(&self, together: Option<f64>) -> Vec<Field> {
        let goodput = self.delivery.goodput();
        let mut fields = vec![
            ("transfer", "Transfer", Cell::text(&self.label)),
            ("goodput", "Goodput", Cell::text(goodput)),
            ("verified", "Verified", Cell::text(self.delivery.size)),
        ];
        if let Some(together) = together {
            let share = 100.0 * goodput.mbit() / together;
            fields.push(("share", "Share %", Cell::number(share, 1)));
        } else if let Some(path) = &self.path {
            fields.extend([
                ("lost", "Lost", Cell::Count(path.random_drops)),
                ("overflowed", "Overflowed", Cell::Count(path.overflow_drops)),
                ("queueing", "Queueing", Cell::text(queueing(path))),
            ]);
        }
        fields
    }
}

fn queueing(path: &Counters) -> String {
    format!("{:.1} ms", path.mean_queueing().total_micros() as f64 / 1e3)
}

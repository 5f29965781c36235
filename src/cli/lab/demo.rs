//! `longhaul demo`: a preset of `bench` that compares a host without and with the gateway.

use std::io::IsTerminal;
use std::net::{SocketAddr, TcpListener};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::own_binary;
use super::path_flags::{PathFlags, ensure_emulable, for_emulator};
use crate::cli::flags;
use crate::cli::report::{self, Cell, Field, Format, Report};
use crate::config::values;
use crate::congestion::Algorithm;
use crate::lab::bench::{Bench, Event, Trial, page};
use crate::lab::case::{Case, Sharing, Workload};
use crate::lab::figures::Figures;
use crate::lab::host::Family;
use crate::lab::mixed_traffic::MixedTraffic;
use crate::lab::path::Path;
use crate::lab::sender::{Linux, Sender};
use crate::lab::testbed::{Role, Testbed};
use crate::units::{Rate, Size};

/// How often a line of progress is printed where a bar cannot be drawn.
const PLAIN_PROGRESS: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
#[command(mut_args(for_emulator), mut_arg("path", |it| it.default_value("lossy")))]
pub struct Args {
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
    #[arg(long, conflicts_with_all = ["rival", PathFlags::GROUP])]
    no_emulator: bool,
    /// Compare nothing: keep mixed traffic going for --duration, and serve the gateway's status page and metrics here
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = values::listen_address)]
    #[arg(conflicts_with_all = ["algorithm", "rival", "no_emulator"])]
    serve: Option<SocketAddr>,
    #[command(flatten)]
    path: PathFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let mut path = args.path.one_path()?;
    ensure_emulable(&path.1)?;
    if args.no_emulator {
        let complaint =
            "fixed sends at the path's rate, and --no-emulator has none; leave out one of them";
        ensure!(!args.algorithm.is_fixed(), complaint);
        path = ("a cable", Path::CABLE);
    }
    let mut bench = Bench::new(own_binary()?)?;
    println!("Path: {}", path.1);
    if let Some(address) = args.serve {
        return serve(&bench, &path.1, address, args.duration);
    }
    // A pair's two networks run at the same time, since their pages take long.
    bench.jobs = if args.pair { 2 } else { 1 };
    let cases = args.cases(path)?;
    let mut runs = measure(&bench, &cases)?;
    if let [both] = runs[..] {
        runs.push(Figures {
            goodput_mbit: both.rival_mbit.unwrap_or(0.0),
            ..both
        });
    }
    report::print(&args.comparison(&cases[0].sender, &runs[1], &runs[0])?)
}

impl Args {
    /// The gateway's comes first, so that one which cannot start fails without delay.
    fn cases(&self, path: (&'static str, Path)) -> Result<Vec<Case>> {
        let length = humantime::format_duration(self.duration);
        if self.pair {
            let (host, server) = (
                Case::new(path, Workload::Browsing, self.duration.into()),
                best_server()?,
            );
            println!(
                "From a Linux {} server: a download of {length}, then {} pages of {} objects and {:.2} MB,\n\
                 each on a new connection. The gateways have config/site.toml and config/hub.toml.\n",
                server.label(),
                page::LOADS,
                page::OBJECTS,
                page::BYTES as f64 / 1e6,
            );
            return Ok([Sender::Pair(server), Sender::Direct(server)]
                .map(|it| host.by(it, Sharing::None))
                .into());
        }
        let order = if self.rival {
            "side by side"
        } else {
            "in turn"
        };
        println!("Two Linux Reno transfers of {length}, {order}\n");
        let host = Case::new(path, Workload::bulk(1), self.duration.into());
        let gateway = host.by(Sender::Gateway(self.algorithm.clone()), Sharing::None);
        Ok(match self.rival {
            true => vec![Case {
                rival: Some(Linux::Reno),
                ..gateway
            }],
            false => vec![gateway, host.by(Sender::Direct(Linux::Reno), Sharing::None)],
        })
    }

    fn comparison(&self, sender: &Sender, direct: &Figures, through: &Figures) -> Result<String> {
        let together = direct.goodput_mbit + through.goodput_mbit;
        let rows = [(&Sender::Direct(Linux::Reno), direct), (sender, through)];
        let rows = rows.map(|(sender, figures)| self.row(sender, figures, together));
        let mut text = Report::from_iter(rows).render(Format::Table)? + "\n";
        if self.rival {
            let Figures {
                random_drops,
                queue_drops,
                queueing_ms,
                ..
            } = through;
            text += &format!(
                "Together {}; {random_drops} packets lost, {queue_drops} overflowed, {queueing_ms:.1} ms mean queueing.\n",
                rate(together)
            );
        }
        let gain = through.goodput_mbit / direct.goodput_mbit;
        text += &match through.completion_s.zip(direct.completion_s) {
            _ if !gain.is_finite() => {
                "The direct transfer delivered nothing: give it a longer --duration.\n".into()
            }
            Some((fast, slow)) => {
                format!(
                    "Through the gateways: {gain:.2}x the goodput, and a page in {:.2} of the time.\n",
                    fast / slow
                )
            }
            None => format!("Through the gateway: {gain:.2}x the goodput.\n"),
        };
        if direct.is_late() || through.is_late() {
            text += "Noise has spoilt this figure: the machine was too busy to emulate the path on time. \
                     Try again when it is idle, or with a lower --rate.\n";
        }
        Ok(text)
    }

    /// `together` is the Mbit/s of both transfers.
    fn row(&self, sender: &Sender, figures: &Figures, together: f64) -> Vec<Field> {
        let goodput = rate(figures.goodput_mbit);
        let verified = Size::from_bytes(goodput.bytes_in(self.duration.into()));
        let mut row = vec![
            ("", "Transfer", Cell::Text(label(sender))),
            ("", "Goodput", Cell::text(goodput)),
            ("", "Verified", Cell::text(verified)),
            ("", "Page s", Cell::number(figures.completion_s, 2)),
        ];
        if self.rival {
            row.push((
                "",
                "Share %",
                Cell::number(100.0 * figures.goodput_mbit / together, 1),
            ));
        } else if !self.no_emulator {
            row.extend([
                ("", "Lost", Cell::number(figures.random_drops, 0)),
                ("", "Overflowed", Cell::number(figures.queue_drops, 0)),
                ("", "Queue ms", Cell::number(figures.queueing_ms, 1)),
            ]);
        }
        row
    }
}

fn measure(bench: &Bench, cases: &[Case]) -> Result<Vec<Figures>> {
    let style = ProgressStyle::with_template("{bar:24} {elapsed:>3}  {wide_msg}")?;
    let bar = ProgressBar::new(cases[0].duration.total_millis()).with_style(style);
    let is_plain = bar.is_hidden() || !std::io::stderr().is_terminal();
    let next_line = Mutex::new(PLAIN_PROGRESS);
    let trials = Vec::from_iter(cases.iter().map(|case| Trial {
        case,
        seed: fastrand::u64(..),
    }));
    let outcomes = bench.measure(&trials, &|event| {
        let (Event::Goodputs(case, time, goodputs), Ok(mut next)) = (event, next_line.lock())
        else {
            return;
        };
        let rival = goodputs.get(1).map(|it| format!("direct: {it}, "));
        let state = format!(
            "{}{}: {}",
            rival.unwrap_or_default(),
            label(&case.sender),
            goodputs[0]
        );
        if is_plain && bar.elapsed() >= *next {
            eprintln!("{:>4} s  {state}", next.as_secs());
            *next += PLAIN_PROGRESS;
        }
        bar.set_position(time.as_millis() as u64);
        bar.set_message(state);
    });
    bar.finish_and_clear();
    outcomes.into_iter().map(|run| Ok(run?.figures)).collect()
}

fn serve(bench: &Bench, path: &Path, address: SocketAddr, time: Duration) -> Result<()> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address}; give --serve another address"))?;
    // Unlike a router, a bridge needs no sysctl, which a container may not set.
    let (bed, _wan) = Testbed::emulated(Role::Bridge, path, fastrand::u64(..))?;
    let traffic = MixedTraffic::open(&bed, &bench.binary)?;
    let (address, length) = (listener.local_addr()?, humantime::format_duration(time));
    println!("Mixed traffic for {length}; metrics at http://{address}/metrics");
    println!("The status page is at http://{address}/");
    let verified = traffic.run(&listener, time)?;
    println!("{verified} delivered and verified.");
    Ok(())
}

/// The hardest one to beat among those that the kernel lets us use.
fn best_server() -> Result<Linux> {
    let host = Testbed::cabled(Role::Router)?.client;
    let is_offered = |it: &Linux| host.using(it.label()).listen(Family::V4).is_ok();
    Ok([Linux::Bbr, Linux::Cubic]
        .into_iter()
        .find(is_offered)
        .unwrap_or(Linux::Reno))
}

fn label(sender: &Sender) -> String {
    match sender {
        Sender::Direct(_) => "direct".into(),
        Sender::Gateway(_) => format!("longhaul ({sender})"),
        Sender::Pair(_) => sender.to_string(),
    }
}

fn rate(mbit: f64) -> Rate {
    Rate::from_bits_per_second((mbit * 1e6) as u64)
}

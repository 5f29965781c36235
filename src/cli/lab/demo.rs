//! `longhaul demo`: a preset of `bench` that compares a host without and with the gateway.

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::own_binary;
use super::path_flags::{PathFlags, ensure_emulable, for_emulator};
use crate::cli;
use crate::cli::progress::Progress;
use crate::cli::report::{self, Field, fields};
use crate::config::values;
use crate::congestion::Algorithm;
use crate::lab::bench::{Bench, Event, Trial};
use crate::lab::case::{Case, Sharing, Workload};
use crate::lab::figures::Figures;
use crate::lab::host::Family;
use crate::lab::mixed_traffic;
use crate::lab::path::{NamedPath, Path};
use crate::lab::sender::{Linux, Sender};
use crate::lab::testbed::{Role, Testbed};
use crate::lab::transfers::FollowUp;
use crate::units::{Rate, Size, seconds};

#[derive(Debug, clap::Args)]
#[command(mut_args(for_emulator), mut_arg("path", |it| it.default_value("lossy")))]
pub struct Args {
    /// The gateway's congestion control
    #[arg(long, default_value = Algorithm::default().name())]
    algorithm: Algorithm,
    /// How long each transfer runs
    #[arg(long, default_value = "20s", value_parser = cli::duration, allow_hyphen_values = true)]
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
    report::print(&args.comparison(&cases[0].sender, &runs[1], &runs[0]))
}

impl Args {
    /// The gateway's comes first, so that one which cannot start fails without delay.
    fn cases(&self, path: NamedPath) -> Result<Vec<Case>> {
        let length = humantime::format_duration(self.duration);
        if self.pair {
            let host = Case::new(path, Workload::Browsing, self.duration.into());
            let server = best_server()?;
            let pages = FollowUp::PAGES;
            println!(
                "From a Linux {server} server: a download of {length}, then {pages}.\n\
                 The gateways have config/site.toml and config/hub.toml.\n"
            );
            let mut cases = host.by(Sender::Direct(server), Sharing::None).deployments();
            cases.reverse();
            return Ok(cases);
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
            true => vec![gateway.beside(Linux::Reno)],
            false => vec![gateway, host.by(Sender::Direct(Linux::Reno), Sharing::None)],
        })
    }

    fn comparison(&self, sender: &Sender, direct: &Figures, through: &Figures) -> String {
        let together = direct.goodput_mbit + through.goodput_mbit;
        let rows = [(&Sender::Direct(Linux::Reno), direct), (sender, through)];
        let rows = rows.map(|(sender, figures)| self.row(sender, figures, together));
        let mut text = report::table(rows) + "\n";
        if self.rival {
            let (lost, overflowed) = (through.random_drops, through.queue_drops);
            let (together, millis) = (rate(together), through.queueing_ms);
            text += &format!(
                "Together {together}; {lost} packets lost, {overflowed} overflowed, {millis:.1} ms mean queueing.\n"
            );
        }
        let gain = through.goodput_mbit / direct.goodput_mbit;
        text += &match through.completion_s.zip(direct.completion_s) {
            _ if !gain.is_finite() => {
                "The direct transfer delivered nothing: give it a longer --duration.\n".into()
            }
            Some((fast, slow)) => format!(
                "Through the gateways: {gain:.2}x the goodput, and a page in {:.2} of the time.\n",
                fast / slow
            ),
            None => format!("Through the gateway: {gain:.2}x the goodput.\n"),
        };
        if direct.is_late() || through.is_late() {
            text += "Noise has spoilt this figure: the machine was too busy to emulate the path on time. \
                     Try again when it is idle, or with a lower --rate.\n";
        }
        text
    }

    /// `together` is the Mbit/s of both transfers.
    fn row(&self, sender: &Sender, figures: &Figures, together: f64) -> Vec<Field> {
        let goodput = rate(figures.goodput_mbit);
        let verified = Size::from_bytes(goodput.bytes_in(self.duration.into()));
        let own_path = (!self.rival && !self.no_emulator).then_some(figures);
        fields! {
            "Transfer": label(sender),
            "Goodput": goodput.to_string(),
            "Verified": verified.to_string(),
            "Page s": (figures.completion_s, 2),
            "Share %": (self.rival.then_some(100.0 * figures.goodput_mbit / together), 1),
            "Lost": (own_path.map(|it| it.random_drops), 0),
            "Overflowed": (own_path.map(|it| it.queue_drops), 0),
            "Queue ms": (own_path.map(|it| it.queueing_ms), 1),
        }
    }
}

fn measure(bench: &Bench, cases: &[Case]) -> Result<Vec<Figures>> {
    let progress = Progress::new();
    let trials = cases
        .iter()
        .zip(std::iter::repeat_with(|| fastrand::u64(..)));
    let trials = Vec::from_iter(trials.map(|(case, seed)| Trial { case, seed }));
    let outcomes = bench.measure(&trials, &|event| {
        if let Event::Goodputs(case, time, goodputs) = event {
            let rival = String::from_iter(goodputs.get(1).map(|it| format!("direct: {it}, ")));
            progress.move_to(time.as_secs_f64() / seconds(case.duration));
            progress.tell(format!("{rival}{}: {}", label(&case.sender), goodputs[0]));
        }
    });
    outcomes.into_iter().map(|run| Ok(run?.figures)).collect()
}

fn serve(bench: &Bench, path: &Path, address: SocketAddr, time: Duration) -> Result<()> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address}; give --serve another address"))?;
    // Unlike a router, a bridge needs no sysctl, which a container may not set.
    let (bed, _wan) = Testbed::emulated(Role::Bridge, path, fastrand::u64(..))?;

    let (address, length) = (listener.local_addr()?, humantime::format_duration(time));
    println!("Mixed traffic for {length}; metrics at http://{address}/metrics");
    println!("The status page is at http://{address}/");
    let verified = mixed_traffic::run(&bed, &bench.binary, &listener, time)?;
    println!("{verified} delivered and verified.");
    Ok(())
}

/// The hardest one to beat among those that the kernel lets us use.
fn best_server() -> Result<Linux> {
    let host = Testbed::cabled(Role::Router)?.client;
    let is_offered = |it: &Linux| host.using(it.label()).listen(Family::V4).is_ok();
    let best = [Linux::Bbr, Linux::Cubic].into_iter().find(is_offered);
    Ok(best.unwrap_or(Linux::Reno))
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

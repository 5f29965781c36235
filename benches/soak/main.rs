//! Connections come and go over a bad path while the gateway is restarted under them.
//!
//! It fails on a wrong byte, a reset, a stall, an unclean exit, memory that grows, or anything
//! that the gateway still holds once all connections are over.
//!
//! With `--kills` or `--freezes` the gateway keeps state, and is killed or frozen. `--differential`
//! and `--schedules` run the long forms of those tests instead.

#[path = "../../tests/common/process.rs"]
mod process;
#[path = "../../tests/common"]
#[allow(dead_code, reason = "the schedules need only a part of it")]
mod common {
    pub mod frames;
}
#[path = "../../tests/gateway/differential/harness/mod.rs"]
mod differential;
#[path = "../../tests/common/emulator.rs"]
mod emulator;
mod harm;
mod kills;
mod reusers;
#[path = "../../tests/gateway/reused_ports/user/mod.rs"]
mod reusing_user;
#[path = "../../tests/core/schedules/harness/mod.rs"]
mod schedules;
#[path = "../../tests/core/support"]
#[allow(dead_code, reason = "the schedules need only a part of these")]
mod support {
    pub mod notation;
    pub mod storage;
}
mod users;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Parser};
use fastrand::Rng;
use nix::sys::signal::Signal;
use smoltcp::time::Duration as Span;

use crate::process::{ProcessExt, capture};
use differential::{Campaign, Seeds};
use emulator::EmulatorExt;
use kills::Killer;
use longhaul::lab::gateway::Gateway;
use longhaul::lab::link::Faults;
use longhaul::lab::path::Path;
use longhaul::lab::privilege;
use longhaul::lab::testbed::{Role, Testbed, Wan};
use longhaul::units::{Fraction, Rate};
use schedules::Middle;
use users::Users;

/// The share of schedules that may lose a connection. In doubt the gateway gives one up, and numbers
/// that overlap on purpose raise that doubt in about one schedule of 13,000.
const MOST_LOSS_RATE: f64 = 2e-4;
const SECONDS_PER_PATH: u64 = 7;
const SECONDS_PER_PROCESS: u64 = 10;
const ALGORITHMS: [&str; 4] = ["aira", "mr-aimd", "taimd", "areno"];
/// Long enough for the worst of the paths, so that every reset is a failure.
const DEADLINE: &str = "25s";
/// What the allocator may keep on top of the same load's earlier level.
const MEMORY_SLACK_KIB: u64 = 1024;
/// A host may back off for this long before it repeats a lost FIN.
const SETTLING: Duration = Duration::from_secs(150);

/// A sleep that overruns by this much shows that the whole machine stood still.
const STANDSTILL: Duration = Duration::from_secs(1);

#[derive(Parser)]
#[command(group(ArgGroup::new("gaps").multiple(true).conflicts_with_all(["differential", "duration"])))]
struct Args {
    /// The gateway is restarted during the first half; one process serves the second
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Chooses the paths and the connections. With --differential or --schedules, the first case
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Compare seeded cases with plain forwarding, and restart nothing
    #[arg(long)]
    differential: bool,
    /// Keep both hosts' packets in this directory, which takes tcpdump. With --differential, only
    /// those of the cases that fail
    #[arg(long, conflicts_with = "schedules", value_name = "DIRECTORY")]
    captures: Option<PathBuf>,
    /// Run this many seeded schedules in simulated time, and no real gateway
    #[arg(long, conflicts_with_all = ["differential", "duration", "gaps"])]
    schedules: Option<u64>,
    /// Run the schedules without a gateway, to show that the hosts alone do no harm
    #[arg(long, requires = "schedules")]
    control: bool,
    /// Give the gateway a state directory, kill it this many times, and restart nothing
    #[arg(long, group = "gaps")]
    kills: Option<u64>,
    /// Give it a state directory, and freeze it this many times until its capture lapses
    #[arg(long, group = "gaps")]
    freezes: Option<u64>,
    /// Each gateway gets one of these numbers of workers, at random
    #[arg(long, requires = "gaps", value_delimiter = ',', default_value = "1")]
    workers: Vec<u16>,
    /// Put the LAN host behind NAT on the gateway's machine, which takes nft
    #[arg(long, requires = "gaps")]
    nat: bool,
    /// The gateway to run
    #[arg(long, default_value = env!("CARGO_BIN_EXE_longhaul"))]
    binary: PathBuf,
    /// Cargo passes this to every benchmark
    #[arg(long = "bench", hide = true)]
    _bench: bool,
}

struct Operator<'a> {
    args: &'a Args,
    bed: &'a Testbed,
    gateway: Gateway,
    stops: Vec<Duration>,
    spliced_earlier: u64,
    /// How long each of the machine's standstills lasted.
    standstills: Receiver<Duration>,
    /// One sample for each second of the last process.
    resident_kib: Vec<u64>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    ensure!(args.duration.as_secs() >= 10, "give it 10 s or more");
    if let Some(count) = args.schedules {
        return run_schedules(args.seed..args.seed + count, args.control);
    }
    privilege::acquire()?;
    if args.differential {
        let (binary, captures) = (args.binary, args.captures);
        return Campaign { binary, captures }.run(Seeds::lasting(args.seed, args.duration));
    }
    let mut random = Rng::with_seed(args.seed);
    let (bed, wan) = Testbed::emulated(Role::Router, &bad_path(&mut random), args.seed)?;
    let mut captures = Vec::new();
    if let Some(directory) = &args.captures {
        captures.push(capture(&bed.client, &directory.join("lan.pcap"))?);
        captures.push(capture(&bed.server, &directory.join("wan.pcap"))?);
    }
    if args.kills.or(args.freezes).is_some() {
        return Killer::new(&args, &bed, &wan)?.run(&mut random);
    }
    let mut operator = Operator {
        args: &args,
        bed: &bed,
        gateway: bed.start_gateway(&args.binary, &settings("areno"))?,
        stops: Vec::new(),
        spliced_earlier: 0,
        standstills: watch_the_machine(),
        resident_kib: Vec::new(),
    };
    let operate = |users: &Users, random: &mut Rng| operator.operate(&wan, users, random);
    let outcome = Users::during(&bed, false, None, &mut random, operate);
    let outcome = outcome.and_then(|()| operator.conclude());
    outcome.with_context(|| operator.last_words())
}

fn run_schedules(seeds: Range<u64>, is_control: bool) -> Result<()> {
    let middle = if is_control {
        Middle::Wire
    } else {
        Middle::Gateway
    };
    let began = Instant::now();
    let tally = schedules::run(seeds, middle);
    println!("{tally}in {:.1?}", began.elapsed());
    ensure!(tally.is_safe(), "some schedules were not safe");
    let is_live = tally.loss_rate()
        <= if middle == Middle::Wire {
            0.0
        } else {
            MOST_LOSS_RATE
        };
    ensure!(is_live, "too many connections were lost without excuse");
    Ok(())
}

impl Operator<'_> {
    fn operate(&mut self, wan: &Wan, users: &Users, random: &mut Rng) -> Result<()> {
        let began = Instant::now();
        let mut second = 0;
        while began.elapsed() < self.args.duration && !users.stop.load(Relaxed) {
            thread::sleep(Duration::from_secs(1));
            second += 1;
            self.gateway.process.ensure_running()?;
            if second % SECONDS_PER_PATH == 0 {
                wan.emulator.change(&bad_path(random));
            }
            if began.elapsed() > self.args.duration / 2 {
                self.resident_kib.push(self.resident_now()?);
            } else if second % SECONDS_PER_PROCESS == 0 {
                self.restart()?;
            }
            if second % 60 == 0 {
                let (at, kib) = (began.elapsed().as_secs(), self.resident_now()?);
                println!("{at:5} s: {}, {kib} KiB resident", users.summary());
            }
        }
        wan.emulator.report().map(drop)
    }

    fn restart(&mut self) -> Result<()> {
        self.stop()?;
        let algorithm = ALGORITHMS[self.stops.len() % ALGORITHMS.len()];
        self.gateway = self
            .bed
            .start_gateway(&self.args.binary, &settings(algorithm))?;
        Ok(())
    }

    fn stop(&mut self) -> Result<()> {
        self.spliced_earlier += self.gateway.metrics()?.flows();
        let (process, began) = (&mut self.gateway.process, Instant::now());
        process.signal(Signal::SIGTERM)?;
        let status = process.wait()?;
        self.stops.push(began.elapsed());
        ensure!(status.success(), "the gateway ended with {status}");
        let log = process.log();
        let standstills: Vec<_> = self.standstills.try_iter().collect();
        let excused = !standstills.is_empty();
        if excused {
            let lapses = log.matches("stalled").count();
            println!(
                "the machine stood still for {standstills:.1?}; the gateway logged {lapses} stalls"
            );
        }
        let routine = |line: &str| line.contains(" INFO ") || excused && line.contains("stalled");
        ensure!(log.lines().all(routine), "the gateway complained");
        Ok(())
    }

    fn conclude(&mut self) -> Result<()> {
        settle(&self.gateway)?;
        self.stop()?;
        self.stops.sort();
        println!(
            "{} connections spliced; {} stops took {:.1?} in the median and {:.1?} at most",
            self.spliced_earlier,
            self.stops.len(),
            self.stops[self.stops.len() / 2],
            self.stops[self.stops.len() - 1],
        );
        ensure!(self.spliced_earlier > 0, "nothing was spliced");
        self.judge_memory()
    }

    /// The first quarter of the last process's life is its warming up.
    fn judge_memory(&self) -> Result<()> {
        let length = self.resident_kib.len() / 4;
        ensure!(length > 0, "the run was too short to judge memory");
        let medians = [0, 1, 2, 3].map(|quarter| {
            let mut samples = self.resident_kib[quarter * length..][..length].to_vec();
            samples.sort_unstable();
            samples[length / 2]
        });
        println!("resident KiB in the last process's quarters (medians): {medians:?}");
        ensure!(medians[3] <= medians[1] + MEMORY_SLACK_KIB, "memory grew");
        Ok(())
    }

    fn resident_now(&self) -> Result<u64> {
        Ok(self.gateway.process.resident_memory()?.bytes() / 1024)
    }

    fn last_words(&self) -> String {
        let metrics = self.gateway.get("/metrics").unwrap_or_default();
        let telling = |line: &&str| !line.starts_with('#') && !line.ends_with(" 0");
        let metrics: Vec<_> = metrics.lines().filter(telling).collect();
        let log = self.gateway.process.log();
        format!("the soak failed\n{log}{}", metrics.join("\n"))
    }
}

/// Waits until the gateway holds nothing any more.
fn settle(gateway: &Gateway) -> Result<()> {
    let began = Instant::now();
    for gauge in ["flows_active", "pending_handshakes", "buffer_bytes"] {
        let name = format!("longhaul_{gauge}");
        while gateway.metrics()?.sum(&name, &[]) != Some(0.0) {
            ensure!(began.elapsed() < SETTLING, "{name} is not back to 0");
            thread::sleep(Duration::from_millis(200));
        }
    }
    println!(
        "flows, handshakes and buffers at 0 after {:.1?}",
        began.elapsed()
    );
    Ok(())
}

/// Tells a gateway that stalled by itself from one that was stopped along with everything else.
fn watch_the_machine() -> Receiver<Duration> {
    let (report, standstills) = mpsc::channel();
    thread::spawn(move || {
        let mut last = Instant::now();
        loop {
            thread::sleep(STANDSTILL / 10);
            let gap = std::mem::replace(&mut last, Instant::now()).elapsed();
            if gap > STANDSTILL && report.send(gap).is_err() {
                return;
            }
        }
    });
    standstills
}

fn settings(algorithm: &str) -> String {
    format!("[default]\nalgorithm = {algorithm:?}\n[shutdown]\ndeadline = {DEADLINE:?}")
}

fn bad_path(random: &mut Rng) -> Path {
    let mut up_to = |most: f64| Fraction::new(random.f64() * most);
    let (outbound_loss, inbound_loss, reorder) = (up_to(0.02), up_to(0.02), up_to(0.02));
    let rate = Rate::from_mbit(random.u64(3..=10));
    Path {
        outbound_loss,
        inbound_loss,
        faults: Faults {
            jitter: Span::from_micros(random.u64(..5000)),
            loss_burst: 1.0 + random.f64() / 2.0,
            reorder,
            reorder_delay: Span::from_millis(random.u64(1..=20)),
            ..Faults::NONE
        },
        ..Path::clean(rate, Span::from_millis(random.u64(10..=120)))
    }
}

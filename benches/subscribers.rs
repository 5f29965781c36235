//! What a hub's packet costs among many subscribers, as a ratio to its cost among ten, and how large a
//! scrape is. Each subscriber has a link of its own, and the busy ones together get the same rate.

#[path = "../tests/common/process.rs"]
mod process;

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::process::ProcessExt;
use longhaul::lab::gateway::Gateway;
use longhaul::lab::host::{Family, Host};
use longhaul::lab::privilege;
use longhaul::lab::process::Process;
use longhaul::lab::statistics::median;
use longhaul::lab::testbed::{Role, Testbed};
use longhaul::units::Rate;

const BINARY: &str = env!("CARGO_BIN_EXE_longhaul");
/// The range for benchmarks (RFC 2544), as far as the testbed does not use it.
const FIRST_SUBSCRIBER: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
const SUBSCRIBERS: &str = "198.19.0.0/16";
const TOTAL_RATE: Rate = Rate::from_mbit(500);
/// All subscribers, and the busy ones among them.
const HUBS: [(u32, u32); 2] = [(10, 10), (10_000, 1_000)];
const WARM_UP: Duration = Duration::from_secs(3);
const SAMPLE: Duration = Duration::from_secs(5);
const SAMPLES: usize = 3;
/// The hosts top up and empty their sockets this often.
const HOST_INTERVAL: Duration = Duration::from_millis(20);

fn main() -> Result<()> {
    privilege::acquire()?;
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    let mut costs = Vec::new();
    for (all, busy) in HUBS {
        let hub = Hub::open(all, busy)?;
        hub.run(WARM_UP);
        let samples = (0..SAMPLES)
            .map(|_| hub.sample())
            .collect::<Result<Vec<_>>>()?;
        let middle = |figure: fn(&Sample) -> f64| {
            median(samples.iter().map(figure)).context("there is no sample")
        };
        let cost = [middle(|it| it.per_frame)?, middle(|it| it.per_segment)?];
        let metrics = hub.gateway.metrics()?;
        println!(
            "{all:>6} subscribers, {busy:>5} busy: {} links, {:.0} Mbit/s, {:.2} µs for a frame, \
             {:.2} µs for a delivered segment, {:.0} kB in a scrape, {} resident",
            metrics.sum("longhaul_prefix_links", &[]).unwrap_or(0.0),
            middle(|it| it.goodput.mbit())?,
            cost[0] * 1e6,
            cost[1] * 1e6,
            hub.gateway.get("/metrics")?.len() as f64 / 1e3,
            hub.gateway.process.resident_memory()?,
        );
        costs.push(cost);
    }
    let [frame, segment] = [0, 1].map(|kind| costs[1][kind] / costs[0][kind]);
    println!(
        "Among many, a frame costs {frame:.2} times as much, and a segment {segment:.2} times."
    );
    Ok(())
}

/// The costs are in the gateway's processor seconds.
struct Sample {
    /// For each frame that it has read or written, ACKs included.
    per_frame: f64,
    /// For each full segment that has reached a subscriber.
    per_segment: f64,
    goodput: Rate,
}

struct Hub {
    gateway: Gateway,
    /// Each busy subscriber's sender and receiver.
    busy: Vec<(TcpStream, TcpStream)>,
    _bed: Testbed,
}

impl Hub {
    fn open(all: u32, busy: u32) -> Result<Self> {
        let bed = Testbed::cabled(Role::Router)?;
        // A fast flow's receiver would otherwise send a twentieth of the ACKs that a slow one's does.
        bed.acknowledge_every_packet()?;
        let server = bed.server.address(Family::V4);
        ip(
            &bed.server,
            &format!("route add local {SUBSCRIBERS} dev lo"),
        )?;
        ip(
            &bed.gateway,
            &format!("route add {SUBSCRIBERS} via {server}"),
        )?;
        // A thousand send buffers that grow freely would exhaust the kernel's memory for TCP.
        bed.client
            .namespace
            .set("ipv4/tcp_wmem", "4096 16384 524288")?;
        let each = TOTAL_RATE * (1.0 / f64::from(busy));
        let tables =
            format!("[default]\nalgorithm = 'auto'\nlink_per_prefix = {{}}\nmax_rate = '{each}'");
        let gateway = bed.start_gateway(BINARY.as_ref(), &tables)?;

        let listener = bed
            .server
            .namespace
            .run(|| TcpListener::bind("0.0.0.0:0"))?;
        let port = listener.local_addr()?.port();
        let mut kept = Vec::new();
        for number in 0..all {
            let address = Ipv4Addr::from_bits(FIRST_SUBSCRIBER.to_bits() + number);
            let mut sender = bed.client.connect(SocketAddr::new(address.into(), port))?;
            let mut receiver = listener.accept()?.0;
            sender.write_all(&[0; 3000])?;
            receiver.read_exact(&mut [0; 3000])?;
            if number % (all / busy) == 0 {
                sender.set_nonblocking(true)?;
                receiver.set_nonblocking(true)?;
                kept.push((sender, receiver));
            }
        }
        Ok(Self {
            gateway,
            busy: kept,
            _bed: bed,
        })
    }

    fn sample(&self) -> Result<Sample> {
        const PAYLOAD: f64 = 1448.0;
        let before = (self.frames()?, self.gateway.process.cpu_time()?);
        let (bytes, took) = self.run(SAMPLE);
        let used = (self.gateway.process.cpu_time()? - before.1).as_secs_f64();
        Ok(Sample {
            per_frame: used / (self.frames()? - before.0),
            per_segment: used / (bytes / PAYLOAD),
            goodput: Rate::of(bytes, took.into()),
        })
    }

    fn frames(&self) -> Result<f64> {
        let metrics = self.gateway.metrics()?;
        let count = |way| metrics.sum(&format!("longhaul_port_{way}_frames_total"), &[]);
        let counts: Option<f64> = ["received", "sent"].into_iter().map(count).sum();
        counts.context("no frames are counted")
    }

    /// Returns the bytes that have arrived, and in what time.
    fn run(&self, time: Duration) -> (f64, Duration) {
        let (began, mut block, mut arrived) = (Instant::now(), vec![0; 1 << 19], 0);
        while began.elapsed() < time {
            for (sender, receiver) in &self.busy {
                // A socket that is full or empty fails, and is tried again.
                let _ = (&*sender).write(&block);
                arrived += (&*receiver).read(&mut block).unwrap_or(0);
            }
            sleep(HOST_INTERVAL);
        }
        (arrived as f64, began.elapsed())
    }
}

fn ip(host: &Host, arguments: &str) -> Result<()> {
    let mut command = Command::new("ip");
    command.args(arguments.split(' '));
    Process::spawn(&host.namespace, command, b"")?
        .output()
        .map(drop)
}

//! Kills a gateway that keeps state at random moments, and starts the next a little later.

use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use longhaul::lab::gateway::Gateway;
use longhaul::lab::state_directory::StateDirectory;
use longhaul::lab::testbed::{Testbed, WAN, Wan};
use nix::sys::signal::Signal;

use crate::users::Users;
use crate::{ALGORITHMS, Args, bad_path, settle};

/// How long a gateway lives once it is ready.
const LIFE_MILLISECONDS: std::ops::Range<u64> = 0..1500;
/// Most successors come within the first time, and one in so many within the second.
const SHORT_GAP_MILLISECONDS: u64 = 300;
const LONG_GAP: (u8, u64) = (40, 10_000);
/// After a long gap, hosts have backed off for as long again.
const RECOVERY: Duration = Duration::from_secs(12);
/// One gateway in so many is killed while it starts, within so many microseconds.
const EARLY_DEATH: (u8, u64) = (8, 60_000);
const KILLS_PER_PATH: u64 = 7;

pub struct Killer<'a> {
    args: &'a Args,
    bed: &'a Testbed,
    state: StateDirectory,
    /// Totals of the gateways so far, as of a moment before each was killed.
    taken_up: f64,
    rescued_bytes: f64,
}

impl<'a> Killer<'a> {
    pub fn new(args: &'a Args, bed: &'a Testbed) -> Result<Self> {
        if args.nat {
            bed.gateway.namespace.run(masquerade)?;
        }
        Ok(Self {
            args,
            bed,
            state: StateDirectory::default(),
            taken_up: 0.0,
            rescued_bytes: 0.0,
        })
    }

    pub fn start(&self, random: &mut Rng) -> Result<Gateway> {
        self.bed
            .start_gateway(&self.args.binary, &self.settings(random))
    }

    /// Returns the last gateway, which still runs.
    pub fn kill_repeatedly(
        &mut self,
        mut gateway: Gateway,
        (wan, users): (&Wan, &Users),
        random: &mut Rng,
    ) -> Result<Gateway> {
        for kill in (1..=self.args.kills.unwrap_or(0)).take_while(|_| !users.stop.load(Relaxed)) {
            thread::sleep(Duration::from_millis(random.u64(LIFE_MILLISECONDS)));
            self.count(&gateway)?;
            // The scrape must not decide the moment.
            thread::sleep(Duration::from_micros(random.u64(..20_000)));
            end(gateway)?;
            if random.u8(..EARLY_DEATH.0) == 0 {
                let inside = &self.bed.gateway.namespace;
                let doomed =
                    Gateway::spawn(&self.args.binary, inside, WAN, &self.settings(random))?;
                thread::sleep(Duration::from_micros(random.u64(..EARLY_DEATH.1)));
                end(doomed)?;
            }
            let is_long = random.u8(..LONG_GAP.0) == 0;
            let longest = if is_long {
                LONG_GAP.1
            } else {
                SHORT_GAP_MILLISECONDS
            };
            thread::sleep(Duration::from_millis(random.u64(..longest)));
            gateway = self.start(random)?;
            if is_long {
                thread::sleep(RECOVERY);
            }
            if kill % KILLS_PER_PATH == 0 {
                wan.emulator.change(&bad_path(random));
            }
            if kill % 50 == 0 {
                println!("{kill:5} kills: {}", users.summary());
            }
        }
        Ok(gateway)
    }

    pub fn conclude(&mut self, gateway: &Gateway) -> Result<()> {
        settle(gateway)?;
        self.count(gateway)?;
        let (flows, megabytes) = (self.taken_up, self.rescued_bytes / 1e6);
        println!("{flows} flows were taken up, and {megabytes:.1} MB were rescued");
        ensure!(self.rescued_bytes > 0.0, "nothing was rescued");
        Ok(())
    }

    fn count(&mut self, gateway: &Gateway) -> Result<()> {
        let metrics = gateway.metrics()?;
        let total = |name| metrics.sum(name, &[]).context("a metric is missing");
        self.taken_up += total("longhaul_flows_taken_up_total")?;
        self.rescued_bytes += total("longhaul_rescued_bytes_total")?;
        Ok(())
    }

    fn settings(&self, random: &mut Rng) -> String {
        let workers = self.args.workers[random.usize(..self.args.workers.len())];
        let algorithm = random
            .choice([&ALGORITHMS[..], &["auto"]].concat())
            .unwrap_or_default();
        format!(
            "workers = {workers}\n[default]\nalgorithm = {algorithm:?}\n{}",
            self.state.table()
        )
    }
}

fn end(mut gateway: Gateway) -> Result<()> {
    gateway.process.signal(Signal::SIGKILL)?;
    gateway.process.wait()?;
    let log = gateway.process.log();
    ensure!(
        log.lines().all(|line| line.contains(" INFO ")),
        "the gateway complained:\n{log}"
    );
    Ok(())
}

/// In the calling thread's namespace. It has no rule against invalid packets, as many routers have none.
fn masquerade() -> Result<()> {
    let hook = "type nat hook postrouting priority srcnat";
    let table = format!(
        "table inet site {{ chain out {{ {hook}; oifname {WAN} meta l4proto tcp masquerade; }}; }}"
    );
    let nft = Command::new("nft")
        .args(["-f", "-"])
        .stdin(Stdio::piped())
        .spawn();
    let mut nft = nft.context("--nat needs the program nft")?;
    nft.stdin
        .take()
        .context("nft has no input")?
        .write_all(table.as_bytes())?;
    ensure!(nft.wait()?.success(), "nft refused the NAT rule");
    Ok(())
}

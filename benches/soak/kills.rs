//! Kills or freezes a gateway that keeps state at random moments, and brings it back a little later.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::emulator::EmulatorExt;
use crate::harm::Harm;
use crate::process::{ProcessExt, run};
use crate::reusers::{Queue, Reusers};
use crate::reusing_user::CAPTURE_LAPSE;
use crate::users::Users;
use crate::{ALGORITHMS, Args, bad_path, settle};
use longhaul::lab::gateway::{Gateway, StateDirectory};
use longhaul::lab::testbed::{Testbed, WAN, Wan};
use longhaul::lab::wait_until;

/// How long a gateway lives once it is ready.
const LIFE_MILLISECONDS: std::ops::Range<u64> = 0..800;
/// Most successors come within the first time, and one in so many within the second.
const SHORT_GAP_MILLISECONDS: u64 = 300;
const LONG_GAP: (u8, u64) = (100, 10_000);
/// After a long gap, hosts have backed off for as long again.
const RECOVERY: Duration = Duration::from_secs(12);
/// A gateway is left alone for a recovery at least this often. A proof of identity can take five
/// seconds without a gap, and a stalled connection gets two such chances before it counts as lost.
const BETWEEN_RECOVERIES: Duration = Duration::from_secs(50);
/// One gateway in so many is killed while it starts, within so many microseconds.
const EARLY_DEATH: (u8, u64) = (8, 60_000);
const GAPS_PER_PATH: u64 = 7;
/// Users reuse their ports in every freeze, and after one kill in so many.
const KILLS_PER_REUSE: u8 = 3;

pub struct Killer<'a> {
    args: &'a Args,
    bed: &'a Testbed,
    wan: &'a Wan,
    state: StateDirectory,
    /// Totals of the gateways so far, as of a moment before each was killed.
    taken_up: f64,
    rescued_bytes: f64,
    /// The present gateway has been frozen, and may say so in its log.
    has_frozen: bool,
    recovered_at: Instant,
}

impl<'a> Killer<'a> {
    pub fn new(args: &'a Args, bed: &'a Testbed, wan: &'a Wan) -> Result<Self> {
        if args.nat {
            masquerade(bed)?;
        }
        Ok(Self {
            args,
            bed,
            wan,
            state: StateDirectory::default(),
            taken_up: 0.0,
            rescued_bytes: 0.0,
            has_frozen: false,
            recovered_at: Instant::now(),
        })
    }

    /// The hosts use timestamps for the first half of the gaps, and none for the second.
    pub fn run(mut self, random: &mut Rng) -> Result<()> {
        let (harm, reusers) = (Harm::default(), Reusers::default());
        let (bed, nat, gaps) = (self.bed, self.args.nat, self.gaps());
        let (mut gateway, began) = (self.start(random)?, Instant::now());
        for (half, timestamps) in [(0..gaps / 2, "1"), (gaps / 2..gaps, "0")] {
            bed.server
                .namespace
                .set("ipv4/tcp_timestamps", timestamps)?;
            let operate = |users: &Users, random: &mut Rng| {
                reusers.during((bed, nat), &harm, random, |queue, random| {
                    half.into_iter().try_fold(gateway, |gateway, gap| {
                        if gap > 0 && gap.is_multiple_of(50) {
                            let seconds = began.elapsed().as_secs();
                            println!("{gap:5} gaps in {seconds} s: {}; {harm}", users.summary());
                        }
                        self.interrupt(gateway, gap, &queue, random)
                    })
                })
            };
            gateway = Users::during(bed, nat, Some(&harm), random, operate)?;
            println!("so far {}; {harm}", reusers.summary());
        }
        self.count(&gateway)?;
        let (flows, megabytes) = (self.taken_up, self.rescued_bytes / 1e6);
        println!("{flows} flows were taken up, and {megabytes:.1} MB were rescued");
        harm.judge()?;
        settle(&gateway)?;
        let has_killed = self.args.kills.is_some_and(|kills| kills > 0);
        ensure!(
            self.rescued_bytes > 0.0 || !has_killed,
            "nothing was rescued"
        );
        ensure!(
            reusers.overlaps.load(Relaxed) > 0,
            "no new connection stood within held bytes"
        );
        Ok(())
    }

    fn gaps(&self) -> u64 {
        self.args.kills.unwrap_or(0) + self.args.freezes.unwrap_or(0)
    }

    /// Returns the gateway that runs after the gap.
    fn interrupt(
        &mut self,
        mut gateway: Gateway,
        gap: u64,
        queue: &Queue,
        random: &mut Rng,
    ) -> Result<Gateway> {
        if gap.is_multiple_of(GAPS_PER_PATH) {
            self.wan.emulator.change(&bad_path(random));
        }
        thread::sleep(Duration::from_millis(random.u64(LIFE_MILLISECONDS)));
        // Freezes are spread evenly, since a row of them would outlast the users' patience.
        let freezes_before = |gap| gap * self.args.freezes.unwrap_or(0) / self.gaps();
        if freezes_before(gap + 1) == freezes_before(gap) {
            return self.kill(gateway, queue, random);
        }
        self.freeze(&mut gateway, queue)?;
        self.recover_if(false);
        Ok(gateway)
    }

    fn kill(&mut self, gateway: Gateway, queue: &Queue, random: &mut Rng) -> Result<Gateway> {
        self.count(&gateway)?;
        // The scrape must not decide the moment.
        thread::sleep(Duration::from_micros(random.u64(..20_000)));
        self.end(gateway)?;
        if random.u8(..EARLY_DEATH.0) == 0 {
            let inside = &self.bed.gateway.namespace;
            let doomed = Gateway::spawn(&self.args.binary, inside, WAN, &self.settings(random))?;
            thread::sleep(Duration::from_micros(random.u64(..EARLY_DEATH.1)));
            self.end(doomed)?;
        }
        let is_long = random.u8(..LONG_GAP.0) == 0;
        let longest = if is_long {
            LONG_GAP.1
        } else {
            SHORT_GAP_MILLISECONDS
        };
        let due = Instant::now() + Duration::from_millis(random.u64(..longest));
        let resting = (random.u8(..KILLS_PER_REUSE) == 0).then(|| queue.reuse_ports());
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let successor = self.start(random)?;
        drop(resting);
        self.recover_if(is_long);
        Ok(successor)
    }

    fn recover_if(&mut self, gap_was_long: bool) {
        if gap_was_long || self.recovered_at.elapsed() > BETWEEN_RECOVERIES {
            thread::sleep(RECOVERY);
            self.recovered_at = Instant::now();
        }
    }

    fn freeze(&mut self, gateway: &mut Gateway, queue: &Queue) -> Result<()> {
        self.has_frozen = true;
        gateway.process.signal(Signal::SIGSTOP)?;
        thread::sleep(CAPTURE_LAPSE);
        let _resting = queue.reuse_ports();
        gateway.process.signal(Signal::SIGCONT)?;
        wait_until("the gateway captures again", || {
            Ok(gateway.get("/readyz").is_ok())
        })
    }

    fn start(&self, random: &mut Rng) -> Result<Gateway> {
        self.bed
            .start_gateway(&self.args.binary, &self.settings(random))
    }

    fn end(&mut self, mut gateway: Gateway) -> Result<()> {
        gateway.process.signal(Signal::SIGKILL)?;
        gateway.process.wait()?;
        let (log, has_frozen) = (gateway.process.log(), std::mem::take(&mut self.has_frozen));
        let is_routine =
            |line: &str| line.contains(" INFO ") || has_frozen && line.contains("stalled");
        ensure!(
            log.lines().all(is_routine),
            "the gateway complained:\n{log}"
        );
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
        let link = match random.bool() {
            true => "link = 'uplink'\nmanage_downloads = true\n",
            false => "",
        };
        format!(
            "workers = {workers}\n[default]\nalgorithm = {algorithm:?}\n{link}{}",
            self.state.table()
        )
    }
}

/// It has no rule against invalid packets, as many routers have none.
fn masquerade(bed: &Testbed) -> Result<()> {
    let hook = "type nat hook postrouting priority srcnat";
    let table = format!(
        "table inet site {{ chain out {{ {hook}; oifname {WAN} meta l4proto tcp masquerade; }}; }}"
    );
    run(&bed.gateway.namespace, "nft -f -", &table).map(drop)
}

//! `longhaul reload`: SIGHUP for images that hold no `kill`, and word of what came of it.
//!
//! `docker kill --signal HUP` is no substitute: Docker takes it for a stop by hand, and no longer
//! restarts the container after a crash.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::admin_client::Admin;
use super::report;
use crate::daemon::metrics::parse;

/// Ample for a file of 100,000 prefixes on a busy machine.
const TIMEOUT: Duration = Duration::from_secs(60);
/// Each poll is a whole scrape of the metrics.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The gateway's process, if there are several
    #[arg(long)]
    pid: Option<i32>,
    #[command(flatten)]
    admin: Admin,
}

/// The gateway's counts of reloads.
#[derive(Debug, Clone, Copy)]
struct Reloads {
    applied: u64,
    rejected: u64,
}

pub fn run(args: &Args) -> Result<()> {
    let gateway = choose(&gateways()?, args.pid)?;
    let before = Reloads::ask(&args.admin)?;
    kill(Pid::from_raw(gateway), Signal::SIGHUP).with_context(|| {
        format!("cannot signal process {gateway}; run this as the gateway's user, or as root")
    })?;
    let began = Instant::now();
    while began.elapsed() < TIMEOUT {
        sleep(POLL_INTERVAL);
        let now = Reloads::ask(&args.admin)?;
        ensure!(
            now.rejected == before.rejected,
            "the gateway rejected the new settings and keeps the old ones; its log names the mistakes"
        );
        if now.applied > before.applied {
            return report::print("reloaded\n");
        }
    }
    bail!("no reload was counted; if process {gateway} has another admin server, give --admin")
}

/// SIGHUP ends most programs, so no other process is ever chosen.
fn choose(gateways: &[i32], wanted: Option<i32>) -> Result<i32> {
    match (gateways, wanted) {
        (_, Some(pid)) if gateways.contains(&pid) => Ok(pid),
        (_, Some(pid)) => bail!("process {pid} is not a running gateway"),
        (&[only], None) => Ok(only),
        ([], None) => bail!("no gateway runs here; for one in a container, use docker exec"),
        (_, None) => bail!("the processes {gateways:?} are all gateways; choose one with --pid"),
    }
}

/// The processes that have this program's name and the command `run`. Their executables would say
/// more, but the kernel hides that of a process which gained a capability from its file.
fn gateways() -> Result<Vec<i32>> {
    const NEEDS: &str = "cannot list the processes in /proc";
    let own_name = fs::read("/proc/self/comm").context(NEEDS)?;
    let is_gateway = |pid: &i32| {
        let read = |file| fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default();
        read("comm") == own_name && read("cmdline").split(|&byte| byte == 0).nth(1) == Some(b"run")
    };
    let entries = fs::read_dir("/proc").context(NEEDS)?.flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Ok(pids.filter(is_gateway).collect())
}

impl Reloads {
    fn ask(admin: &Admin) -> Result<Self> {
        let page = admin.get("/metrics", "gave no metrics")?;
        let count = |result| {
            let labels = [("result", result)];
            let count = parse::sum(&page, "longhaul_config_reloads_total", &labels);
            let count = count.map(|count| count as u64);
            count.context("that server counts no reloads; give the gateway's with --admin")
        };
        Ok(Self {
            applied: count("applied")?,
            rejected: count("rejected")?,
        })
    }
}

//! Reloads a gateway whose socket cannot be reached, by SIGHUP and its metrics. It runs in another
//! network namespace with a published port, or is of a release that has no such socket.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::Args;
use crate::cli::admin_client::Admin;
use crate::daemon::metrics::parse;
use crate::daemon::reload::Outcome;
use crate::daemon::reload_socket::{Gateway, TIMEOUT};

/// Each poll is a whole scrape of the metrics.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// The gateway's counts of reloads.
#[derive(Debug, Clone, Copy)]
struct Reloads {
    applied: u64,
    rejected: u64,
}

/// The `others` are known not to be the one that is wanted.
pub fn reload(args: &Args, others: &[Gateway]) -> Result<Outcome> {
    let mut candidates = gateways()?;
    candidates.retain(|&pid| others.iter().all(|other| other.pid != pid));
    let before = Reloads::ask(&args.admin);
    if before.is_err() && args.pid.is_none() {
        candidates.clear();
    }
    let (gateway, before) = (choose(&candidates, args)?, before?);
    kill(Pid::from_raw(gateway), Signal::SIGHUP).with_context(|| {
        format!("cannot signal process {gateway}; run this as the gateway's user, or as root")
    })?;
    let began = Instant::now();
    while began.elapsed() < TIMEOUT {
        sleep(POLL_INTERVAL);
        let now = Reloads::ask(&args.admin)?;
        if now.rejected > before.rejected {
            let mistakes = "its log names the mistakes".into();
            return Ok(Outcome::Rejected { mistakes });
        }
        if now.applied > before.applied {
            let needs_restart = Vec::new();
            return Ok(Outcome::Applied { needs_restart });
        }
    }
    bail!("no reload was counted; if process {gateway} has another admin server, give --admin")
}

/// SIGHUP ends most programs, so no other process is ever chosen.
fn choose(gateways: &[i32], args: &Args) -> Result<i32> {
    match (gateways, args.pid) {
        (_, Some(pid)) if gateways.contains(&pid) => Ok(pid),
        (_, Some(pid)) => bail!("process {pid} is not a running gateway"),
        (&[only], None) => Ok(only),
        ([], None) => bail!(
            "no gateway runs here with the admin address {}; give --admin, or use docker exec",
            args.admin.address()?
        ),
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

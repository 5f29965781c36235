//! `longhaul reload`: finds a gateway, has it read its settings again, and says what came of it.
//!
//! `docker kill --signal HUP` is no substitute: Docker takes it for a stop by hand, and no longer
//! restarts the container after a crash.

mod by_signal;

use std::net::{SocketAddr, TcpListener};

use anyhow::{Result, bail};

use super::admin_client::Admin;
use super::report;
use crate::daemon::logging::printable;
use crate::daemon::reload::Outcome;
use crate::daemon::reload_socket::Gateway;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The gateway's process, in place of its admin address
    #[arg(long)]
    pid: Option<i32>,
    #[command(flatten)]
    admin: Admin,
}

pub fn run(args: &Args) -> Result<()> {
    let (gateways, address) = (Gateway::all()?, args.admin.address()?);
    let is_wanted = |gateway: &&Gateway| match args.pid {
        Some(pid) => gateway.pid == pid,
        None => serves(gateway.admin, address),
    };
    let outcome = match gateways.iter().find(is_wanted) {
        Some(gateway) => gateway.reload()?,
        None => by_signal::reload(args, &gateways)?,
    };
    match outcome {
        Outcome::Applied { needs_restart } if needs_restart.is_empty() => {
            report::print("reloaded\n")
        }
        Outcome::Applied { needs_restart } => report::print(&format!(
            "reloaded\nthese keep their old values until a restart: {}\n",
            printable(&needs_restart.join(", "))
        )),
        Outcome::Rejected { mistakes } => bail!(
            "the gateway rejected the new settings and keeps the old ones\n{}",
            Vec::from_iter(mistakes.lines().map(printable)).join("\n")
        ),
    }
}

/// Whether a connection to `address` would reach a server that is `listening` on this host.
fn serves(listening: SocketAddr, address: SocketAddr) -> bool {
    let is_local = || TcpListener::bind((address.ip(), 0)).is_ok();
    let takes_family = listening.is_ipv6() || address.is_ipv4();
    let is_wildcard = listening.ip().is_unspecified() && listening.port() == address.port();
    listening == address || (is_wildcard && takes_family && is_local())
}

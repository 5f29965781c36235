//! Hosts abort a connection while the gateway is away, and open another on the same ports. The
//! bytes that it holds of the first must not reach the second.

mod user;

use std::thread;
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::process::ProcessExt;
use crate::support::{BINARY, Site, cabled};
use longhaul::lab::gateway::StateDirectory;
use longhaul::lab::host::Family;
use longhaul::lab::testbed::Role;
use longhaul::lab::{PATIENCE, wait_until};
use user::{CAPTURE_LAPSE, Outcome, Stalled};

/// Long enough for the gateway to probe both hosts a few times.
const REST: Duration = Duration::from_millis(1500);

#[test]
fn old_bytes_stay_out_of_a_connection_that_began_after_a_crash() -> Result<()> {
    let crash = |site: &mut Site| {
        site.longhaul.process.signal(Signal::SIGKILL)?;
        site.longhaul.process.wait().map(drop)
    };
    let restart = |site: &mut Site, tables: &str| {
        site.longhaul = site.start_gateway(BINARY.as_ref(), tables)?;
        Ok(())
    };
    reuse_ports(StateDirectory::table, crash, restart)
}

#[test]
fn old_bytes_stay_out_of_a_connection_that_began_during_a_freeze() -> Result<()> {
    let freeze = |site: &mut Site| {
        site.longhaul.process.signal(Signal::SIGSTOP)?;
        thread::sleep(CAPTURE_LAPSE);
        Ok(())
    };
    reuse_ports(
        |_| String::new(),
        freeze,
        |site, _| site.longhaul.process.signal(Signal::SIGCONT),
    )
}

/// An upload and a download, between hosts with timestamps and then without.
fn reuse_ports(
    configure: fn(&StateDirectory) -> String,
    fail: impl Fn(&mut Site) -> Result<()>,
    mend: impl Fn(&mut Site, &str) -> Result<()>,
) -> Result<()> {
    let mut outcomes = Vec::new();
    for timestamps in ["1", "0"] {
        let state = StateDirectory::default();
        let tables = configure(&state);
        let mut site = Site::configured(cabled(Role::Router)?, &tables)?;
        site.server
            .namespace
            .set("ipv4/tcp_timestamps", timestamps)?;
        let stalled = [
            Stalled::open(&site.client, &site.server, Family::V4, 1, PATIENCE)?,
            Stalled::open(&site.server, &site.client, Family::V6, 2, PATIENCE)?,
        ];
        for transfer in &stalled {
            wait_until("the gateway holds bytes", || Ok(transfer.held()? > 0))?;
        }
        fail(&mut site)?;
        let [upload, download] = stalled.map(|old| old.replace(0, PATIENCE));
        let successors = [upload?, download?];
        mend(&mut site, &tables)?;
        let finishing = successors.map(|new| thread::spawn(move || new.finish(REST)));
        outcomes.extend(finishing.map(|thread| thread.join().unwrap()));
    }
    assert_eq!(outcomes, [const { Outcome::Whole }; 4]);
    Ok(())
}

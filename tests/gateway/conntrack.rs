//! With a state directory, the gateway says so when conntrack will not do what it needs.

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::check::{check, report};
use crate::marks::install;
use crate::process::ProcessExt;
use crate::startup::{assert_says, hide_netfilter};
use crate::support::{Site, cabled, exchange, run};
use longhaul::lab::gateway::StateDirectory;
use longhaul::lab::host::Family;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{Role, Testbed};
use longhaul::lab::wait_until;
use longhaul::units::Size;

const SOME: Size = Size::from_mib(1);
const FAILURES: &str = "longhaul_conntrack_update_failures_total";

#[test]
fn a_failed_update_is_counted_and_logged_once() -> Result<()> {
    let (bed, state) = (tracking()?, StateDirectory::default());
    let mut site = Site::configured(bed, &state.table())?;
    let ends = [site.connect(Family::V4)?, site.connect(Family::V6)?];
    freeze(&mut site, 2)?;
    // Fewer descriptors than it holds already, so it can open nothing.
    let (host, id) = (site.gateway.namespace.clone(), site.longhaul.process.id());
    let limit = |files| run(&host, &format!("prlimit --pid {id} --nofile={files}:"), "");
    limit(6)?;
    site.longhaul.process.signal(Signal::SIGCONT)?;
    let log = || site.longhaul.process.log();
    wait_until("it captures again", || is_capturing(&site))?;
    ends.iter().try_for_each(|ends| exchange(ends, SOME))?;
    wait_until("it says so", || Ok(log().contains("window check")))?;
    limit(1024)?;
    wait_until("it has counted both", || {
        Ok(site.metric(FAILURES, &[]).is_ok_and(|count| count >= 2))
    })?;
    assert_eq!(log().matches("window check").count(), 1);
    assert_says(&log(), &["Too many open files", "tcp_be_liberal=1"]);
    Ok(())
}

#[test]
fn a_connection_that_is_not_tracked_is_no_failure() -> Result<()> {
    let (bed, state) = (tracking()?, StateDirectory::default());
    let hook = "prerouting priority raw";
    install(&bed.gateway, "ip6 untracked", hook, "notrack")?;
    let mut site = Site::configured(bed, &state.table())?;
    let ends = [site.connect(Family::V4)?, site.connect(Family::V6)?];
    freeze(&mut site, 2)?;
    site.longhaul.process.signal(Signal::SIGCONT)?;
    wait_until("it captures again", || is_capturing(&site))?;
    ends.iter().try_for_each(|ends| exchange(ends, SOME))?;
    assert_eq!(site.metric(FAILURES, &[])?, 0);
    Ok(())
}

#[test]
fn check_tries_conntrack_only_where_it_is_in_use_and_names_what_is_missing() -> Result<()> {
    let state = StateDirectory::default();
    let command = || {
        let mut command = check("-i wan0");
        command.env("LONGHAUL_STATE_DIRECTORY", &state.0);
        command
    };
    let idle = cabled(Role::Router)?;
    assert!(!report(&idle.gateway.namespace, command(), 0)?.contains("conntrack"));

    let bed = tracking()?;
    let host = &bed.gateway.namespace;
    assert!(!report(host, check("-i wan0"), 0)?.contains("conntrack"));
    assert_says(
        &report(host, command(), 0)?,
        &["ok       conntrack is in use"],
    );

    let log = host.run(|| {
        hide_netfilter()?;
        let mut process = Process::spawn(host, command(), b"")?;
        assert_eq!(process.wait()?.code(), Some(1));
        anyhow::Ok(process.log())
    })?;
    assert_says(&log, &["CONFIG_NF_CT_NETLINK", "CONFIG_NFT_CT"]);
    Ok(())
}

/// A testbed whose gateway has an entry in conntrack.
fn tracking() -> Result<Testbed> {
    let bed = cabled(Role::Router)?;
    let hook = "forward priority 0";
    install(&bed.gateway, "inet firewall", hook, "ct state new accept")?;
    bed.client.connect_to(&bed.server, Family::V4)?;
    Ok(bed)
}

/// Stops the gateway, once it has so many flows, until traffic goes around it.
fn freeze(site: &mut Site, flows: u64) -> Result<()> {
    wait_until("the flows are spliced", || {
        Ok(site.longhaul.metrics()?.flows() == flows)
    })?;
    site.longhaul.process.signal(Signal::SIGSTOP)?;
    wait_until("the heartbeat runs out", || Ok(!is_capturing(site)?))
}

fn is_capturing(site: &Site) -> Result<bool> {
    Ok(run(&site.gateway.namespace, "nft list ruleset", "")?.contains("expires"))
}

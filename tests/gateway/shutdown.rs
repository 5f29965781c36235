//! However the gateway ends, it leaves nothing behind and traffic flows on.

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::process::ProcessExt;
use crate::support::{SHORT_PATH, Site, Spliced, cabled, devices, emulated, exchange, run};
use longhaul::lab::host::Family;
use longhaul::lab::testbed::{Role, Testbed};
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::Size;

#[test]
fn kill_9_leaves_no_device_or_rule() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let untouched = configuration(&bed)?;
    let mut site = Site::on(bed)?;
    assert_ne!(configuration(&site)?, untouched);
    site.splices(&site.client, &site.server, Family::V4, Size::from_mib(1))?;
    let idle = site.connect(Family::V4)?;
    wait_until("the idle connection is spliced", || {
        Ok(site.longhaul.metrics()?.flows() == 2)
    })?;

    site.longhaul.process.signal(Signal::SIGKILL)?;
    site.longhaul.process.wait()?;

    assert_eq!(configuration(&site)?, untouched);
    exchange(&site.connect(Family::V4)?, Size::from_mib(1))?;
    exchange(&idle, Size::from_mib(1))
}

#[test]
fn sigterm_lets_a_transfer_finish_intact() -> Result<()> {
    let (bed, _wan) = emulated(&SHORT_PATH)?;
    let untouched = configuration(&bed)?;
    let mut site = Site::on(bed)?;
    let ends = site.connect(Family::V4)?;
    let load = Load::Bytes(Size::from_mib(24));
    let transfer = Transfer::start(&ends.opener, &ends.acceptor, load, 1)?;
    site.expect(Spliced {
        flows: 1,
        to_wan: 500_000,
        to_lan: 0,
    })?;

    site.longhaul.process.signal(Signal::SIGTERM)?;
    assert!(
        !transfer.receiver.is_finished(),
        "the signal came too late to tell"
    );

    assert!(site.longhaul.process.wait()?.success());
    transfer.finish()?;
    assert_eq!(configuration(&site)?, untouched);
    Ok(())
}

/// The devices, firewall rules and queueing disciplines of the gateway's machine.
pub fn configuration(bed: &Testbed) -> Result<(Vec<String>, String, String)> {
    let inside = &bed.gateway.namespace;
    let rules = run(inside, "nft list ruleset", "")?;
    Ok((devices(inside)?, rules, run(inside, "tc qdisc show", "")?))
}

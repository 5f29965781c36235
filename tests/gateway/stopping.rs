//! What becomes of connections when the gateway is stopped, restarted, killed or frozen.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::busy::{Busy, SOME, endless, expect_progress, slow_path};
use crate::owed_bytes::OwedBytes;
use crate::process::ProcessExt;
use crate::support::{BINARY, Site, cabled, emulated, exchange, run};
use longhaul::lab::host::Family;
use longhaul::lab::testbed::Role;
use longhaul::lab::wait_until;

#[test]
fn reno_transfers_outlive_a_restart() -> Result<()> {
    transfers_outlive_a_restart("reno")
}

#[test]
fn cubic_transfers_outlive_a_restart() -> Result<()> {
    transfers_outlive_a_restart("cubic")
}

#[test]
fn bbr_transfers_outlive_a_restart() -> Result<()> {
    transfers_outlive_a_restart("bbr")
}

fn transfers_outlive_a_restart(congestion_control: &'static str) -> Result<()> {
    let (bed, _wan) = emulated(&slow_path())?;
    let mut site = Site::configured(bed, "[shutdown]\ndeadline = '25s'")?;
    let busy = Busy::start(&site, congestion_control)?;
    busy.expect_progress()?;

    site.longhaul.process.signal(Signal::SIGTERM)?;
    assert!(site.longhaul.process.wait()?.success());
    assert!(!site.longhaul.process.log().contains("WARN"));
    site.longhaul = site.start_gateway(BINARY.as_ref(), "")?;

    busy.expect_progress()?;
    drop(busy);
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

#[test]
fn a_stopping_gateway_waits_to_pay_and_lets_new_connections_by() -> Result<()> {
    let mut site = Site::configured(cabled(Role::Router)?, "[shutdown]\ndeadline = '25s'")?;
    let debt = OwedBytes::incur(&site)?;
    site.longhaul.process.signal(Signal::SIGTERM)?;
    wait_until("it is not ready", || {
        Ok(site.metric("longhaul_ready", &[])? == 0)
    })?;
    exchange(&site.connect(Family::V6)?, SOME)?;
    assert_eq!(site.longhaul.metrics()?.flows(), 1);

    debt.unblock(&site)?;
    assert!(site.longhaul.process.wait()?.success());
    debt.expect_paid()
}

#[test]
fn the_deadline_resets_both_ends_of_a_flow_that_owes_and_no_other() -> Result<()> {
    let mut site = Site::configured(cabled(Role::Router)?, "[shutdown]\ndeadline = '300ms'")?;
    let (idle, debt) = (site.connect(Family::V4)?, OwedBytes::incur(&site)?);
    site.longhaul.process.signal(Signal::SIGTERM)?;
    assert!(site.longhaul.process.wait()?.success());
    assert!(site.longhaul.process.log().contains("flows=1"));
    for mut end in [&debt.ends.opener, &debt.ends.acceptor] {
        let error = end.read(&mut [0]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
    exchange(&idle, SOME)
}

#[test]
fn after_kill_9_a_flow_in_debt_hangs_and_shows_neither_later_bytes_nor_an_end() -> Result<()> {
    let mut site = Site::cabled(Role::Router)?;
    let debt = OwedBytes::incur(&site)?;
    site.longhaul.process.signal(Signal::SIGKILL)?;
    site.longhaul.process.wait()?;
    site.longhaul = site.start_gateway(BINARY.as_ref(), "")?;
    debt.unblock(&site)?;

    (&debt.ends.opener).write_all(b"later")?;
    debt.ends.opener.shutdown(Shutdown::Write)?;
    wait_until("the later bytes have reached the server", || {
        Ok(site.server.counter("TcpExtTCPOFOQueue")? > 0)
    })?;
    debt.ends
        .acceptor
        .set_read_timeout(Some(Duration::from_secs(1)))?;
    let error = (&debt.ends.acceptor).read(&mut [0]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::WouldBlock);
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

#[test]
fn a_frozen_gateway_pays_its_debts_when_it_wakes() -> Result<()> {
    let (mut site, _wan) = Site::emulated(&slow_path())?;
    let (idle, debt) = (site.connect(Family::V4)?, OwedBytes::incur(&site)?);
    let busy = Busy::start(&site, "cubic")?;
    busy.expect_progress()?;

    site.longhaul.process.signal(Signal::SIGSTOP)?;
    debt.unblock(&site)?;
    let rules = || run(&site.gateway.namespace, "nft list ruleset", "");
    assert!(rules()?.contains("timeout 3s"));
    wait_until(
        "it is out of the path",
        || Ok(!rules()?.contains("expires")),
    )?;
    // This one moves on behind the gateway's back.
    let moved_on = endless(&idle.opener, &idle.acceptor)?;
    expect_progress(&[&moved_on])?;
    site.longhaul.process.signal(Signal::SIGCONT)?;

    debt.expect_paid()?;
    busy.expect_progress()?;
    expect_progress(&[&moved_on])
}

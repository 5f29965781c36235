//! SIGHUP changes the settings under connections that go on.

use std::fs;

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::process::ProcessExt;
use crate::support::{Site, cabled, devices, exchange, run};
use longhaul::lab::host::Family;
use longhaul::lab::testbed::Role;
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::Size;

const SOME: Size = Size::from_bytes(100_000);
const BYPASS: &str = "[default]\nalgorithm = 'bypass'";
/// Keeps a transfer going, and the gateway in debt to it, for as long as a test needs.
const SLOW: &str = "[default]\nmax_rate = '1Mbit'";

#[test]
fn a_flow_keeps_its_algorithm_and_takes_the_new_cap() -> Result<()> {
    let mut site = Site::configured(cabled(Role::Router)?, SLOW)?;
    let transfer = upload(&site)?;
    let tables = "[[destination]]\nname = 'new'\nprefixes = '0.0.0.0/0'\nalgorithm = 'cubic'";
    reload(&mut site, tables, "applied")?;
    wait_until("it outruns the old cap", || {
        Ok(transfer.receiver.is_finished())
    })?;
    transfer.finish()?;
    site.expect_ended("closed", 1)?;
    site.splices(&site.client, &site.server, Family::V4, SOME)?;
    for labels in [
        [("destination", "default"), ("algorithm", "areno")],
        [("destination", "new"), ("algorithm", "cubic")],
    ] {
        assert_eq!(site.metric("longhaul_flows_total", &labels)?, 1);
    }
    Ok(())
}

#[test]
fn a_flow_that_is_now_bypassed_is_captured_until_it_owes_nothing() -> Result<()> {
    let mut site = Site::configured(cabled(Role::Router)?, SLOW)?;
    let transfer = upload(&site)?;
    let hook = "type filter hook input priority 0";
    let block = format!("table inet pause {{ chain deaf {{ {hook}; ip protocol tcp drop; }}; }}");
    run(&site.server.namespace, "nft -f -", &block)?;
    reload(&mut site, BYPASS, "applied")?;
    assert!(!site.stays_in_kernel(Family::V6)?);

    run(&site.server.namespace, "nft delete table inet pause", "")?;
    transfer.finish()?;
    site.expect_ended("policy", 1)?;
    wait_until("the kernel takes over", || site.stays_in_kernel(Family::V4))
}

#[test]
fn bypassing_everything_can_be_switched_off_and_on() -> Result<()> {
    let mut site = Site::configured(cabled(Role::Router)?, BYPASS)?;
    let one_host = "[[destination]]\nname = 'one'\nprefixes = '198.51.100.20'\nalgorithm = 'reno'";
    for (tables, name) in [("", "default"), (&format!("{BYPASS}\n{one_host}"), "one")] {
        reload(&mut site, tables, "applied")?;
        exchange(&site.connect(Family::V4)?, SOME)?;
        assert_eq!(
            site.metric("longhaul_flows_total", &[("destination", name)])?,
            1
        );
        reload(&mut site, BYPASS, "applied")?;
        for family in Family::BOTH {
            wait_until("the kernel takes over", || site.stays_in_kernel(family))?;
        }
    }
    Ok(())
}

#[test]
fn a_bad_file_changes_nothing_and_a_fixed_setting_says_so() -> Result<()> {
    let mut site = Site::cabled(Role::Router)?;
    reload(&mut site, &format!("{BYPASS}\nmax_rat = 1"), "rejected")?;
    expect_logged(
        &site,
        &["keeping the old settings", "default.max_rat: unknown key"],
    )?;
    site.splices(&site.client, &site.server, Family::V4, SOME)?;

    reload(&mut site, "admin.listen = 1\nport.mark = 9", "applied")?;
    expect_logged(&site, &["until a restart", "admin.listen, port.mark"])?;
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

#[test]
fn a_new_attachment_follows_the_latest_settings() -> Result<()> {
    let mut site = Site::configured(cabled(Role::Router)?, BYPASS)?;
    let tables = "[[destination]]\nname = 'six'\nprefixes = '::/0'\nalgorithm = 'bypass'";
    reload(&mut site, tables, "applied")?;
    let inside = &site.gateway.namespace;
    let tap = devices(inside)?
        .into_iter()
        .find(|name| name.starts_with("lh"));
    run(inside, &format!("ip link delete {}", tap.unwrap()), "")?;
    expect_logged(&site, &["attached again"])?;
    wait_until("it is ready", || Ok(site.longhaul.get("/readyz").is_ok()))?;
    wait_until("IPv6 is left alone", || site.stays_in_kernel(Family::V6))?;
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

/// More than the slow cap lets through while a test waits.
fn upload(site: &Site) -> Result<Transfer> {
    let ends = site.connect(Family::V4)?;
    let load = Load::Bytes(Size::from_mib(10));
    let transfer = Transfer::start(&ends.opener, &ends.acceptor, load, 1)?;
    wait_until("it is under way", || Ok(transfer.progress() > SOME))?;
    Ok(transfer)
}

/// Rewrites the file that the gateway has as its standard input, and waits for the `result`.
pub fn reload(site: &mut Site, tables: &str, result: &str) -> Result<()> {
    let count = |site: &Site| site.metric("longhaul_config_reloads_total", &[("result", result)]);
    let before = count(site)?;
    let file = format!("/proc/{}/fd/0", site.longhaul.process.id());
    fs::write(file, format!("interface = 'wan0'\n{tables}"))?;
    site.longhaul.process.signal(Signal::SIGHUP)?;
    wait_until("the reload is counted", || Ok(count(site)? == before + 1))
}

pub fn expect_logged(site: &Site, parts: &[&str]) -> Result<()> {
    wait_until(&format!("the log says {parts:?}"), || {
        let log = site.longhaul.process.log();
        Ok(parts.iter().all(|part| log.contains(part)))
    })
}

//! With several workers the gateway still acts as one.

use std::time::Instant;

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::interfaces::{Tunnel, expect_ready, ip};
use crate::owed_bytes::OwedBytes;
use crate::process::ProcessExt;
use crate::reload::{expect_logged, reload};
use crate::shutdown::configuration;
use crate::support::{Site, Spliced, cabled, exchange, run};
use longhaul::daemon::ranking::Listing;
use longhaul::lab::host::{Connection, Family, Host};
use longhaul::lab::testbed::{LAN, Role, Testbed, WAN};
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::relay::FlowInfo;
use longhaul::units::{Rate, Size};

const WORKERS: usize = 3;
/// So many that a worker is left without any in fewer than one run of ten million.
const MANY: u64 = 48;
const SOME: Size = Size::from_bytes(100_000);

#[test]
fn flows_of_every_kind_are_spliced_and_spread() -> Result<()> {
    let site = start(cabled(Role::Router)?, "")?;
    let (client, gateway, server) = (&site.client, &site.gateway, &site.server);
    let mut flows = 0;
    for (opener, acceptor) in [(client, server), (server, client), (gateway, server)] {
        for family in Family::BOTH {
            let connections = open(opener, acceptor, &[family])?;
            expect_spread(&site)?;
            let listing: Listing<FlowInfo> = serde_json::from_str(&site.longhaul.get("/flows")?)?;
            assert_eq!(listing.items.len() as u64, MANY);
            exchange_all(&connections)?;
            flows += MANY;
            site.expect_ended("closed", flows)?;
        }
    }
    expect_carried(&site, flows)?;
    assert_eq!(
        site.metric("longhaul_worker_handed_over_frames_total", &[])?,
        0
    );
    Ok(())
}

#[test]
fn a_rate_cap_holds_for_all_together() -> Result<()> {
    let site = start(cabled(Role::Router)?, "[default]\nmax_rate = '20Mbit'")?;
    let connections = open(&site.client, &site.server, &Family::BOTH)?;
    expect_spread(&site)?;
    let began = Instant::now();
    finish(upload(&connections, SOME)?)?;
    let rate = Rate::of((MANY * SOME.bytes()) as f64, began.elapsed().into());
    assert!(rate <= Rate::from_mbit(20), "{rate}");
    Ok(())
}

#[test]
fn the_limits_hold_for_all_together() -> Result<()> {
    let site = start(
        cabled(Role::Router)?,
        "[limits]\nmax_flows = 4\nmemory = '16MiB'",
    )?;
    let connections = open(&site.client, &site.server, &Family::BOTH)?;
    let turned_away = [("reason", "max_flows")];
    wait_until("the rest are turned away", || {
        Ok(site.metric("longhaul_flows_bypassed_total", &turned_away)? == MANY - 4)
    })?;
    assert_eq!(site.metric("longhaul_flows_active", &[])?, 4);
    assert_eq!(site.metric("longhaul_flows_limit", &[])?, 4);
    assert_eq!(site.metric("longhaul_buffer_limit_bytes", &[])?, 16 << 20);
    exchange_all(&connections)
}

#[test]
fn a_reload_reaches_every_worker_and_waits_for_the_last() -> Result<()> {
    let mut site = start(cabled(Role::Router)?, "")?;
    let connections = open(&site.client, &site.server, &Family::BOTH)?;
    expect_spread(&site)?;
    let debt = OwedBytes::incur(&site)?;
    reload(
        &mut site,
        "workers = 2\n[default]\nalgorithm = 'bypass'",
        "applied",
    )?;
    expect_logged(&site, &["until a restart", "settings=\"workers\""])?;
    site.expect_ended("policy", MANY)?;
    assert!(!site.stays_in_kernel(Family::V4)?);
    debt.unblock(&site)?;
    debt.expect_paid()?;
    wait_until("the kernel takes over", || site.stays_in_kernel(Family::V4))?;
    exchange_all(&connections)
}

#[test]
fn too_big_finds_the_worker_of_its_flow() -> Result<()> {
    let site = start(cabled(Role::Router)?, "")?;
    let connections = open(&site.server, &site.client, &Family::BOTH)?;
    expect_spread(&site)?;
    site.gateway.namespace.set("ipv4/icmp_ratemask", "0")?;
    for family in Family::BOTH {
        let to = site.client.address(family);
        ip(
            &site.gateway,
            &format!("route add {to} dev {LAN} mtu lock 1300"),
        )?;
    }
    for ends in &connections {
        finish(upload([ends], SOME)?)?;
    }
    // The search that gets out of a black hole would not find the size to the byte.
    let listing: Listing<FlowInfo> = serde_json::from_str(&site.longhaul.get("/flows")?)?;
    assert_eq!(listing.items.len() as u64, MANY);
    for flow in listing.items {
        assert_eq!(
            flow.lan.mss,
            if flow.lan.host.is_ipv4() { 1248 } else { 1228 }
        );
    }
    assert!(site.metric("longhaul_worker_handed_over_frames_total", &[])? > 0);
    Ok(())
}

#[test]
fn a_first_fragment_finds_the_worker_of_its_flow() -> Result<()> {
    let site = start(cabled(Role::Router)?, "")?;
    site.client.namespace.set("ipv4/ip_no_pmtu_disc", "1")?;
    let connections = open(&site.client, &site.server, &[Family::V4])?;
    expect_spread(&site)?;
    let to = site.server.address(Family::V4);
    ip(
        &site.gateway,
        &format!("route add {to} dev {WAN} mtu lock 1000"),
    )?;
    finish(upload(&connections, Size::from_bytes(1400))?)?;
    site.expect_ended("fragment", MANY)
}

#[test]
fn workers_that_are_done_go_on_forwarding_until_the_last_is() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let untouched = configuration(&bed)?;
    let mut site = start(
        bed,
        "shutdown.deadline = '60s'\n[default]\nmax_rate = '20Mbit'",
    )?;
    let debt = OwedBytes::incur(&site)?;
    let connections = open(&site.client, &site.server, &Family::BOTH)?;
    expect_spread(&site)?;
    let transfers = upload(&connections, Size::from_mib(1))?;
    wait_until("all are under way", || {
        Ok(transfers.iter().all(|it| it.progress().bytes() > 0))
    })?;

    site.longhaul.process.signal(Signal::SIGTERM)?;
    finish(transfers)?;
    site.expect_ended("shutdown", MANY)?;
    assert!(!site.stays_in_kernel(Family::V4)?);
    exchange_all(&open(&site.client, &site.server, &Family::BOTH)?)?;

    debt.unblock(&site)?;
    debt.expect_paid()?;
    assert!(site.longhaul.process.wait()?.success());
    assert_eq!(configuration(&site)?, untouched);
    Ok(())
}

#[test]
fn a_tunnel_is_spread_too_and_may_go_and_come_back() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let tunnel = Tunnel::replace_cable(&bed)?;
    let site = start(bed, "")?;
    let debt = OwedBytes::incur(&site)?;
    ip(&site.gateway, &format!("link delete {WAN}"))?;
    expect_ready(&site, false)?;
    debt.unblock(&site)?;
    ip(&site.server, &format!("link delete {WAN}"))?;
    drop(tunnel);

    let _tunnel = Tunnel::dig(&site)?;
    expect_logged(&site, &["attached again"])?;
    expect_ready(&site, true)?;
    debt.expect_paid()?;
    let connections = open(&site.client, &site.server, &Family::BOTH)?;
    expect_spread(&site)?;
    exchange_all(&connections)?;
    site.expect(Spliced {
        flows: MANY + 1,
        to_wan: MANY * SOME.bytes(),
        to_lan: MANY * SOME.bytes(),
    })
}

#[test]
fn after_a_freeze_every_worker_knows_that_it_missed_frames() -> Result<()> {
    let mut site = start(cabled(Role::Router)?, "")?;
    let connections = open(&site.client, &site.server, &Family::BOTH)?;
    expect_spread(&site)?;
    site.longhaul.process.signal(Signal::SIGSTOP)?;
    wait_until("the heartbeat runs out", || {
        Ok(!run(&site.gateway.namespace, "nft list ruleset", "")?.contains("expires"))
    })?;
    site.longhaul.process.signal(Signal::SIGCONT)?;
    site.expect_ended("rerouted", MANY)?;
    expect_ready(&site, true)?;
    assert_eq!(site.metric("longhaul_port_capture_lapses_total", &[])?, 1);
    exchange_all(&connections)?;
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

fn start(bed: Testbed, tables: &str) -> Result<Site> {
    Site::configured(bed, &format!("workers = {WORKERS}\n{tables}"))
}

fn open(opener: &Host, acceptor: &Host, families: &[Family]) -> Result<Vec<Connection>> {
    let families = families.iter().cycle().take(MANY as usize);
    families
        .map(|&family| opener.connect_to(acceptor, family))
        .collect()
}

/// Waits until [`MANY`] flows are spliced, and every worker has some.
fn expect_spread(site: &Site) -> Result<()> {
    wait_until("all are spliced", || {
        Ok(site.metric("longhaul_flows_active", &[])? >= MANY)
    })?;
    for worker in 0..WORKERS {
        let worker = worker.to_string();
        let labels = [("worker", &*worker)];
        assert!(site.metric("longhaul_worker_flows_active", &labels)? > 0);
    }
    Ok(())
}

fn expect_carried(site: &Site, flows: u64) -> Result<()> {
    let bytes = flows * SOME.bytes();
    site.expect(Spliced {
        flows,
        to_wan: bytes,
        to_lan: bytes,
    })
}

fn exchange_all(connections: &[Connection]) -> Result<()> {
    connections.iter().try_for_each(|ends| exchange(ends, SOME))
}

fn upload<'a>(
    connections: impl IntoIterator<Item = &'a Connection>,
    size: Size,
) -> Result<Vec<Transfer>> {
    let start =
        |ends: &Connection| Transfer::start(&ends.opener, &ends.acceptor, Load::Bytes(size), 1);
    connections.into_iter().map(start).collect()
}

fn finish(transfers: Vec<Transfer>) -> Result<()> {
    transfers
        .into_iter()
        .try_for_each(|transfer| transfer.finish().map(drop))
}

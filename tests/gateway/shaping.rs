//! Ingress shaping through an IFB device, as SQM sets it up. These tests load an eBPF program, which
//! a user namespace does not allow: they need real root.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use smoltcp::wire::IpProtocol;

use crate::capture::{Raw, TAGS, captured, packet};
use crate::interfaces::{Tunnel, expect_attached_again, ip};
use crate::marks::{counted, demand, install, mark_beneath};
use crate::process::ProcessExt;
use crate::support::{BINARY, Site, cabled, devices, exchange, run, tool};
use longhaul::lab::host::{Family, Host};
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{LAN, Role, Testbed, WAN};
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::Size;

const SOME: Size = Size::from_mib(1);
const IFB: &str = "shaper";

#[test]
fn connections_are_spliced_and_the_shaper_sees_each_byte_once() -> Result<()> {
    for (role, tunnel) in [
        (Role::Router, false),
        (Role::Bridge, false),
        (Role::Router, true),
    ] {
        let bed = cabled(role)?;
        let _tunnel = tunnel.then(|| Tunnel::replace_cable(&bed)).transpose()?;
        let site = Site::on(shaped(bed)?)?;
        for family in Family::BOTH {
            expect_shaped(&site, || {
                site.splices(&site.client, &site.server, family, SOME)
            })?;
            site.splices(&site.server, &site.gateway, family, SOME)?;
        }
    }
    Ok(())
}

#[test]
fn a_download_keeps_to_the_shapers_rate() -> Result<()> {
    let site = Site::on(shaped(cabled(Role::Router)?)?)?;
    let limit = format!("tc qdisc replace dev {IFB} root tbf rate 8mbit burst 16k latency 50ms");
    run(&site.gateway.namespace, &limit, "")?;
    let (ends, began) = (site.connect(Family::V4)?, Instant::now());
    Transfer::start(&ends.acceptor, &ends.opener, Load::Bytes(SOME), 1)?.finish()?;
    assert!(began.elapsed() > Duration::from_secs(1));
    assert_eq!(site.longhaul.metrics()?.flows(), 1);
    Ok(())
}

#[test]
fn traffic_is_still_shaped_after_a_freeze_or_a_kill_and_nothing_is_left() -> Result<()> {
    let bed = shaped(cabled(Role::Router)?)?;
    let host = bed.gateway.namespace.clone();
    let filters = || run(&host, &format!("tc filter show dev {WAN} ingress"), "");
    let state = || {
        anyhow::Ok((
            devices(&host)?,
            run(&host, "nft list tables", "")?,
            filters()?,
        ))
    };
    let before = state()?;
    let mut site = Site::on(bed)?;
    let plain = |site: &Site| expect_shaped(site, || exchange(&site.connect(Family::V6)?, SOME));

    site.longhaul.process.signal(Signal::SIGSTOP)?;
    wait_until("the heartbeat runs out", || {
        Ok(!run(&host, "nft list ruleset", "")?.contains("expires"))
    })?;
    plain(&site)?;
    site.longhaul.process.signal(Signal::SIGCONT)?;
    wait_until("it is back", || Ok(site.longhaul.get("/readyz").is_ok()))?;
    site.splices(&site.client, &site.server, Family::V4, SOME)?;

    site.longhaul.process.signal(Signal::SIGKILL)?;
    site.longhaul.process.wait()?;
    assert_eq!(state()?, before);
    plain(&site)
}

#[test]
fn a_shaper_may_come_and_go_while_the_gateway_runs() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let splices = || site.splices(&site.client, &site.server, Family::V4, SOME);
    shape(&site.gateway, WAN)?;
    expect_attached_again(&site, 1)?;
    expect_shaped(&site, splices)?;
    let remove = format!("tc qdisc del dev {WAN} ingress");
    run(&site.gateway.namespace, &remove, "")?;
    splices()
}

#[test]
fn bypassed_traffic_is_shaped_and_stays_in_the_kernel() -> Result<()> {
    let bed = shaped(cabled(Role::Router)?)?;
    let site = Site::configured(bed, "[default]\nalgorithm = 'bypass'")?;
    expect_shaped(&site, || exchange(&site.connect(Family::V4)?, SOME))?;
    assert_eq!(captured(&site.longhaul)?, 0);
    Ok(())
}

#[test]
fn tagged_frames_are_captured_and_come_back_whole() -> Result<()> {
    let site = Site::on(shaped(cabled(Role::Bridge)?)?)?;
    let (mut client, mut server) = (Raw::open(&site.client)?, Raw::open(&site.server)?);
    for (protocol, taken) in [(IpProtocol::Tcp, 1), (IpProtocol::Udp, 0)] {
        for tags in TAGS {
            let before = captured(&site.longhaul)?;
            server.send_to(&mut client, tags, &packet(Family::V6, protocol, [0, 1]))?;
            assert_eq!(captured(&site.longhaul)?, before + taken);
        }
    }
    Ok(())
}

#[test]
fn a_mark_from_the_device_beneath_is_kept_and_no_sign_of_ours_reaches_the_host() -> Result<()> {
    let bed = cabled(Role::Router)?;
    mark_beneath(&bed.gateway)?;
    let site = Site::on(shaped(bed)?)?;
    let condition = format!("iif {{ lo, {LAN} }} accept; meta mark 9 meta priority none");
    demand(
        &site.gateway,
        "inet in",
        "prerouting priority 0",
        &condition,
    )?;
    install(
        &site.gateway,
        "inet label",
        "forward priority 0",
        "meta mark set 3",
    )?;
    site.splices(&site.client, &site.server, Family::V4, SOME)?;
    assert_eq!(counted(&site.gateway, "inet in")?, 0);
    Ok(())
}

/// The verifier asks more of a program whose loader lacks root's other capabilities.
#[test]
fn the_two_documented_capabilities_are_enough() -> Result<()> {
    let bed = shaped(cabled(Role::Router)?)?;
    let mut command = tool("setpriv --inh-caps -all --bounding-set -all,+net_admin,+bpf")?;
    command.args([BINARY, "run", "--interface", WAN]);
    let host = &bed.gateway.namespace;
    let _gateway = Process::spawn(host, command, b"")?;
    let ask = |page| run(host, &format!("curl -sf 127.0.0.1:9464/{page}"), "");
    wait_until("it is ready", || Ok(ask("readyz").is_ok()))?;
    let ends = bed.client.connect_to(&bed.server, Family::V4)?;
    expect_shaped(&bed, || exchange(&ends, SOME))?;
    let metrics = ask("metrics")?;
    let is_one_flow = |line: &str| line.starts_with("longhaul_flows_total") && line.ends_with(" 1");
    assert!(metrics.lines().any(is_one_flow), "{metrics}");
    Ok(())
}

#[test]
fn without_the_capability_it_is_not_ready_and_breaks_nothing() -> Result<()> {
    let bed = shaped(cabled(Role::Router)?)?;
    let host = &bed.gateway.namespace;
    let start = |subcommand| {
        let mut command = tool("setpriv --inh-caps -all --bounding-set -all,+net_admin")?;
        command.args([BINARY, subcommand, "--interface", WAN]);
        Process::spawn(host, command, b"")
    };
    let mut check = start("check")?;
    assert_eq!(check.wait()?.code(), Some(1));
    assert!(check.log().contains("grant CAP_BPF"), "{}", check.log());

    let mut gateway = start("run")?;
    wait_until("it has attached", || {
        gateway.ensure_running()?;
        Ok(gateway.log().contains("attached"))
    })?;
    expect_shaped(&bed, || {
        exchange(&bed.client.connect_to(&bed.server, Family::V4)?, SOME)
    })?;
    assert_eq!(gateway.log().matches("grant CAP_BPF").count(), 1);

    let health = || run(host, &format!("{BINARY} health"), "");
    assert!(health().is_err_and(|error| error.to_string().contains("nothing is accelerated")));
    let metrics = run(host, "curl -s 127.0.0.1:9464/metrics", "")?;
    assert!(metrics.contains("\nlonghaul_ready 0\n"));
    run(host, &format!("tc qdisc del dev {WAN} ingress"), "")?;
    wait_until("it is ready without the shaper", || Ok(health().is_ok()))
}

#[test]
fn a_shaper_on_the_lan_interfaces_ingress_hides_connections_and_breaks_none() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    shape(&site.gateway, LAN)?;
    expect_shaped(&site, || exchange(&site.connect(Family::V4)?, SOME))?;
    assert_eq!(site.longhaul.metrics()?.flows(), 0);
    Ok(())
}

fn shaped(bed: Testbed) -> Result<Testbed> {
    shape(&bed.gateway, WAN).map(|()| bed)
}

pub fn shape(host: &Host, device: &str) -> Result<()> {
    ip(host, &format!("link add {IFB} up txqueuelen 1000 type ifb"))?;
    let commands = format!(
        "qdisc add dev {device} ingress\n\
         filter add dev {device} ingress u32 match u32 0 0 action mirred egress redirect dev {IFB}\n"
    );
    run(&host.namespace, "tc -batch -", &commands).map(drop)
}

/// `transfer` sends `SOME` toward the shaper.
fn expect_shaped(bed: &Testbed, transfer: impl FnOnce() -> Result<()>) -> Result<()> {
    let bytes = || {
        let report = run(
            &bed.gateway.namespace,
            &format!("ip -j -s link show {IFB}"),
            "",
        )?;
        let report: serde_json::Value = serde_json::from_str(&report)?;
        let bytes = report[0]["stats64"]["tx"]["bytes"].as_u64();
        bytes.context("no byte counter")
    };
    let before = bytes()?;
    transfer()?;
    let seen = bytes()? - before;
    assert!(
        (SOME.bytes()..SOME.bytes() * 3 / 2).contains(&seen),
        "{seen}"
    );
    Ok(())
}

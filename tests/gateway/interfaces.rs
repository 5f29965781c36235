//! Interfaces of other kinds, and interfaces that come and go.

use std::io::IoSlice;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;

use crate::owed_bytes::OwedBytes;
use crate::process::ProcessExt;
use crate::support::{BINARY, SHORT_PATH, Site, cabled, devices, run};
use longhaul::lab::gateway::Gateway;
use longhaul::lab::host::{Family, Host};
use longhaul::lab::path::Path;
use longhaul::lab::testbed::{LAN, NIC, Role, Testbed, WAN};
use longhaul::lab::wait_until;
use longhaul::port::tap::{Tap, poll};
use longhaul::units::{Fraction, Size};
use longhaul::wire::Framing;

const SOME: Size = Size::from_mib(1);

#[test]
fn an_interface_without_a_link_header() -> Result<()> {
    for settings in ["", "[port]\noffload = false"] {
        let bed = cabled(Role::Router)?;
        let _tunnel = Tunnel::replace_cable(&bed)?;
        let mut site = Site::configured(bed, settings)?;
        for family in Family::BOTH {
            site.splices(&site.client, &site.server, family, SOME)?;
            site.splices(&site.server, &site.client, family, SOME)?;
        }
        site.longhaul.process.signal(Signal::SIGTERM)?;
        assert!(site.longhaul.process.wait()?.success());
    }
    Ok(())
}

#[test]
fn a_tunnel_that_goes_and_comes_back_loses_no_owed_byte() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let tunnel = Tunnel::replace_cable(&bed)?;
    let site = Site::on(bed)?;
    let debt = OwedBytes::incur(&site)?;

    ip(&site.gateway, &format!("link delete {WAN}"))?;
    expect_ready(&site, false)?;
    wait_until("the TAPs have gone", || {
        Ok(devices(&site.gateway.namespace)? == [LAN, "lo"])
    })?;
    site.longhaul.get("/healthz")?;
    debt.unblock(&site)?;
    ip(&site.server, &format!("link delete {WAN}"))?;
    drop(tunnel);

    let _tunnel = Tunnel::dig(&site)?;
    expect_ready(&site, true)?;
    debt.expect_paid()?;
    site.splices(&site.client, &site.server, Family::V6, SOME)
}

#[test]
fn an_interface_may_come_back_as_another_kind() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let _debt = OwedBytes::incur(&site)?;
    let _tunnel = Tunnel::replace_cable(&site)?;
    expect_attached_again(&site, 1)?;
    assert_eq!(site.metric("longhaul_flows_active", &[])?, 0);
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

#[test]
fn a_flow_stays_spliced_while_the_interface_is_down() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let debt = OwedBytes::incur(&site)?;
    ip(&site.gateway, &format!("link set {WAN} down"))?;
    expect_ready(&site, false)?;
    debt.unblock(&site)?;
    ip(&site.gateway, &format!("link set {WAN} up"))?;
    expect_ready(&site, true)?;
    debt.expect_paid()?;
    site.expect_ended("closed", 1)
}

#[test]
fn a_gateway_without_its_interface_stops_when_told() -> Result<()> {
    let mut site = Site::cabled(Role::Router)?;
    ip(
        &site.gateway,
        &format!("link set {WAN} down\nlink set {WAN} name other"),
    )?;
    wait_until("the rules have gone", || {
        Ok(run(&site.gateway.namespace, "nft list ruleset", "")?.is_empty())
    })?;
    site.longhaul.process.signal(Signal::SIGTERM)?;
    assert!(site.longhaul.process.wait()?.success());
    Ok(())
}

#[test]
fn a_tap_that_is_removed_or_shut_down_is_replaced() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let mut names = devices(&site.gateway.namespace)?.into_iter();
    let tap = names.find(|name| name.ends_with("in")).context("no TAP")?;
    for (count, mishap) in [(1, format!("delete {tap}")), (2, format!("set {tap} down"))] {
        let debt = OwedBytes::incur(&site)?;
        ip(&site.gateway, &format!("link {mishap}"))?;
        expect_attached_again(&site, count)?;
        debt.unblock(&site)?;
        debt.expect_paid()?;
    }
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

#[test]
fn two_gateways_face_each_other() -> Result<()> {
    let (site, _wan) = Site::emulated(&Path {
        outbound_loss: Fraction::new(0.005),
        inbound_loss: Fraction::new(0.005),
        ..SHORT_PATH
    })?;
    let far = Gateway::start(BINARY.as_ref(), &site.server.namespace, NIC, "")?;
    site.splices(&site.client, &site.server, Family::V4, SOME)?;
    site.splices(&site.server, &site.client, Family::V6, SOME)?;
    assert_eq!(far.metrics()?.flows(), 2);
    site.expect_ended("closed", 2)
}

#[test]
fn below_a_macvlan_whose_address_is_not_the_interfaces() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let address = site.gateway.address(Family::V4);
    let setup = format!(
        "address flush {WAN}\nlink add upper link {WAN} up type macvlan\n\
         address add {address}/24 dev upper"
    );
    ip(&site.gateway, &setup)?;
    site.splices(&site.client, &site.server, Family::V4, SOME)?;
    site.splices(&site.server, &site.gateway, Family::V4, SOME)
}

#[test]
fn on_a_vxlan_device_with_a_fixed_remote() -> Result<()> {
    let bed = cabled(Role::Router)?;
    for (host, near, far) in [(&bed.gateway, 1, 2), (&bed.server, 2, 1)] {
        let lower = if near == 1 { WAN } else { NIC };
        let address = host.address(Family::V4);
        let setup = format!(
            "link set {lower} down\nlink set {lower} name lower up\naddress flush lower\n\
             address add 203.0.113.{near}/24 dev lower\n\
             link add {WAN} up type vxlan id 1 remote 203.0.113.{far} dstport 4789\n\
             address add {address}/24 dev {WAN}"
        );
        ip(host, &setup)?;
    }
    let site = Site::on(bed)?;
    site.splices(&site.gateway, &site.server, Family::V4, SOME)
}

#[test]
fn with_jumbo_frames_and_offloaded_segments_beyond_64_kib() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let (client, gateway, server) = (&bed.client, &bed.gateway, &bed.server);
    for (host, device) in [(client, NIC), (gateway, LAN), (gateway, WAN), (server, NIC)] {
        ip(
            host,
            &format!("link set {device} mtu 9000 gso_max_size 185000"),
        )?;
    }
    let site = Site::on(bed)?;
    site.splices(&site.client, &site.server, Family::V6, Size::from_mib(16))?;
    let unread = [("reason", "read_failed")];
    assert_eq!(
        site.metric("longhaul_port_dropped_frames_total", &unread)?,
        0
    );
    Ok(())
}

pub fn expect_ready(site: &Site, ready: bool) -> Result<()> {
    wait_until(&format!("being ready is {ready}"), || {
        Ok(match site.longhaul.get("/readyz") {
            Ok(_) => ready,
            Err(error) => !ready && error.to_string().ends_with("503"),
        })
    })
}

pub fn expect_attached_again(site: &Site, times: usize) -> Result<()> {
    wait_until("it has attached again", || {
        Ok(site
            .longhaul
            .process
            .log()
            .matches("attached again")
            .count()
            == times)
    })?;
    expect_ready(site, true)
}

pub fn ip(host: &Host, commands: &str) -> Result<()> {
    run(&host.namespace, "ip -batch -", &format!("{commands}\n")).map(drop)
}

/// A TUN on the gateway and one on the server, and a thread that joins them as a VPN would.
pub struct Tunnel {
    _ends: Arc<[Tap; 2]>,
}

impl Tunnel {
    pub fn replace_cable(bed: &Testbed) -> Result<Self> {
        ip(&bed.gateway, &format!("link delete {WAN}"))?;
        Self::dig(bed)
    }

    pub fn dig(bed: &Testbed) -> Result<Self> {
        let end = |host: &Host| -> Result<Tap> {
            let tun = host.namespace.run(|| Tap::create(WAN, Framing::Ip))?;
            let [v4, v6] = Family::BOTH.map(|family| host.address(family));
            let setup = format!(
                "link set {WAN} mtu 1420 up\naddress add {v4} dev {WAN}\n\
                 address add {v6} dev {WAN}\nroute add 0.0.0.0/0 dev {WAN}\nroute add ::/0 dev {WAN}"
            );
            ip(host, &setup).map(|()| tun)
        };
        let ends = Arc::new([end(&bed.gateway)?, end(&bed.server)?]);
        let own = Arc::clone(&ends);
        thread::spawn(move || Self::carry(&own));
        Ok(Self { _ends: ends })
    }

    /// Until the tunnel is dropped, or one of its ends is removed.
    fn carry(ends: &Arc<[Tap; 2]>) -> Result<()> {
        let mut packet = [0; 2048];
        while Arc::strong_count(ends) > 1 {
            poll::readable(ends.each_ref().map(AsFd::as_fd), Duration::from_millis(100))?;
            for (from, to) in [(0, 1), (1, 0)] {
                if let Some(length) = ends[from].read(&mut packet)? {
                    // An end that is not up yet refuses packets.
                    let _ = ends[to].write(&[IoSlice::new(&packet[..length])]);
                }
            }
        }
        Ok(())
    }
}

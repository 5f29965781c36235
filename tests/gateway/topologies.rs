//! One way of attaching serves wherever the gateway is put.

use std::io::ErrorKind;
use std::net::TcpStream;
use std::time::Duration;

use anyhow::Result;
use longhaul::lab::host::{Family, Host};
use longhaul::lab::testbed::{LAN, NIC, Role, WAN};
use longhaul::lab::wait_until;
use longhaul::units::Size;

use crate::support::{Site, cabled, run};

const SIZE: Size = Size::from_mib(8);

#[test]
fn on_a_router() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    site.splices(&site.client, &site.server, Family::V4, SIZE)?;
    site.expect_ended("closed", 1)
}

#[test]
fn over_ipv6() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    site.splices(&site.client, &site.server, Family::V6, SIZE)
}

#[test]
fn on_a_bridge_port() -> Result<()> {
    let site = Site::cabled(Role::Bridge)?;
    splices_both_families(&site, &site.client, &site.server)?;
    splices_both_families(&site, &site.server, &site.client)
}

#[test]
fn for_the_hosts_own_traffic() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    splices_both_families(&site, &site.gateway, &site.server)?;
    splices_both_families(&site, &site.server, &site.gateway)
}

#[test]
fn opened_from_the_wan() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    splices_both_families(&site, &site.server, &site.client)
}

#[test]
fn with_offloads_off() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let (client, gateway, server) = (&bed.client, &bed.gateway, &bed.server);
    // Every kernel on the way now computes and verifies each checksum itself.
    for (host, device) in [(client, NIC), (gateway, LAN), (gateway, WAN), (server, NIC)] {
        let line = format!("ethtool -K {device} rx off tx off sg off tso off gso off gro off");
        run(&host.namespace, &line, "")?;
    }
    let site = Site::on(bed)?;
    splices_both_families(&site, &site.client, &site.server)?;
    let discarded = site.metric(
        "longhaul_discarded_segments_total",
        &[("reason", "checksum")],
    )?;
    assert_eq!(discarded, 0);
    Ok(())
}

#[test]
fn with_segments_merged_on_receipt() -> Result<()> {
    let bed = cabled(Role::Router)?;
    for host in [&bed.client, &bed.server] {
        let line = format!("ethtool -K {NIC} tso off");
        run(&host.namespace, &line, "")?;
    }
    for device in [LAN, WAN] {
        let line = format!("ethtool -K {device} gro on");
        run(&bed.gateway.namespace, &line, "")?;
    }
    let site = Site::on(bed)?;
    splices_both_families(&site, &site.client, &site.server)
}

#[test]
fn behind_nat_and_a_firewall_that_still_blocks() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let rules = format!(
        "table inet office {{
            counter blocked {{}}
            chain forward {{
                type filter hook forward priority filter; policy drop;
                ct state established,related accept
                iifname {LAN} ct state new accept
                tcp flags syn counter name blocked
            }}
            chain translate {{
                type nat hook postrouting priority srcnat;
                oifname {WAN} meta l4proto tcp masquerade
            }}
        }}"
    );
    let inside = &site.gateway.namespace;
    run(inside, "nft -f -", &rules)?;
    splices_both_families(&site, &site.client, &site.server)?;
    let outward = site.connect(Family::V4)?;
    let seen_as = outward.acceptor.peer_addr()?.ip();
    assert_eq!(seen_as, site.gateway.address(Family::V4));

    let blocked = || run(inside, "nft list counter inet office blocked", "");
    run(inside, "nft reset counter inet office blocked", "")?;
    let listener = site.client.listen(Family::V4)?;
    let target = listener.local_addr()?;
    let attempt = || TcpStream::connect_timeout(&target, Duration::from_millis(500));
    let error = site.server.namespace.run(attempt).unwrap_err();
    let kind = error.downcast::<std::io::Error>()?.kind();
    assert_eq!(kind, ErrorKind::TimedOut);
    wait_until("the firewall has dropped the SYN", || {
        Ok(!blocked()?.contains("packets 0 "))
    })?;
    assert_eq!(site.longhaul.metrics()?.flows(), 3);
    Ok(())
}

fn splices_both_families(site: &Site, opener: &Host, acceptor: &Host) -> Result<()> {
    let splices = |family| site.splices(opener, acceptor, family, SIZE);
    Family::BOTH.into_iter().try_for_each(splices)
}

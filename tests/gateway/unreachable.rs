//! A destination that a tunnel cannot reach is not the gateway's fault. TUN devices stand in for
//! WireGuard, which not every kernel has.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};

use anyhow::Result;

use crate::interfaces::{Tunnel, expect_ready, ip};
use crate::marks::install;
use crate::support::{Site, cabled, exchange, run};
use longhaul::lab::host::Family;
use longhaul::lab::testbed::{Role, Testbed, WAN};
use longhaul::port::tap::Tap;
use longhaul::units::Size;
use longhaul::wire::Framing;

const SOME: Size = Size::from_mib(1);
const NO_PEER: &str = "203.0.113.9";

#[test]
fn a_refused_connection_fails_with_host_unreachable() -> Result<()> {
    // With `sack`, the gateway writes a SYN of its own for a host that offers none.
    for (is_translated, settings) in [(false, ""), (true, "[default]\nsack = true")] {
        let bed = cabled(Role::Router)?;
        let _tun = refusing_tunnel(&bed)?;
        bed.client.namespace.set("ipv4/tcp_sack", "0")?;
        if is_translated {
            let hook = "type nat hook postrouting priority srcnat";
            let nat = format!(
                "table ip site {{ chain out {{ {hook}; meta l4proto tcp masquerade; }}; }}"
            );
            run(&bed.gateway.namespace, "nft -f -", &nat)?;
        }
        let site = Site::configured(bed, settings)?;
        for host in [&site.client, &site.gateway] {
            let error = host.connect(format!("{NO_PEER}:80").parse()?).unwrap_err();
            let kind = error.downcast_ref().map(io::Error::kind);
            assert_eq!(kind, Some(ErrorKind::HostUnreachable), "{error:#}");
        }
        // Had it left the path, the kernel would have given the same answer.
        assert_never_withdrew(&site);
    }
    Ok(())
}

#[test]
fn a_peer_that_is_offline_does_not_take_the_gateway_out_of_the_path() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let _tunnel = Tunnel::replace_cable(&bed)?;
    // The packets are accepted, and never counted as sent.
    let _held = bed
        .gateway
        .namespace
        .run(|| Tap::create("held", Framing::Ip))?;
    ip(&bed.gateway, "link set held up")?;
    let rules = format!("ip daddr {NO_PEER} fwd to held; ip6 daddr 2001:db8:9::9 fwd to held");
    install(&bed.gateway, "netdev offline", &egress(), &rules)?;
    let site = Site::on(bed)?;
    for address in [&format!("{NO_PEER}:80"), "[2001:db8:9::9]:80"] {
        let address: SocketAddr = address.parse()?;
        // Long enough for the watchdog to judge, even if SYNs back off from the start.
        let patience = std::time::Duration::from_secs(6);
        let connect = || std::net::TcpStream::connect_timeout(&address, patience);
        let outcome = site.client.namespace.run(|| anyhow::Ok(connect()))?;
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::TimedOut);
        assert_never_withdrew(&site);
    }
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

#[test]
fn a_filter_on_a_tunnel_still_does_whether_or_not_it_lets_probes_through() -> Result<()> {
    // A realm is part of a packet's route, which a frame from the gateway does not have.
    let picky = "meta rtclassid 0 accept; meta l4proto tcp drop";
    for rules in [picky, &format!("meta l4proto udp drop; {picky}")] {
        let bed = cabled(Role::Router)?;
        let _tunnel = Tunnel::replace_cable(&bed)?;
        install(&bed.gateway, "netdev picky", &egress(), rules)?;
        let site = Site::on(bed)?;
        exchange(&site.connect(Family::V4)?, SOME)?;
        expect_ready(&site, false)?;
    }
    Ok(())
}

/// Replaces the cable with a device that counts each packet as dropped. Those for [`NO_PEER`] that
/// have a route get an ICMP error. The rule rejects a copy, so that no firewall seems to forbid them.
fn refusing_tunnel(bed: &Testbed) -> Result<Tap> {
    let (host, namespace) = (&bed.gateway, &bed.gateway.namespace);
    ip(host, &format!("link delete {WAN}"))?;
    let tun = namespace.run(|| Tap::create(WAN, Framing::Ip))?;
    let address = host.address(Family::V4);
    let setup = format!(
        "link set {WAN} txqueuelen 1 up\naddress add {address} dev {WAN}\nroute add default dev {WAN}"
    );
    ip(host, &setup)?;
    run(
        namespace,
        &format!("tc qdisc replace dev {WAN} root noqueue"),
        "",
    )?;
    // Nobody reads the device, so this fills its queue for good.
    namespace.run(|| UdpSocket::bind("0.0.0.0:0")?.send_to(&[], (NO_PEER, 9)))?;
    let rules = format!(
        "meta mark 1 reject with icmp host-unreachable; \
         ip daddr {NO_PEER} meta l4proto udp meta mark set 1 dup to {NO_PEER} meta mark set 0"
    );
    install(host, "ip refusal", "output priority 0", &rules)?;
    Ok(tun)
}

fn egress() -> String {
    format!("egress device {WAN} priority 0")
}

fn assert_never_withdrew(site: &Site) {
    let log = site.longhaul.process.log();
    assert!(!log.contains("do not leave the interface"), "{log}");
}

//! Which frames are taken from the kernel, and which are left there.

use std::io::{Read, Write};
use std::net::Ipv6Addr;

use anyhow::{Context, Result, bail};
use nix::sys::signal::Signal;
use pnet_datalink::{Channel, DataLinkReceiver, DataLinkSender};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{IpAddress, IpProtocol, IpRepr};

use crate::marks::{counted, install};
use crate::process::ProcessExt;
use crate::support::{BINARY, Site, cabled, exchange, run};
use longhaul::lab::gateway::Gateway;
use longhaul::lab::host::{Family, Host};
use longhaul::lab::testbed::{NIC, Role};
use longhaul::lab::{PATIENCE, wait_until};
use longhaul::units::Size;

const SOME: Size = Size::from_mib(1);

pub const TAGS: [&[u8]; 4] = [
    &[],
    &[0x81, 0, 0, 7],
    &[0x81, 0, 0, 7, 0x81, 0, 0, 8],
    &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 8],
];

#[test]
fn tcp_and_too_big_are_captured_behind_any_tags_and_nothing_else_is() -> Result<()> {
    expect_captured("", true)
}

#[test]
fn of_a_bypassed_prefix_only_too_big_is_captured() -> Result<()> {
    let tables = "[[destination]]\nname = 'far'\nalgorithm = 'bypass'\n\
                  prefixes = ['203.0.113.1', '2001:db8:9::1']";
    expect_captured(tables, false)
}

fn expect_captured(tables: &str, tcp: bool) -> Result<()> {
    use IpProtocol::{Icmp, Icmpv6, Tcp, Udp};
    let site = Site::configured(cabled(Role::Bridge)?, tables)?;
    let (mut client, mut server) = (Raw::open(&site.client)?, Raw::open(&site.server)?);
    for (family, protocol, start, wanted) in [
        (Family::V4, Tcp, [0, 1], tcp),
        (Family::V6, Tcp, [0, 1], tcp),
        (Family::V4, Icmp, [3, 4], true),
        (Family::V6, Icmpv6, [2, 0], true),
        (Family::V4, Icmp, [3, 3], false),
        (Family::V6, Icmpv6, [1, 4], false),
        (Family::V4, Udp, [3, 4], false),
        (Family::V6, Udp, [2, 0], false),
    ] {
        for tags in TAGS {
            let before = captured(&site.longhaul)?;
            client.send_to(&mut server, tags, &packet(family, protocol, start))?;
            server.send_to(&mut client, tags, &packet(family, protocol, start))?;
            let taken = captured(&site.longhaul)? - before;
            let case = format!("{family:?} {protocol} {start:?} behind {tags:x?}");
            assert_eq!(taken, if wanted { 2 } else { 0 }, "{case}");
        }
    }
    Ok(())
}

#[test]
fn marked_and_classified_packets_stay_in_the_kernel_if_the_file_says_so() -> Result<()> {
    const OFF: &str = "[port]\ncapture_marked = false";
    for (label, settings, flows) in [
        ("meta mark set 7", OFF, 0),
        ("meta priority set \"1:10\"", OFF, 0),
        // What "minimize delay" in the TOS byte gives.
        ("meta priority set \"0:6\"", OFF, 1),
        ("meta mark set 7", "[port]\ncapture_marked = true", 1),
        ("meta mark set 0x4c48", "[port]\nmark = 9", 1),
    ] {
        let bed = cabled(Role::Router)?;
        let hook = "type filter hook forward priority 0";
        let rules = format!("table inet shaper {{ chain label {{ {hook}; {label}; }}; }}");
        run(&bed.gateway.namespace, "nft -f -", &rules)?;
        let gateway = bed.start_gateway(BINARY.as_ref(), settings)?;
        exchange(&bed.client.connect_to(&bed.server, Family::V4)?, SOME)?;
        assert_eq!(gateway.metrics()?.flows(), flows, "{label} {settings}");
    }
    Ok(())
}

#[test]
fn a_passed_frame_is_delivered_though_its_verified_checksum_is_stale() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let older = Family::BOTH.map(|family| bed.gateway.connect_to(&bed.server, family));
    // As with LRO: the checksum is verified on receipt, and wrong from then on.
    let finish_checksums = format!("ethtool -K {NIC} tx off tso off");
    run(&bed.server.namespace, &finish_checksums, "")?;
    run(&bed.gateway.namespace, "ethtool -K wan0 gro on", "")?;
    let hook = "ingress device wan0 priority -2147483648";
    let spoil = "meta mark 0 meta l4proto tcp meta length < 1000 @th,128,16 set 0xbad counter";
    install(&bed.gateway, "netdev lro", hook, spoil)?;
    let site = Site::on(bed)?;
    for ends in older {
        let ends = ends?;
        let before = (
            captured(&site.longhaul)?,
            counted(&site.gateway, "netdev lro")?,
        );
        (&ends.acceptor).write_all(b"merged")?;
        (&ends.opener).read_exact(&mut [0; 6])?;
        assert!(captured(&site.longhaul)? > before.0);
        assert!(counted(&site.gateway, "netdev lro")? > before.1);
    }
    assert_eq!(site.gateway.counter("TcpInCsumErrors")?, 0);
    Ok(())
}

#[test]
fn bypass_captures_nothing() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let gateway = bed.start_gateway(BINARY.as_ref(), "[default]\nalgorithm = 'bypass'")?;
    exchange(&bed.client.connect_to(&bed.server, Family::V4)?, SOME)?;
    assert_eq!(captured(&gateway)?, 0);
    Ok(())
}

#[test]
fn a_frozen_gateway_falls_out_of_the_path_and_comes_back() -> Result<()> {
    let mut site = Site::cabled(Role::Router)?;
    site.longhaul.process.signal(Signal::SIGSTOP)?;
    wait_until("the heartbeat runs out", || {
        Ok(!run(&site.gateway.namespace, "nft list ruleset", "")?.contains("expires"))
    })?;
    exchange(&site.connect(Family::V4)?, SOME)?;

    site.longhaul.process.signal(Signal::SIGCONT)?;
    wait_until("the lapse is logged", || {
        Ok(site.longhaul.process.log().contains("stalled"))
    })?;
    assert_eq!(site.metric("longhaul_port_capture_lapses_total", &[])?, 1);
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

#[test]
fn a_new_mac_address_and_mtu_are_taken_up() -> Result<()> {
    const MAC: &str = "02:00:00:00:00:99";
    let site = Site::cabled(Role::Router)?;
    let inside = &site.gateway.namespace;
    run(
        inside,
        &format!("ip link set wan0 address {MAC} mtu 1400"),
        "",
    )?;
    wait_until("the TAPs and the relay follow", || {
        let copies = run(inside, "ip link", "")?.matches(MAC).count();
        Ok(copies == 3 && site.longhaul.process.log().contains("mtu=1400"))
    })?;
    run(&site.server.namespace, "ip link set eth0 mtu 1400", "")?;
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

pub fn captured(gateway: &Gateway) -> Result<u64> {
    let frames = gateway
        .metrics()?
        .sum("longhaul_port_received_frames_total", &[]);
    Ok(frames.context("no frame counter")? as u64)
}

/// An EtherType and a packet like no other, between two addresses that no host has.
pub fn packet(family: Family, protocol: IpProtocol, start: [u8; 2]) -> Vec<u8> {
    let (ether_type, address) = match family {
        Family::V4 => (0x0800_u16, IpAddress::v4(203, 0, 113, 1)),
        Family::V6 => (
            0x86dd,
            Ipv6Addr::new(0x2001, 0xdb8, 9, 0, 0, 0, 0, 1).into(),
        ),
    };
    let payload = [&start[..], &[0; 38], &fastrand::u64(..).to_be_bytes()].concat();
    let ip = IpRepr::new(address, address, protocol, payload.len(), 64);
    let mut packet = vec![0; ip.header_len()];
    ip.emit(&mut packet[..], &ChecksumCapabilities::default());
    [&ether_type.to_be_bytes()[..], &packet, &payload].concat()
}

/// A host's interface, for whole frames.
pub struct Raw(Box<dyn DataLinkSender>, Box<dyn DataLinkReceiver>);

impl Raw {
    pub fn open(host: &Host) -> Result<Self> {
        host.namespace.run(|| {
            let all = pnet_datalink::interfaces();
            let nic = all.iter().find(|each| each.name == NIC).context("no NIC")?;
            let config = pnet_datalink::Config {
                read_timeout: Some(PATIENCE),
                ..Default::default()
            };
            match pnet_datalink::channel(nic, config)? {
                Channel::Ethernet(sender, receiver) => Ok(Self(sender, receiver)),
                _ => bail!("not an Ethernet channel"),
            }
        })
    }

    pub fn send(&mut self, tags: &[u8], packet: &[u8]) -> Result<()> {
        let addresses = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2];
        let frame = [&addresses, tags, packet].concat();
        Ok(self.0.send_to(&frame, None).context("no room to send")??)
    }

    /// Sends a frame that the bridge floods, and waits for it to arrive.
    pub fn send_to(&mut self, other: &mut Self, tags: &[u8], packet: &[u8]) -> Result<()> {
        self.send(tags, packet)?;
        // The receiving kernel takes the outer tag off.
        let expected = [tags.get(4..).unwrap_or_default(), packet].concat();
        while !other.1.next()?.ends_with(&expected) {}
        Ok(())
    }
}

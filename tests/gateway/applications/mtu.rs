//! Paths that take smaller or larger packets than the hosts' own links.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};
use longhaul::lab::host::{Connection, Family, Host};
use longhaul::lab::testbed::{LAN, NIC, WAN};
use longhaul::lab::wait_until;
use smoltcp::wire::checksum;
use socket2::{Domain, Protocol, Socket, Type};

use super::compare::{CABLES, EMULATED, Fate, Net, Rules, WAYS_BY_FAMILIES, Way, each, ip};
use super::puppets::ip_header;
use super::routes::through_router;
use super::sockets::{Outcome, carry, chat, segment_size};

const SIZE: usize = 400_000;
const WHOLE: Outcome = Outcome::closed(SIZE);
const NARROW: u16 = 1300;

#[test]
fn too_big_is_heeded_on_either_leg() -> Result<()> {
    let seen = each(WAYS_BY_FAMILIES, |(way, family)| {
        EMULATED.compare(Fate::Spliced(1), |net| {
            narrow(net, way, family, NARROW)?;
            let ends = net.ends(way, family);
            let connection = ends.connect()?;
            let outcome = carry(&connection, SIZE)?;
            // The search that gets out of a black hole would not find the size to the byte.
            Ok((outcome, segment_size(ends.far, &connection.acceptor)?))
        })
    })?;
    assert_eq!(seen, [1248, 1228, 1248, 1228].map(|size| (WHOLE, size)));
    Ok(())
}

#[test]
fn an_ipv4_path_below_the_least_mtu_gets_fragments() -> Result<()> {
    let seen = each([Way::FromLan, Way::FromWan], |way| {
        EMULATED.compare(Fate::Spliced(1), |net| {
            narrow(net, way, Family::V4, 400)?;
            carry(&net.ends(way, Family::V4).connect()?, SIZE)
        })
    })?;
    assert_eq!(seen, [WHOLE; 2]);
    Ok(())
}

#[test]
fn too_big_about_nothing_in_flight_is_ignored() -> Result<()> {
    CABLES.both_ways(Fate::Spliced(1), (WHOLE, true), |_, ends| {
        let connection = ends.connect()?;
        chat(&connection)?;
        claim_too_big(ends.far, &connection)?;
        wait_until("the sender has turned the message down", || {
            Ok(ends.near.counter("TcpExtOutOfWindowIcmps")? == 1)
        })?;
        let outcome = carry(&connection, SIZE)?;
        let size = segment_size(ends.far, &connection.acceptor)?;
        Ok((outcome, size > NARROW.into()))
    })
}

#[test]
fn a_silent_black_hole_is_escaped() -> Result<()> {
    let seen = each(WAYS_BY_FAMILIES, |(way, family)| {
        EMULATED.compare(Fate::Spliced(1), |net| {
            let ends = net.ends(way, family);
            // Without this, plain forwarding never gets out.
            ends.near.namespace.set("ipv4/tcp_mtu_probing", "1")?;
            let hole = silence(narrow(net, way, family, NARROW)?)?;
            let outcome = carry(&ends.connect()?, SIZE)?;
            hole.await_hits(1)?;
            Ok(outcome)
        })
    })?;
    assert_eq!(seen, [WHOLE; 4]);
    Ok(())
}

#[test]
fn no_segment_is_larger_than_a_host_or_a_clamping_firewall_allows() -> Result<()> {
    #[derive(Debug, Clone, Copy)]
    enum Limit {
        Client,
        Server,
        Firewall,
    }
    let limits = [Limit::Client, Limit::Server, Limit::Firewall];
    each(limits, |limit| {
        EMULATED.both_ways(Fate::Spliced(2), ([WHOLE; 2], 0), |net, ends| {
            let small_link = format!("link set {NIC} mtu {NARROW}");
            let clamp = "tcp flags & syn == syn tcp option maxseg size set 1200";
            match limit {
                Limit::Client => ip(&net.client, &small_link)?,
                Limit::Server => ip(&net.server, &small_link)?,
                Limit::Firewall => drop(Rules::add(&net.gateway, "forward", clamp)?),
            }
            let wan = silence(narrow(net, Way::FromLan, ends.family, NARROW)?)?;
            let lan = silence(narrow(net, Way::FromWan, ends.family, NARROW)?)?;
            let Connection { opener, acceptor } = ends.connect()?;
            let back = Connection {
                opener: acceptor,
                acceptor: opener,
            };
            let outcomes = [carry(&ends.connect()?, SIZE)?, carry(&back, SIZE)?];
            Ok((outcomes, wan.hits()? + lan.hits()?))
        })
    })
    .map(drop)
}

#[test]
fn jumbo_frames_stay_jumbo() -> Result<()> {
    CABLES.both_ways(Fate::Spliced(1), (WHOLE, true), |net, ends| {
        let (client, gateway, server) = (&net.client, &net.gateway, &net.server);
        for (host, device) in [(client, NIC), (gateway, LAN), (gateway, WAN), (server, NIC)] {
            ip(host, &format!("link set {device} mtu 9000"))?;
        }
        net.on_gateway(|site| {
            wait_until("the gateway has taken up the MTU", || {
                Ok(site.longhaul.process.log().contains("mtu=9000"))
            })?;
            // The packet loop answers this after it has heard of the change.
            site.longhaul.metrics().map(drop)
        })?;
        let connection = ends.connect()?;
        let outcome = carry(&connection, SIZE)?;
        Ok((
            outcome,
            segment_size(ends.far, &connection.acceptor)? > 8900,
        ))
    })
}

/// Limits the MTU beyond the gateway, for data that goes this way. Returns the router at the limit.
fn narrow(net: &Net, way: Way, family: Family, mtu: u16) -> Result<&Host> {
    let (router, device) = match way {
        Way::FromLan => (through_router(net, family)?, NIC),
        Way::FromWan => (&net.gateway, LAN),
    };
    let to = net.ends(way, family).far.address(family);
    ip(
        router,
        &format!("route add {to} dev {device} mtu lock {mtu}"),
    )?;
    Ok(router)
}

fn silence(router: &Host) -> Result<Rules<'_>> {
    let rules = "icmp type destination-unreachable counter name hits drop
                 icmpv6 type packet-too-big counter name hits drop";
    Rules::add(router, "output", rules)
}

/// Tells the opener that a segment of its, which it never sent, was too big.
fn claim_too_big(from: &Host, connection: &Connection) -> Result<()> {
    let source = connection.opener.local_addr()?;
    let destination = connection.opener.peer_addr()?;
    let (kind, protocol) = match source.ip() {
        IpAddr::V4(_) => ([3, 4], Protocol::ICMPV4),
        IpAddr::V6(_) => ([2, 0], Protocol::ICMPV6),
    };
    let mut message = [
        &kind[..],
        &[0; 4],
        &NARROW.to_be_bytes(),
        &ip_header(source.ip(), destination.ip(), &[], 1400),
        &source.port().to_be_bytes(),
        &destination.port().to_be_bytes(),
        &[0; 16],
    ]
    .concat();
    // The kernel replaces it for ICMPv6.
    let sum = !checksum::data(&message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    let open = || Socket::new(Domain::for_address(source), Type::RAW, Some(protocol));
    let to = SocketAddr::new(source.ip(), 0).into();
    let sent = from.namespace.run(open)?.send_to(&message, &to)?;
    ensure!(sent == message.len(), "the message was cut short");
    Ok(())
}

//! What a splice would break passes untouched, or makes its flow step aside.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use longhaul::lab::host::{Connection, Family};
use longhaul::lab::testbed::{NIC, WAN};
use longhaul::lab::wait_until;
use nix::sys::socket::{MsgFlags, recv};
use socket2::{Protocol, SockRef};

use super::compare::{CABLES, EMULATED, Ends, Fate, Way, each, ip};
use super::puppets::{ACK, AE, BRIDGED, CWR, ECE, Puppets, Script};
use super::routes::router;
use super::sockets::{Outcome, carry, carry_through, chat, limit_window};
use super::sockets::{pattern, read_out, socket};

const SIZE: usize = 500_000;
const WHOLE: Outcome = Outcome::closed(SIZE);

const MD5: &[u8] = &[1, 1, 19, 18, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7];
const AO: &[u8] = &[29, 16, 1, 1, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7];
/// One of the kinds that RFC 4727 sets aside for experiments.
const EXPERIMENT: &[u8] = &[253, 4, 7, 7];
const ROUTER_ALERT: &[u8] = &[148, 4, 0, 0];
const IPV6_PADDING: &[u8] = &[1, 4, 0, 0, 0, 0];

const fn with_tcp_options(tcp_options: &'static [u8]) -> Script {
    Script {
        tcp_options,
        ..Script::PLAIN
    }
}

const fn with_ip_options(family: Family, ip_options: &'static [u8]) -> Script {
    Script {
        family,
        ip_options,
        ..Script::PLAIN
    }
}

#[test]
fn odd_handshakes_and_their_data_pass_byte_for_byte() -> Result<()> {
    let accurate = |answer| Script {
        opening_flags: [AE | CWR | ECE, answer],
        ..Script::PLAIN
    };
    let cases = [
        ("signed", with_tcp_options(MD5)),
        ("signed", with_tcp_options(AO)),
        ("unknown_option", with_tcp_options(EXPERIMENT)),
        ("tiny_mss", with_tcp_options(&[2, 4, 0, 100])),
        ("accurate_ecn", accurate(CWR)),
        ("accurate_ecn", accurate(CWR | ECE)),
        ("accurate_ecn", accurate(AE)),
        ("accurate_ecn", accurate(AE | CWR)),
        ("ip_options", with_ip_options(Family::V4, ROUTER_ALERT)),
        ("ip_options", with_ip_options(Family::V6, IPV6_PADDING)),
    ];
    each(cases, |(reason, script)| {
        BRIDGED.compare(Fate::Bypassed(reason), |net| {
            let mut hosts = Puppets::new(net)?;
            let handshake = hosts.open(&script)?;
            hosts.lan.send(&script.segment(ACK, 1, 1).carrying(b"x"))?;
            hosts.wan.send(&script.segment(ACK, 1, 1).carrying(b"y"))?;
            Ok((handshake, hosts.wan.next_data()?, hosts.lan.next_data()?))
        })
    })
    .map(drop)
}

#[test]
fn an_option_in_mid_flow_passes_byte_for_byte() -> Result<()> {
    let cases = [
        ("unknown_option", with_tcp_options(EXPERIMENT)),
        ("ip_options", with_ip_options(Family::V4, ROUTER_ALERT)),
        ("ip_options", with_ip_options(Family::V6, IPV6_PADDING)),
    ];
    each(cases, |(reason, odd)| {
        BRIDGED.compare(Fate::Ended(1, reason), |net| {
            let mut hosts = Puppets::new(net)?;
            hosts.open(&with_ip_options(odd.family, &[]))?;
            hosts.lan.send(&odd.segment(ACK, 1, 1).carrying(b"x"))?;
            hosts.wan.next_data()
        })
    })
    .map(drop)
}

#[test]
fn multipath_stays_multipath() -> Result<()> {
    CABLES.both_ways(Fate::Bypassed("mptcp"), (WHOLE, 1), |_, ends| {
        let outcome = carry(&connect_multipath(ends, Protocol::MPTCP)?, SIZE)?;
        Ok((outcome, ends.far.counter("MPTcpExtMPCapableACKRX")?))
    })
}

#[test]
fn multipath_that_the_server_declines_is_spliced() -> Result<()> {
    CABLES.both_ways(Fate::Spliced(1), WHOLE, |_, ends| {
        carry(&connect_multipath(ends, Protocol::TCP)?, SIZE)
    })
}

fn connect_multipath(ends: Ends<'_>, server: Protocol) -> Result<Connection> {
    let target = SocketAddr::new(ends.far.address(ends.family), 5000);
    let listener = socket(ends.far, target, server)?;
    listener.bind(&target.into())?;
    listener.listen(1)?;
    let opener = socket(ends.near, target, Protocol::MPTCP)?;
    opener.connect(&target.into())?;
    Ok(Connection {
        opener: opener.into(),
        acceptor: listener.accept()?.0.into(),
    })
}

#[test]
fn fast_open_gets_its_cookie_and_sends_data_in_the_syn() -> Result<()> {
    let expected = ([Outcome::closed(500); 2], 1);
    CABLES.both_ways(Fate::Bypassed("fast_open"), expected, |_, ends| {
        for host in [ends.near, ends.far] {
            // As a client, as a server, and on every listener.
            host.namespace.set("ipv4/tcp_fastopen", "1027")?;
        }
        let listener = ends.far.listen(ends.family)?;
        let target = listener.local_addr()?;
        let request = || {
            let opener = socket(ends.near, target, Protocol::TCP)?;
            opener.send_to_with_flags(&pattern(500), &target.into(), libc::MSG_FASTOPEN)?;
            opener.shutdown(Shutdown::Write)?;
            read_out(listener.accept()?.0)
        };
        let outcomes = [request()?, request()?];
        Ok((outcomes, ends.far.counter("TcpExtTCPFastOpenPassive")?))
    })
}

#[test]
fn urgent_data_keeps_its_place_and_its_urgency() -> Result<()> {
    const BEFORE: usize = 40_000;
    EMULATED.both_ways(Fate::Ended(1, "urgent"), (BEFORE, WHOLE), |_, ends| {
        let connection = ends.connect()?;
        chat(&connection)?;
        (&connection.opener).write_all(&pattern(BEFORE))?;
        SockRef::from(&connection.opener).send_out_of_band(b"!")?;
        let mut before = vec![0; BEFORE];
        (&connection.acceptor).read_exact(&mut before)?;
        ensure!(urgent_byte(&connection.acceptor)? == b'!', "it was changed");
        Ok((read_out(&before[..])?.bytes, carry(&connection, SIZE)?))
    })
}

fn urgent_byte(socket: &TcpStream) -> Result<u8> {
    let mut byte = [0];
    wait_until("the urgent byte has come", || {
        Ok(recv(socket.as_raw_fd(), &mut byte, MsgFlags::MSG_OOB) == Ok(1))
    })?;
    Ok(byte[0])
}

#[test]
fn a_transfer_goes_on_in_fragments() -> Result<()> {
    let seen = each([Way::FromLan, Way::FromWan], |way| {
        EMULATED.compare(Fate::Ended(1, "fragment"), |net| {
            let ends = net.ends(way, Family::V4);
            ends.near.namespace.set("ipv4/ip_no_pmtu_disc", "1")?;
            limit_window(ends.far, 65_536)?;
            // A router before the gateway's interface is to make them.
            let (router, hop) = match way {
                Way::FromLan => (&net.gateway, format!("dev {WAN}")),
                Way::FromWan => {
                    let router = router(net)?;
                    let [to, via] = [ends.far, router].map(|host| host.address(Family::V4));
                    ip(&net.server, &format!("route add {to} via {via}"))?;
                    let gateway = net.gateway.address(Family::V4);
                    (router, format!("via {gateway} dev {NIC}"))
                }
            };
            let to = ends.far.address(Family::V4);
            carry_through(&ends.connect()?, SIZE, || {
                ip(router, &format!("route add {to} {hop} mtu lock 1000"))
            })
        })
    })?;
    assert_eq!(seen, [WHOLE; 2]);
    Ok(())
}

//! Connections on which nothing is said.

use std::io::ErrorKind;
use std::net::TcpStream;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use longhaul::lab::host::{Connection, Family};
use socket2::{SockRef, TcpKeepalive};

use super::compare::{CABLES, Fate, Net, Rules, Setup, TCP, each, expect_bypassed};
use super::puppets::{ACK, BRIDGED, Puppets, Script};
use super::sockets::{Outcome, abort, carry, chat, read_out};

const SIZE: usize = 200_000;
/// Longer than a flow must be silent before it may make way for another.
const LONG_SILENCE: Duration = Duration::from_secs(32);

#[test]
fn keepalives_keep_a_live_peer_and_find_a_dead_one() -> Result<()> {
    let expected = Outcome::failed(0, ErrorKind::TimedOut);
    CABLES.both_ways(Fate::Spliced(1), expected, |_, ends| {
        let connection = ends.connect()?;
        chat(&connection)?;
        let probes = Rules::add(ends.far, "input", &format!("{TCP} counter name hits"))?;
        keep_alive(&connection.opener)?;
        probes.await_hits(5)?;
        chat(&connection)?;
        Rules::dropping(ends.far, "output", TCP)?;
        read_out(&connection.opener)
    })
}

#[test]
fn a_keepalive_finds_a_peer_that_has_forgotten() -> Result<()> {
    let expected = Outcome::failed(0, ErrorKind::ConnectionReset);
    CABLES.both_ways(Fate::Ended(1, "reset"), expected, |_, ends| {
        let connection = ends.connect()?;
        chat(&connection)?;
        let Connection { opener, acceptor } = connection;
        let first_reset = "tcp flags & rst == rst numgen inc mod 1000000 0";
        Rules::dropping(ends.far, "output", first_reset)?;
        abort(acceptor)?;
        keep_alive(&opener)?;
        read_out(&opener)
    })
}

#[test]
fn a_keepalives_garbage_byte_never_takes_the_place_of_an_owed_one() -> Result<()> {
    let seen = BRIDGED.compare(Fate::Spliced(1), |net| {
        let (mut hosts, script) = (Puppets::new(net)?, Script::PLAIN);
        hosts.open(&script)?;
        // A short first request is acknowledged early only if the server has been heard since.
        hosts.wan.send(&script.segment(ACK, 1, 1))?;
        hosts.lan.send(&script.segment(ACK, 1, 1).carrying(b"x"))?;
        let mut seen = hosts.wan.next_data()?.payload;
        // Only with the gateway is the byte acknowledged by now, which lets its sender probe.
        net.on_gateway(|_| {
            hosts.lan.await_ack(2)?;
            hosts.lan.send(&script.segment(ACK, 1, 1).carrying(b"?"))?;
            hosts.lan.await_ack(2)?;
            seen = hosts.wan.next_data()?.payload;
            Ok(())
        })?;
        hosts.wan.send(&script.segment(ACK, 1, 2).carrying(b"y"))?;
        hosts.lan.next_data()?;
        // With nothing owed it goes all the way.
        hosts.lan.send(&script.segment(ACK, 1, 2).carrying(b"!"))?;
        while hosts.wan.next_data()?.payload != b"!" {}
        Ok(seen)
    })?;
    assert_eq!(seen, b"x");
    Ok(())
}

pub fn an_idle_connection_stays_spliced() -> Result<()> {
    CABLES.both_ways(Fate::Spliced(1), Outcome::closed(SIZE), |_, ends| {
        let connection = ends.connect()?;
        chat(&connection)?;
        let talk = Rules::add(ends.far, "input", &format!("{TCP} counter name hits"))?;
        sleep(2 * LONG_SILENCE);
        ensure!(talk.hits()? <= 2, "packets came while it was idle");
        carry(&connection, SIZE)
    })
}

pub fn an_idle_connection_outlives_its_eviction() -> Result<()> {
    let settings = "[limits]\nmax_flows = 1";
    let seen = Setup { settings, ..CABLES }.compare(Fate::Ended(2, "evicted"), crowd_out)?;
    assert_eq!(seen, [Outcome::closed(SIZE); 2]);
    Ok(())
}

pub fn a_flow_with_added_sack_or_ecn_is_not_evicted() -> Result<()> {
    let added = [
        "[default]\nsack = true\n[limits]\nmax_flows = 1",
        "[default]\necn = true\n[limits]\nmax_flows = 1",
    ];
    let seen = each(added, |settings| {
        Setup { settings, ..CABLES }.compare(Fate::Spliced(1), |net| {
            net.client.namespace.set("ipv4/tcp_sack", "0")?;
            let seen = crowd_out(net)?;
            net.on_gateway(|site| expect_bypassed(site, "max_flows"))?;
            Ok(seen)
        })
    })?;
    assert_eq!(seen, [[Outcome::closed(SIZE); 2]; 2]);
    Ok(())
}

/// A second connection comes while the first is idle, and then both are used.
fn crowd_out(net: &Net) -> Result<[Outcome; 2]> {
    let old = net.client.connect_to(&net.server, Family::V4)?;
    chat(&old)?;
    sleep(LONG_SILENCE);
    let new = net.client.connect_to(&net.server, Family::V4)?;
    Ok([carry(&new, SIZE)?, carry(&old, SIZE)?])
}

fn keep_alive(socket: &TcpStream) -> Result<()> {
    let second = Duration::from_secs(1);
    let probing = TcpKeepalive::new().with_time(second).with_interval(second);
    Ok(SockRef::from(socket).set_tcp_keepalive(&probing.with_retries(3))?)
}

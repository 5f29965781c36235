//! Opening a connection.

use std::io::{ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Result, ensure};
use longhaul::lab::host::Connection;
use longhaul::lab::{PATIENCE, wait_until};
use socket2::{Domain, Protocol, Socket, Type};

use super::compare::{CABLES, Ends, Fate, Rules, each};
use super::puppets::{ACK, BRIDGED, Puppets, SYN, Script};
use super::sockets::{Outcome, abort, carry, chat, pattern, read_out, say, socket};

const SIZE: usize = 100_000;

#[test]
fn refused_unreachable_and_silent_stay_so() -> Result<()> {
    let expected = [
        ErrorKind::ConnectionRefused,
        ErrorKind::HostUnreachable,
        ErrorKind::NetworkUnreachable,
        ErrorKind::TimedOut,
    ];
    CABLES.both_ways(Fate::Bypassed("no_handshake"), expected, |_, ends| {
        ends.near.namespace.set("ipv4/tcp_syn_retries", "1")?;
        let rules = "tcp dport 2 reject with icmpx host-unreachable
                     tcp dport 3 reject with icmpx no-route
                     tcp dport 4 drop";
        Rules::add(ends.far, "input", rules)?;
        each([1, 2, 3, 4], |port| {
            let target = SocketAddr::new(ends.far.address(ends.family), port);
            let error = ends.near.connect(target).expect_err("nobody listens");
            Ok(error.downcast::<std::io::Error>()?.kind())
        })
    })
}

#[test]
fn either_host_may_speak_first_whichever_step_of_the_handshake_is_lost() -> Result<()> {
    const FIRST: &str = "numgen inc mod 1000000 0";
    let case = |(flags, server_first): (&str, bool), ends: Ends<'_>| {
        let host = if flags == "syn|ack" {
            ends.near
        } else {
            ends.far
        };
        let what = format!("tcp flags & (syn|ack) == {flags} {FIRST}");
        let loss = Rules::dropping(host, "input", &what)?;
        let listener = ends.far.listen(ends.family)?;
        let mut opener = ends.near.connect(listener.local_addr()?)?;
        if !server_first {
            opener.write_all(&pattern(SIZE))?;
        }
        let (acceptor, _) = listener.accept()?;
        say(&acceptor, &opener)?;
        if server_first {
            opener.write_all(&pattern(SIZE))?;
        }
        drop(opener);
        ensure!(loss.hits()? == 1, "nothing was lost");
        read_out(&acceptor)
    };
    let losses = [
        ("syn", true),
        ("syn|ack", true),
        ("ack", true),
        ("ack", false),
    ];
    each(losses, |loss| {
        let whole = Outcome::closed(SIZE);
        CABLES.both_ways(Fate::Spliced(1), whole, |_, ends| case(loss, ends))
    })
    .map(drop)
}

#[test]
fn late_copies_of_the_handshake_lose_no_data() -> Result<()> {
    let seen = BRIDGED.compare(Fate::Spliced(1), |net| {
        let (mut hosts, script) = (Puppets::new(net)?, Script::PLAIN);
        hosts.open(&script)?;
        hosts.lan.send(&script.segment(SYN, 0, 0))?;
        hosts.lan.send(&script.segment(ACK, 1, 1).carrying(b"x"))?;
        let mut seen = hosts.wan.next_data()?.payload;
        // As from a server that the last ACK did not reach, and that has dropped the byte.
        hosts.wan.send(&script.segment(SYN | ACK, 0, 1))?;
        net.on_gateway(|_| {
            seen = hosts.wan.next_data()?.payload;
            Ok(())
        })?;
        Ok(seen)
    })?;
    assert_eq!(seen, b"x");
    Ok(())
}

#[test]
fn the_same_ports_serve_again_at_once() -> Result<()> {
    const ROUNDS: u64 = 40;
    CABLES.both_ways(Fate::Spliced(ROUNDS), (), |_, ends| {
        let listener = ends.far.listen(ends.family)?;
        let target = listener.local_addr()?;
        for round in 0..ROUNDS {
            let opener = connect_from_one_port(ends, target)?;
            let (acceptor, _) = listener.accept()?;
            let connection = Connection { opener, acceptor };
            chat(&connection)?;
            let Connection { opener, acceptor } = connection;
            // After a close the next SYN meets the server's TIME-WAIT.
            let expected = if round % 2 == 0 {
                drop(acceptor);
                Outcome::closed(0)
            } else {
                abort(acceptor)?;
                Outcome::failed(0, ErrorKind::ConnectionReset)
            };
            let seen = read_out(&opener)?;
            ensure!(seen == expected, "round {round} ended as {seen:?}");
        }
        Ok(())
    })
}

fn connect_from_one_port(ends: Ends<'_>, target: SocketAddr) -> Result<TcpStream> {
    let opener = socket(ends.near, target, Protocol::TCP)?;
    let own = SocketAddr::new(ends.near.address(ends.family), 5000);
    wait_until("the port is free", || Ok(opener.bind(&own.into()).is_ok()))?;
    opener.connect_timeout(&target.into(), PATIENCE)?;
    Ok(opener.into())
}

/// Waits for the gateway to forget them, so it runs among the slow cases.
pub fn thousands_of_failed_handshakes_leave_nothing_behind() -> Result<()> {
    const EACH: u16 = 1500;
    CABLES.both_ways(Fate::Spliced(1), Outcome::closed(SIZE), |net, ends| {
        Rules::add(ends.far, "input", "tcp dport 2 drop")?;
        let listener = ends.far.listen(ends.family)?;
        let open = listener.local_addr()?.port();
        // The SYN-ACK meets a reset, as if the opener had given up.
        let give_up = format!("tcp sport {open} tcp flags & syn == syn reject with tcp reset");
        Rules::add(ends.near, "input", &give_up)?;
        ends.near.namespace.run(|| {
            for (own, port) in (10_000..).zip([1, 2, open].repeat(EACH.into())) {
                let target = SocketAddr::new(ends.far.address(ends.family), port);
                let domain = Domain::for_address(target);
                let socket = Socket::new(domain, Type::STREAM, None)?;
                socket.bind(&SocketAddr::new(ends.near.address(ends.family), own).into())?;
                socket.set_nonblocking(true)?;
                let _in_progress = socket.connect(&target.into());
            }
            anyhow::Ok(())
        })?;
        let outcome = carry(&ends.connect()?, SIZE)?;
        net.on_gateway(|site| {
            let held = ["pending_handshakes", "flows_active", "buffer_bytes"];
            for gauge in held.map(|name| format!("longhaul_{name}")) {
                wait_until(&format!("{gauge} is 0"), || {
                    Ok(site.metric(&gauge, &[])? == 0)
                })?;
            }
            let labels = [("reason", "no_handshake")];
            let failed = site.metric("longhaul_flows_bypassed_total", &labels)?;
            ensure!(failed >= 2 * u64::from(EACH), "only {failed} were counted");
            Ok(())
        })?;
        Ok(outcome)
    })
}

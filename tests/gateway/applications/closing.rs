//! Closing and resetting a connection.

use std::io::{ErrorKind, Write};
use std::net::Shutdown;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use longhaul::lab::host::Connection;
use longhaul::lab::path::Path;
use longhaul::lab::wait_until;

use super::compare::{CABLES, EMULATED, Fate, Medium, Rules, Setup};
use super::sockets::{
    Outcome, abort, acknowledged, await_acknowledgement, carry, chat, limit_window, pattern,
    read_out,
};
use crate::support::SHORT_PATH;

const SIZE: usize = 60_000;
/// The gateway owes data for long enough that the sender can act meanwhile.
const FAR: Setup = Setup::on(Medium::Emulated(|| Path {
    rtt: smoltcp::time::Duration::from_millis(300),
    ..SHORT_PATH
}));

#[test]
fn data_in_flight_outlives_its_socket() -> Result<()> {
    let whole = Outcome::closed(SIZE);
    FAR.both_ways(Fate::Ended(1, "closed"), whole, |_, ends| {
        let Connection { opener, acceptor } = ends.connect()?;
        (&opener).write_all(&pattern(SIZE))?;
        drop(opener);
        read_out(&acceptor)
    })
}

#[test]
fn a_reset_comes_after_all_that_was_acknowledged() -> Result<()> {
    let expected = Outcome::failed(SIZE, ErrorKind::ConnectionReset);
    FAR.both_ways(Fate::Ended(1, "reset"), expected, |_, ends| {
        let Connection { opener, acceptor } = ends.connect()?;
        (&opener).write_all(&pattern(SIZE))?;
        await_acknowledgement(ends.near, &opener)?;
        abort(opener)?;
        read_out(&acceptor)
    })
}

#[test]
fn a_writer_learns_that_its_reader_has_gone() -> Result<()> {
    EMULATED.both_ways(Fate::Ended(1, "reset"), true, |_, ends| {
        let Connection { opener, acceptor } = ends.connect()?;
        drop(acceptor);
        read_out(&opener)?;
        let mut error = None;
        wait_until("a write fails", || {
            error = (&opener).write(&[0; 1000]).err();
            Ok(error.is_some())
        })?;
        Ok(error.is_some_and(|error| error.kind() == ErrorKind::BrokenPipe))
    })
}

#[test]
fn a_reader_that_quits_resets_a_blocked_writer() -> Result<()> {
    let reset = ErrorKind::ConnectionReset;
    CABLES.both_ways(Fate::Ended(1, "reset"), reset, |_, ends| {
        limit_window(ends.far, 16_384)?;
        let shut = Rules::add(ends.far, "output", "tcp window 0 counter name hits")?;
        let Connection { opener, acceptor } = ends.connect()?;
        opener.set_nonblocking(true)?;
        while (&opener).write(&[0; 100_000]).is_ok() {}
        opener.set_nonblocking(false)?;
        shut.await_hits(1)?;
        drop(acceptor);
        Ok(read_out(&opener)?.error.unwrap_or(ErrorKind::Other))
    })
}

#[test]
fn both_may_close_at_once_and_lose_their_fins() -> Result<()> {
    let expected = [Outcome::closed(0); 2];
    EMULATED.both_ways(Fate::Ended(1, "closed"), expected, |_, ends| {
        for host in [ends.near, ends.far] {
            let first_fin = "tcp flags & fin == fin numgen inc mod 1000000 0";
            Rules::dropping(host, "input", first_fin)?;
        }
        let connection = ends.connect()?;
        chat(&connection)?;
        let Connection { opener, acceptor } = connection;
        opener.shutdown(Shutdown::Write)?;
        acceptor.shutdown(Shutdown::Write)?;
        Ok([read_out(&opener)?, read_out(&acceptor)?])
    })
}

/// Later than the minute after which hosts and firewalls forget a connection that is closing.
pub fn a_half_close_is_answered_much_later() -> Result<()> {
    let expected = [Outcome::closed(SIZE); 2];
    CABLES.both_ways(Fate::Ended(1, "closed"), expected, |_, ends| {
        let connection = ends.connect()?;
        let request = carry(&connection, SIZE)?;
        sleep(Duration::from_secs(65));
        let back = Connection {
            opener: connection.acceptor,
            acceptor: connection.opener,
        };
        Ok([request, carry(&back, SIZE)?])
    })
}

/// The sender's host has forgotten the connection long before the reader gets to its bytes.
pub fn a_slow_reader_gets_all_from_a_sender_that_is_gone() -> Result<()> {
    const SIZE: usize = 24_000;
    CABLES.both_ways(Fate::Spliced(1), Outcome::closed(SIZE), |_, ends| {
        ends.near.namespace.set("ipv4/tcp_fin_timeout", "1")?;
        ends.near
            .namespace
            .set("ipv4/tcp_wmem", "4096 262144 262144")?;
        limit_window(ends.far, 8192)?;
        let Connection { opener, acceptor } = ends.connect()?;
        (&opener).write_all(&pattern(SIZE))?;
        drop(opener);
        sleep(Duration::from_secs(20));
        read_out(&acceptor)
    })
}

pub fn a_reset_waits_for_a_slow_reader() -> Result<()> {
    let expected = (true, Some(ErrorKind::ConnectionReset));
    CABLES.both_ways(Fate::Ended(1, "reset"), expected, |_, ends| {
        limit_window(ends.far, 8192)?;
        let Connection { opener, acceptor } = ends.connect()?;
        opener.set_nonblocking(true)?;
        let _as_much_as_fits = (&opener).write(&pattern(SIZE))?;
        sleep(Duration::from_secs(2));
        let promised = acknowledged(ends.near, &opener)?;
        abort(opener)?;
        sleep(Duration::from_secs(20));
        let outcome = read_out(&acceptor)?;
        Ok((outcome.bytes >= promised, outcome.error))
    })
}

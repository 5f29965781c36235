//! What the cases' applications do with their sockets.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use longhaul::lab::host::{Connection, Host};
use longhaul::lab::{PATIENCE, wait_until};
use longhaul::units::Size;
use socket2::{Domain, Protocol, SockRef, Socket, Type};

use super::compare::number_after;
use crate::support::run;

/// Outlasts the backoff that an outage leaves behind.
const LONG_PATIENCE: Duration = Duration::from_secs(100);

/// What a reader got, all of it correct, and how the stream ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Outcome {
    pub bytes: usize,
    pub error: Option<ErrorKind>,
}

impl Outcome {
    pub const fn closed(bytes: usize) -> Self {
        Self { bytes, error: None }
    }

    pub const fn failed(bytes: usize, error: ErrorKind) -> Self {
        let error = Some(error);
        Self { bytes, error }
    }
}

pub fn pattern(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length.next_multiple_of(8)];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes.truncate(length);
    bytes
}

/// A few bytes each way.
pub fn chat(ends: &Connection) -> Result<()> {
    say(&ends.opener, &ends.acceptor)?;
    say(&ends.acceptor, &ends.opener)
}

/// So many bytes one way and then the other. The connection stays open.
pub fn converse(ends: &Connection, size: Size) -> Result<()> {
    let sent = pattern(size.bytes() as usize);
    for (mut from, mut to) in [
        (&ends.opener, &ends.acceptor),
        (&ends.acceptor, &ends.opener),
    ] {
        let (sent, mut got) = (&sent, vec![0; sent.len()]);
        thread::scope(|scope| {
            scope.spawn(move || from.write_all(sent));
            to.read_exact(&mut got)
        })?;
        ensure!(got == *sent, "some bytes were changed");
    }
    Ok(())
}

pub fn say(mut speaker: &TcpStream, mut listener: &TcpStream) -> Result<()> {
    speaker.write_all(b"hello")?;
    let mut heard = [0; 5];
    listener.read_exact(&mut heard).context("nothing came")?;
    ensure!(&heard == b"hello", "the greeting became {heard:?}");
    Ok(())
}

/// The opener sends `length` bytes and closes its direction.
pub fn carry(ends: &Connection, length: usize) -> Result<Outcome> {
    carry_through(ends, length, || Ok(()))
}

/// `event` happens when an eighth has been read, and the reader waits for it to end.
pub fn carry_through(
    ends: &Connection,
    length: usize,
    event: impl FnOnce() -> Result<()>,
) -> Result<Outcome> {
    let (mut from, mut to) = (&ends.opener, &ends.acceptor);
    from.set_write_timeout(Some(2 * LONG_PATIENCE))?;
    to.set_read_timeout(Some(LONG_PATIENCE))?;
    thread::scope(|scope| {
        scope.spawn(move || {
            from.write_all(&pattern(length))?;
            from.shutdown(Shutdown::Write)
        });
        let mut first = vec![0; length / 8];
        let began = to
            .read_exact(&mut first)
            .context("the transfer never began");
        let read = began.and_then(|()| event());
        let read = read.and_then(|()| read_out(first.chain(to)));
        if !matches!(read, Ok(Outcome { error: None, .. })) {
            // Frees the writer.
            let _ = from.shutdown(Shutdown::Both);
        }
        read
    })
}

/// Reads a [`pattern`] to its end.
pub fn read_out(mut from: impl Read) -> Result<Outcome> {
    let mut got = Vec::new();
    let error = from.read_to_end(&mut got).err().map(|error| error.kind());
    let bytes = got.len();
    ensure!(got == pattern(bytes), "some of {bytes} bytes were changed");
    Ok(Outcome { bytes, error })
}

pub fn abort(socket: TcpStream) -> io::Result<()> {
    SockRef::from(&socket).set_linger(Some(Duration::ZERO))
}

/// A socket that is neither bound nor connected yet.
pub fn socket(host: &Host, peer: SocketAddr, protocol: Protocol) -> Result<Socket> {
    let open = || Socket::new(Domain::for_address(peer), Type::STREAM, Some(protocol));
    let socket = host.namespace.run(open)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    Ok(socket)
}

/// Keeps a host's windows small, so that a sender soon has to wait for its reader.
pub fn limit_window(host: &Host, bytes: usize) -> Result<()> {
    let sizes = format!("4096 {bytes} {bytes}");
    host.namespace.set("ipv4/tcp_rmem", &sizes)
}

/// Waits until the host believes that all it wrote to `socket` has arrived.
pub fn await_acknowledgement(host: &Host, socket: &TcpStream) -> Result<()> {
    wait_until("all is acknowledged", || {
        // The state, the receive queue and the send queue.
        Ok(describe(host, socket)?.split_whitespace().nth(2) == Some("0"))
    })
}

/// The bytes that the host believes to have arrived.
pub fn acknowledged(host: &Host, socket: &TcpStream) -> Result<usize> {
    // An opener counts its SYN.
    Ok(number_after(&describe(host, socket)?, "bytes_acked:")? as usize - 1)
}

/// The size of the full segments that have come to `socket`.
pub fn segment_size(host: &Host, socket: &TcpStream) -> Result<u64> {
    number_after(&describe(host, socket)?, "rcvmss:")
}

fn describe(host: &Host, socket: &TcpStream) -> Result<String> {
    let line = format!("ss -Htni sport = :{}", socket.local_addr()?.port());
    run(&host.namespace, &line, "")
}

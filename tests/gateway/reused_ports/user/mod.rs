//! A user whose transfer stalls, and who starts another from the same port.
//!
//! The source opens both connections, and chooses the second ISN so that the new receiver comes to
//! rest where the old one stood. The other direction moves on by Linux's ISN clock.

mod sequence;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use longhaul::lab::host::{Connection, Family, Host};
use socket2::{Domain, SockRef, Socket, Type};

/// After so long, frames are sure to go around a frozen gateway.
pub const CAPTURE_LAPSE: Duration = Duration::from_millis(3100);

/// A stream fits its source's buffer, and overflows its receiver's.
const LENGTH: usize = 60_000;
const SEND_BUFFER: usize = 128 << 10;
const RECEIVE_BUFFER: usize = 8 << 10;
/// What the second connection carries before it rests.
const HEAD: usize = 2000;
/// A transfer has stalled when nothing has arrived for so long.
const STILLNESS: Duration = Duration::from_millis(200);
/// Lets the old connection's resets go ahead of the new one's SYN, even if the path reorders.
const QUIET_TIME: Duration = Duration::from_millis(40);
/// The bytes that a resting receiver sends, one by one, so that the gateway hears both hosts.
const REPLIES: usize = 5;

pub struct Stalled {
    source: Host,
    listener: TcpListener,
    ends: Connection,
    isn: u32,
    name: u64,
    longest_stall: Duration,
}

/// The second connection, at rest.
pub struct Successor {
    ends: Connection,
    name: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Whole,
    /// At least so many bytes were not those that the peer had sent.
    Foreign(usize),
    /// A stream ended cleanly before it was whole.
    EarlyEof,
    Lost(ErrorKind),
}

/// The streams of one user.
#[derive(Clone, Copy)]
enum Stream {
    Old,
    New,
    Reply,
}

impl Stalled {
    /// Returns once the receiver, which never reads, takes no more. `name` chooses ISN and bytes.
    pub fn open(
        source: &Host,
        receiver: &Host,
        family: Family,
        name: u64,
        longest_stall: Duration,
    ) -> Result<Self> {
        let listener = receiver.listen(family)?;
        SockRef::from(&listener).set_recv_buffer_size(RECEIVE_BUFFER)?;
        let isn = fastrand::Rng::with_seed(name).u32(1..);
        let address = SocketAddr::new(source.address(family), 0);
        let ends = connect(source, address, isn, &listener, longest_stall)?;
        (&ends.opener).write_all(&Stream::Old.bytes(name, 0..LENGTH))?;
        let stalled = Self {
            source: source.clone(),
            listener,
            ends,
            isn,
            name,
            longest_stall,
        };
        let mut before = 0;
        while std::mem::replace(&mut before, stalled.received()?) != before {
            thread::sleep(STILLNESS);
        }
        Ok(stalled)
    }

    /// The bytes that the source has had acknowledged, and the receiver lacks.
    pub fn held(&self) -> Result<usize> {
        let acked = LENGTH - sequence::unacknowledged(&self.ends.opener)?;
        Ok(acked.saturating_sub(self.received()?))
    }

    /// Aborts both ends and connects again. The new receiver rests `depth` bytes into the held ones.
    /// No step waits for longer than `patience`.
    pub fn replace(self, depth: usize, patience: Duration) -> Result<Successor> {
        let address = self.ends.opener.local_addr()?;
        let target = self.isn.wrapping_add((self.received()? + depth) as u32);
        for end in [self.ends.opener, self.ends.acceptor] {
            SockRef::from(&end).set_linger(Some(Duration::ZERO))?;
        }
        thread::sleep(QUIET_TIME);
        let isn = target.wrapping_sub(HEAD as u32);
        let ends = connect(&self.source, address, isn, &self.listener, patience)?;
        (&ends.opener).write_all(&Stream::New.bytes(self.name, 0..HEAD))?;
        let began = Instant::now();
        while ends.acceptor.peek(&mut [0; HEAD])? < HEAD {
            ensure!(began.elapsed() < patience, "the first bytes did not arrive");
            thread::sleep(Duration::from_millis(2));
        }
        for end in [&ends.opener, &ends.acceptor] {
            end.set_read_timeout(Some(self.longest_stall))?;
        }
        let name = self.name;
        Ok(Successor { ends, name })
    }

    /// Waits for the first byte.
    fn received(&self) -> io::Result<usize> {
        self.ends.acceptor.peek(&mut vec![0; LENGTH])
    }
}

impl Successor {
    /// Rests, sends the remainder, closes, and checks every byte of both directions.
    pub fn finish(self, rest: Duration) -> Outcome {
        let written = self.write(rest);
        let forth = check(
            &self.ends.acceptor,
            &Stream::New.bytes(self.name, 0..LENGTH),
        );
        if forth != Outcome::Whole {
            return forth;
        }
        match written {
            Ok(()) => check(
                &self.ends.opener,
                &Stream::Reply.bytes(self.name, 0..REPLIES),
            ),
            Err(error) => Outcome::Lost(error.kind()),
        }
    }

    fn write(&self, rest: Duration) -> io::Result<()> {
        let (mut source, mut receiver) = (&self.ends.opener, &self.ends.acceptor);
        for byte in Stream::Reply.bytes(self.name, 0..REPLIES) {
            receiver.write_all(&[byte])?;
            thread::sleep(rest / REPLIES as u32);
        }
        source.write_all(&Stream::New.bytes(self.name, HEAD..LENGTH))?;
        source.shutdown(Shutdown::Write)?;
        receiver.shutdown(Shutdown::Write)
    }
}

impl Stream {
    /// Each byte depends on the user, the stream and the position.
    fn bytes(self, name: u64, positions: Range<usize>) -> Vec<u8> {
        let mut bytes = vec![0; LENGTH];
        fastrand::Rng::with_seed(name << 2 | self as u64).fill(&mut bytes);
        bytes[positions].to_vec()
    }
}

fn connect(
    source: &Host,
    address: SocketAddr,
    isn: u32,
    listener: &TcpListener,
    patience: Duration,
) -> Result<Connection> {
    let open = || Socket::new(Domain::for_address(address), Type::STREAM, None);
    let socket = source.namespace.run(open)?;
    sequence::choose_isn(&socket, isn)?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    socket.set_write_timeout(Some(patience))?;
    // A child that another thread has forked keeps a closed socket bound until it execs.
    let began = Instant::now();
    while let Err(error) = socket.bind(&address.into()) {
        if error.kind() != ErrorKind::AddrInUse || began.elapsed() >= patience {
            return Err(error.into());
        }
        thread::sleep(Duration::from_millis(2));
    }
    socket.connect_timeout(&listener.local_addr()?.into(), patience)?;
    SockRef::from(listener).set_read_timeout(Some(patience))?;
    let (acceptor, _) = listener.accept()?;
    acceptor.set_read_timeout(Some(patience))?;
    let opener = socket.into();
    Ok(Connection { opener, acceptor })
}

/// Stops at the first read with wrong bytes, after which the connection often hangs.
fn check(mut end: &TcpStream, mut expected: &[u8]) -> Outcome {
    let mut buffer = vec![0; LENGTH];
    loop {
        let got = match end.read(&mut buffer) {
            Ok(0) if expected.is_empty() => return Outcome::Whole,
            Ok(0) => return Outcome::EarlyEof,
            Ok(length) => &buffer[..length],
            Err(error) => return Outcome::Lost(error.kind()),
        };
        let right = got.iter().zip(expected).filter(|(a, b)| a == b).count();
        if right < got.len() {
            return Outcome::Foreign(got.len() - right);
        }
        expected = &expected[right..];
    }
}

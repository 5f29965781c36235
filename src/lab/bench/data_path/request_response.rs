//! Loads of small messages. One thread plays both hosts, so that little but the proxy is waited for.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use smart_default::SmartDefault;
use socket2::{Domain, Socket, Type};

use super::load::Progress;
use crate::lab::PATIENCE;
use crate::lab::host::{Connection, Family, Host};
use crate::lab::traffic::{Pattern, unless_timed_out};

const MESSAGE: usize = 1024;
/// The messages that are under way together, where there is more than one.
const BURST: usize = 32;
/// Bounds the memory of a very long sample.
const MOST_TIMINGS: usize = 10_000_000;
/// A datagram that takes longer counts as lost.
const DATAGRAM_WAIT: Duration = Duration::from_millis(100);

/// A way from the client to one listener on the server. One thread uses it at a time, so the
/// connection that it accepts is the one that it opened.
#[derive(Debug)]
pub struct Lane {
    listener: TcpListener,
    /// Where the client connects: the listener itself, or a proxy for it.
    pub entrance: SocketAddr,
}

impl Lane {
    pub fn to(server: &Host) -> Result<Self> {
        let listener = server.listen(Family::V4)?;
        let entrance = listener.local_addr()?;
        Ok(Self { listener, entrance })
    }

    /// The calling thread must be in the client's namespace.
    pub fn open(&self) -> Result<Connection> {
        self.open_with(|_| Ok(()))
    }

    pub fn open_with(&self, prepare: impl FnOnce(&Socket) -> Result<()>) -> Result<Connection> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)
            .context("cannot open a socket: raise ulimit -n, or lower --idle-flows")?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        prepare(&socket)?;
        let connected = socket.connect(&self.entrance.into());
        connected.with_context(|| format!("cannot connect to {}", self.entrance))?;
        let (acceptor, _) = self.listener.accept().context("cannot accept")?;
        let opener = socket.into();
        Ok(Connection { opener, acceptor })
    }
}

/// Messages that all differ from the one before.
#[derive(Debug, SmartDefault)]
pub struct Talk {
    #[default(Pattern::new(0))]
    pattern: Pattern,
    position: u64,
}

impl Talk {
    /// A request on each of `connections`, then a reply on each.
    pub fn round(&mut self, connections: &[Connection]) -> Result<()> {
        let ends = || connections.iter();
        self.pass(ends().map(|ends| (&ends.opener, &ends.acceptor)))?;
        self.pass(ends().map(|ends| (&ends.acceptor, &ends.opener)))
    }

    fn pass<'a>(
        &mut self,
        pairs: impl Iterator<Item = (&'a TcpStream, &'a TcpStream)> + Clone,
    ) -> Result<()> {
        for ((mut from, _), position) in pairs.clone().zip(self.position..) {
            from.write_all(self.pattern.at(position, MESSAGE))?;
        }
        let mut message = [0; MESSAGE];
        for (_, mut to) in pairs {
            let read = to.read_exact(&mut message);
            read.context("a message did not arrive")?;
            self.pattern.check(self.position, &message)?;
            self.position += 1;
        }
        Ok(())
    }
}

/// Counts connections that both hosts have seen closed.
pub fn short_connections(lane: &Lane, progress: &Progress) -> Result<()> {
    let mut talk = Talk::default();
    while progress.goes_on() {
        let connection = [lane.open()?];
        talk.round(&connection)?;
        let [Connection { opener, acceptor }] = connection;
        opener.shutdown(Shutdown::Write)?;
        for mut end in [acceptor, opener] {
            let surplus = end.read(&mut [0]).context("a close did not arrive")?;
            ensure!(surplus == 0, "a connection carried more than was sent");
        }
        progress.add(1);
    }
    Ok(())
}

/// Counts replies, with as many under way however many `connections` take turns.
pub fn requests(
    connections: &[Connection],
    timings: &mut Vec<Duration>,
    progress: &Progress,
) -> Result<()> {
    let mut talk = Talk::default();
    let bursts = connections.chunks(BURST).cycle();
    for burst in bursts.take_while(|_| progress.goes_on()) {
        let began = Instant::now();
        talk.round(burst)?;
        if progress.is_warm() && timings.len() < MOST_TIMINGS {
            timings.push(began.elapsed());
        }
        progress.add(burst.len());
    }
    Ok(())
}

/// Counts datagrams that reach `server`. The calling thread must be in the client's namespace.
pub fn datagrams(server: &Host, progress: &Progress) -> Result<()> {
    let to = server.bind_udp()?;
    to.set_read_timeout(Some(DATAGRAM_WAIT))?;
    let from = UdpSocket::bind("0.0.0.0:0")?;
    from.connect(to.local_addr()?)?;
    let (pattern, mut buffer) = (Pattern::new(0), [0; MESSAGE + 1]);
    let message = pattern.at(0, MESSAGE);
    while progress.goes_on() {
        (0..BURST).try_for_each(|_| from.send(message).map(drop))?;
        for _ in 0..BURST {
            let Some(length) = unless_timed_out(to.recv(&mut buffer))? else {
                break;
            };
            ensure!(buffer[..length] == *message, "a datagram was changed");
            progress.add(1);
        }
    }
    Ok(())
}

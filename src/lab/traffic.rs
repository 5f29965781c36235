//! Transfers between kernel sockets, in which the receiver checks every byte.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use socket2::SockRef;

use super::PATIENCE;
use crate::units::Size;

/// The most that one system call moves.
pub(super) const CHUNK: usize = 128 * 1024;
/// How long a blocked thread takes to notice that it should stop.
const TICK: Duration = Duration::from_millis(50);

/// When a transfer stops.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Load {
    /// After this much, when the sender closes its direction. It fails if it stalls for
    /// [`PATIENCE`], or for the read timeout of the receiving socket if that is longer.
    Bytes(Size),
    /// After this long, when the connection is reset. What is still under way does not count.
    Time(Duration),
}

/// The position of the first byte that differs from what was sent.
#[derive(Debug, thiserror::Error)]
#[error("byte {0} of the stream is not the one that was sent")]
pub struct WrongByte(u64);

/// One direction of a connection, kept busy in the background. Dropping it stops it.
#[derive(Debug)]
pub struct Transfer {
    job: StopOnDrop,
    pub receiver: JoinHandle<Result<Size>>,
    sender: JoinHandle<Result<()>>,
}

impl Transfer {
    /// `from` and `to` are the two ends of one connection. The seed chooses the bytes.
    pub fn start(from: &TcpStream, to: &TcpStream, load: Load, seed: u64) -> Result<Self> {
        let (from, to) = (from.try_clone()?, to.try_clone()?);
        if let Load::Time(_) = load {
            SockRef::from(&from).set_linger(Some(Duration::ZERO))?;
        }
        let job = Arc::new(Job {
            load,
            patience: to.read_timeout()?.unwrap_or_default().max(PATIENCE),
            pattern: Pattern::new(seed),
            began: Instant::now(),
            received: AtomicU64::new(0),
            stopped: AtomicBool::new(false),
        });
        let (receiving, sending) = (StopOnDrop(Arc::clone(&job)), Arc::clone(&job));
        Ok(Self {
            job: StopOnDrop(job),
            receiver: thread::spawn(move || receiving.0.receive(to)),
            sender: thread::spawn(move || sending.send(from).context("the sender failed")),
        })
    }

    /// What has arrived, and been checked, so far.
    pub fn progress(&self) -> Size {
        Size::from_bytes(self.job.0.received.load(Relaxed))
    }

    /// Waits for the end. Any wrong, missing or surplus byte is an error.
    pub fn finish(self) -> Result<Size> {
        let (Ok(delivery), Ok(sent)) = (self.receiver.join(), self.sender.join()) else {
            bail!("a traffic thread panicked");
        };
        match (delivery, sent) {
            (Ok(delivery), _) if matches!(self.job.0.load, Load::Time(_)) => Ok(delivery),
            (delivery, Ok(())) => delivery,
            (Ok(_), Err(error)) => Err(error),
            (Err(wrong), Err(_)) if wrong.is::<WrongByte>() => Err(wrong),
            (Err(received), Err(sent)) => bail!("{received:#}; {sent:#}"),
        }
    }
}

/// The sender stops when either the receiver or the transfer's owner has had enough.
#[derive(Debug)]
struct StopOnDrop(Arc<Job>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stopped.store(true, Relaxed);
    }
}

/// What the sender and the receiver share.
#[derive(Debug)]
struct Job {
    load: Load,
    patience: Duration,
    pattern: Pattern,
    began: Instant,
    received: AtomicU64,
    stopped: AtomicBool,
}

impl Job {
    fn send(&self, mut socket: TcpStream) -> io::Result<()> {
        socket.set_write_timeout(Some(TICK))?;
        let total = match self.load {
            Load::Bytes(size) => size.bytes(),
            Load::Time(_) => u64::MAX,
        };
        let mut sent = 0;
        while sent < total {
            if self.stopped.load(Relaxed) {
                return Ok(());
            }
            let length = (total - sent).min(CHUNK as u64) as usize;
            let written = unless_timed_out(socket.write(self.pattern.at(sent, length)))?;
            sent += written.unwrap_or(0) as u64;
        }
        socket.shutdown(Shutdown::Write)
    }

    fn receive(&self, mut socket: TcpStream) -> Result<Size> {
        socket.set_read_timeout(Some(TICK))?;
        let mut buffer = vec![0; CHUNK];
        let mut last_arrival = Instant::now();
        while !self.stopped.load(Relaxed) {
            let position = self.received.load(Relaxed);
            match self.load {
                Load::Time(limit) if self.began.elapsed() >= limit => break,
                Load::Bytes(_) if last_arrival.elapsed() > self.patience => {
                    bail!("the transfer stalled after {position} bytes")
                }
                _ => {}
            }
            let read = unless_timed_out(socket.read(&mut buffer));
            match read.with_context(|| format!("the receiver failed after {position} bytes"))? {
                None => continue,
                Some(0) if self.load == Load::Bytes(Size::from_bytes(position)) => break,
                Some(0) => bail!("the stream ended at the wrong length, {position} bytes"),
                Some(length) => {
                    self.pattern.check(position, &buffer[..length])?;
                    self.received.store(position + length as u64, Relaxed);
                }
            }
            last_arrival = Instant::now();
        }
        Ok(Size::from_bytes(self.received.load(Relaxed)))
    }
}

pub(super) fn unless_timed_out(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        other => other.map(Some),
    }
}

/// An endless stream: one block of random bytes, repeated. Sending it takes no work, and checking
/// it is a comparison of memory.
#[derive(Debug)]
pub(super) struct Pattern(Vec<u8>);

impl Pattern {
    /// A prime, so that bytes misplaced by whole buffers, segments or sequence spaces do not match.
    const PERIOD: usize = 262_139;

    pub fn new(seed: u64) -> Self {
        let mut block = vec![0; Self::PERIOD];
        fastrand::Rng::with_seed(seed).fill(&mut block);
        block.extend_from_within(..CHUNK);
        Self(block)
    }

    pub fn at(&self, position: u64, length: usize) -> &[u8] {
        &self.0[(position % Self::PERIOD as u64) as usize..][..length]
    }

    pub fn check(&self, position: u64, bytes: &[u8]) -> Result<()> {
        let expected = self.at(position, bytes.len());
        let intact = || bytes.iter().zip(expected).take_while(|(a, b)| a == b);
        ensure!(
            bytes == expected,
            WrongByte(position + intact().count() as u64)
        );
        Ok(())
    }
}

#[cfg(test)]
#[path = "../../tests/unit/lab/traffic.rs"]
mod tests;

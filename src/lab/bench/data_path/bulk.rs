//! Any number of bulk flows on two threads, with every byte checked.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::SockRef;

use super::load::{Job, Progress};
use crate::lab::host::Connection;
use crate::lab::traffic::{CHUNK, Pattern, unless_timed_out};
use crate::wire::Side;

/// How long a waiting thread takes to notice that it should stop.
const TICK_MILLIS: u8 = 20;

/// A sender on the side `source`, and a receiver, which counts bytes.
pub fn jobs(connections: &[Connection], source: Side) -> Vec<Job<'_>> {
    let ends = connections.iter().map(|ends| match source {
        Side::Lan => (&ends.opener, &ends.acceptor),
        Side::Wan => (&ends.acceptor, &ends.opener),
    });
    let (from, to): (Vec<_>, Vec<_>) = ends.unzip();
    vec![
        Box::new(move |progress| send(&from, progress).context("the sender failed")),
        Box::new(move |progress| receive(&to, progress).context("the receiver failed")),
    ]
}

fn send(sockets: &[&TcpStream], progress: &Progress) -> Result<()> {
    let pattern = Pattern::new(0);
    let write = |mut socket: &TcpStream, position| {
        let written = unless_timed_out(socket.write(pattern.at(position, CHUNK)))?;
        Ok(written.unwrap_or(0))
    };
    serve(sockets, EpollFlags::EPOLLOUT, progress, write)
}

fn receive(sockets: &[&TcpStream], progress: &Progress) -> Result<()> {
    let (pattern, mut buffer) = (Pattern::new(0), vec![0; CHUNK]);
    let read = |mut socket: &TcpStream, position| {
        let Some(length) = unless_timed_out(socket.read(&mut buffer))? else {
            return Ok(0);
        };
        ensure!(length > 0, "a stream ended early");
        pattern.check(position, &buffer[..length])?;
        progress.add(length);
        Ok(length)
    };
    serve(sockets, EpollFlags::EPOLLIN, progress, read)
}

/// Gives each socket that is ready one `step` from its position, which returns the bytes moved.
fn serve(
    sockets: &[&TcpStream],
    interest: EpollFlags,
    progress: &Progress,
    mut step: impl FnMut(&TcpStream, u64) -> Result<usize>,
) -> Result<()> {
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    for (index, &socket) in sockets.iter().enumerate() {
        socket.set_nonblocking(true)?;
        // What is under way at the end must not run on into the next sample.
        SockRef::from(socket).set_linger(Some(Duration::ZERO))?;
        epoll.add(socket, EpollEvent::new(interest, index as u64))?;
    }
    // Each flow starts elsewhere in the pattern, so that bytes in the wrong flow do not match.
    let mut positions = Vec::from_iter(0..sockets.len() as u64);
    let mut events = vec![EpollEvent::empty(); sockets.len()];
    while progress.goes_on() {
        let ready = match epoll.wait(&mut events, TICK_MILLIS) {
            Err(Errno::EINTR) => 0,
            ready => ready?,
        };
        for index in events[..ready].iter().map(|event| event.data() as usize) {
            positions[index] += step(sockets[index], positions[index])? as u64;
        }
    }
    Ok(())
}

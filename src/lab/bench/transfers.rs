//! One run of many transfers, each on a connection of its own between kernel sockets.
//!
//! They are tasks of one thread, since an overloaded path can have thousands under way.

use std::io::ErrorKind;
use std::net::{self, SocketAddr};
use std::sync::Arc;

use anyhow::{Result, ensure};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::network::Network;
use crate::daemon::http;
use crate::lab::host::{Family, choose_congestion_control};
use crate::lab::sender::Linux;
use crate::lab::traffic::{CHUNK, Pattern};
use crate::lab::transfers::{Arrivals, Completion, drain_time};
use crate::units::Size;

/// The completions are in the order of the arrivals.
pub fn run(network: &Network<'_>, arrivals: &Arrivals, seed: u64) -> Result<Vec<Completion>> {
    let work = || http::block_on(run_all(network, arrivals, seed));
    network.bed.client.namespace.run(work)
}

/// To be called in the client's namespace.
async fn run_all(network: &Network<'_>, arrivals: &Arrivals, seed: u64) -> Result<Vec<Completion>> {
    let (case, server) = (network.case, &network.bed.server);
    let pattern = Arc::new(Pattern::new(seed));
    let began = Instant::now();
    let deadline = began + (case.duration + drain_time(&case.path)).into();
    let mut tasks = Vec::new();
    for &start in arrivals.starts() {
        let transfer = TimedTransfer {
            size: arrivals.size_at(start),
            congestion_control: case.sender.on_host(),
            pattern: Arc::clone(&pattern),
        };
        let listener = server.listen(Family::V4)?;
        sleep_until(began + start.into()).await;
        tasks.push(tokio::spawn(transfer.run(listener, deadline)));
    }
    let mut completions = Vec::new();
    for task in tasks {
        completions.push(task.await??);
    }
    Ok(completions)
}

struct TimedTransfer {
    size: Size,
    congestion_control: Linux,
    pattern: Arc<Pattern>,
}

impl TimedTransfer {
    async fn run(self, listener: net::TcpListener, deadline: Instant) -> Result<Completion> {
        listener.set_nonblocking(true)?;
        let listener = TcpListener::from_std(listener)?;
        let (socket, address) = (TcpSocket::new_v4()?, listener.local_addr()?);
        choose_congestion_control(&SockRef::from(&socket), self.congestion_control.label())?;
        let began = Instant::now();
        let both = async { tokio::try_join!(self.send(socket, address), self.receive(&listener)) };
        let size = self.size;
        let time = match timeout_at(deadline, both).await {
            Ok(Ok((_sender, ended))) => Some((ended - began).into()),
            Ok(Err(error)) if !is_timeout(&error) => {
                return Err(error.context(format!("a transfer of {size} failed")));
            }
            Ok(Err(_)) | Err(_) => None,
        };
        Ok(Completion { size, time })
    }

    /// Returns the socket, because the kernel gives up sooner on the data of a closed one.
    async fn send(&self, socket: TcpSocket, address: SocketAddr) -> Result<TcpStream> {
        let mut stream = socket.connect(address).await?;
        for position in (0..self.size.bytes()).step_by(CHUNK) {
            let bytes = self.pattern.at(position, self.chunk_at(position));
            stream.write_all(bytes).await?;
        }
        stream.shutdown().await?;
        Ok(stream)
    }

    /// Returns when the last byte came.
    async fn receive(&self, listener: &TcpListener) -> Result<Instant> {
        let (mut stream, _) = listener.accept().await?;
        let (mut buffer, mut position) = (vec![0; self.chunk_at(0)], 0);
        while position < self.size.bytes() {
            let length = stream.read(&mut buffer).await?;
            ensure!(length > 0, "the stream ended after {position} bytes");
            self.pattern.check(position, &buffer[..length])?;
            position += length as u64;
        }
        ensure!(position == self.size.bytes(), "the stream was too long");
        Ok(Instant::now())
    }

    fn chunk_at(&self, position: u64) -> usize {
        (self.size.bytes() - position).min(CHUNK as u64) as usize
    }
}

fn is_timeout(error: &anyhow::Error) -> bool {
    error.downcast_ref().map(std::io::Error::kind) == Some(ErrorKind::TimedOut)
}

//! Connections between kernel sockets that are timed from the SYN to the last byte.
//!
//! They are tasks of one thread, since an overloaded path can have thousands under way.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::network::Network;
use crate::lab::host::{Family, Host};
use crate::lab::statistics::median;
use crate::lab::traffic::{CHUNK, Pattern};
use crate::lab::transfers::{Arrivals, Completion, FollowUp, drain_time};
use crate::units::{Duration, Size, seconds};

/// The completions are in the order of the arrivals.
pub async fn run(network: &Network<'_>, arrivals: &Arrivals) -> Result<Vec<Completion>> {
    let (case, pattern, began) = (network.case, Arc::new(Pattern::new(0)), Instant::now());
    let deadline = began + (case.duration + drain_time(&case.path)).into();
    let mut tasks = Vec::new();
    for &start in arrivals.starts() {
        let size = arrivals.size_at(start);
        let connection = open(network, network.hosts(), vec![size], &pattern)?;
        sleep_until(began + start.into()).await;
        tasks.push((size, tokio::spawn(timeout_at(deadline, connection))));
    }
    let is_timeout = |error: &io::Error| error.kind() == ErrorKind::TimedOut;
    let mut completions = Vec::new();
    for (size, task) in tasks {
        let time = match task.await? {
            Ok(Err(error)) if error.downcast_ref().is_some_and(is_timeout) => None,
            Ok(time) => Some(time.with_context(|| format!("a transfer of {size} failed"))?),
            Err(_) => None,
        };
        completions.push(Completion { size, time });
    }
    Ok(completions)
}

/// The median of the connections' times, in seconds.
pub async fn follow_up(network: &Network<'_>, plan: FollowUp) -> Result<Option<f64>> {
    let (pattern, mut times) = (Arc::new(Pattern::new(0)), Vec::new());
    for _ in 0..plan.connections {
        let mut hosts = network.hosts();
        hosts.rotate_left(plan.is_fetched().into());
        sleep(plan.pause.into()).await;
        let connection = open(network, hosts, plan.turns.clone(), &pattern)?;
        let time = connection.await.context("a timed connection failed")?;
        times.push(seconds(time));
    }
    Ok(median(times))
}

/// Makes the sockets at once. The connection opens, and its time runs, once the result is polled.
/// The two hosts then send in `turns`, beginning with the opener.
fn open(
    network: &Network<'_>,
    [opener, acceptor]: [Host; 2],
    turns: Vec<Size>,
    pattern: &Arc<Pattern>,
) -> Result<impl Future<Output = Result<Duration>> + use<>> {
    let listener = acceptor.listen(Family::V4)?;
    let address = listener.local_addr()?;
    let socket = opener.socket(address)?;
    listener.set_nonblocking(true)?;
    socket.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let patience = network.case.duration + drain_time(&network.case.path);
    let pattern = Arc::clone(pattern);
    Ok(async move {
        // It returns the socket, because the kernel gives up sooner on the data of a closed one.
        let take_turns = async |mut stream: TcpStream, first| {
            stream.set_nodelay(true)?;
            for (turn, size) in turns.iter().map(|it| it.bytes()).enumerate() {
                let chunk_at = |position: u64| (size - position).min(CHUNK as u64) as usize;
                let (mut buffer, mut position) = (vec![0; chunk_at(0)], 0);
                while position < size {
                    let length = if turn % 2 == first {
                        let chunk = pattern.at(position, chunk_at(position));
                        stream.write(chunk).await?
                    } else {
                        let length = within(patience, stream.read(&mut buffer)).await?;
                        pattern.check(position, &buffer[..length])?;
                        length
                    };
                    ensure!(length > 0, "the stream ended after {position} bytes");
                    position += length as u64;
                }
                ensure!(position == size, "the stream was too long");
            }
            stream.shutdown().await?;
            Ok(stream)
        };
        let (socket, began) = (TcpSocket::from_std_stream(socket.into()), Instant::now());
        let opens = async { take_turns(socket.connect(address).await?, 0).await };
        let accepts = async { take_turns(within(patience, listener.accept()).await?.0, 1).await };
        tokio::try_join!(opens, accepts).map(|_| began.elapsed().into())
    })
}

async fn within<T>(time: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(time.into(), step).await?
}

//! A web page, which the far host fetches from the sender.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::network::Network;
use crate::lab::host::Family;

/// A page over HTTP/2, as the bytes that the browser sends and the bytes that it then waits for: the
/// TLS handshake, the document, and its objects.
const PAGE: [(usize, usize); 3] = [
    (500, 4_000),
    (500, 50_000),
    (OBJECTS * 100, OBJECTS * 30_000),
];
pub const OBJECTS: usize = 40;
pub const BYTES: usize = PAGE[0].1 + PAGE[1].1 + PAGE[2].1;
/// The median of this many counts, since one loss adds a round trip to a page.
pub const LOADS: usize = 5;
/// The pause before each page, in which the link's queue drains.
const READING_TIME: Duration = Duration::from_secs(2);

/// From the SYN of a new connection to the page's last byte.
pub(super) fn load(network: &Network<'_>) -> Result<Duration> {
    thread::sleep(READING_TIME);
    let listener = network.client().listen(Family::V4)?;
    let (address, began) = (listener.local_addr()?, Instant::now());
    thread::scope(|scope| {
        let served = scope.spawn(|| serve(&listener.accept()?.0));
        browse(&network.bed.server.connect(address)?)?;
        served.join().expect("serving does not panic")
    })?;
    Ok(began.elapsed())
}

fn serve(mut stream: &TcpStream) -> Result<()> {
    stream.set_nodelay(true)?;
    for (request, reply) in PAGE {
        stream.read_exact(&mut vec![0; request])?;
        stream.write_all(&content(reply))?;
    }
    Ok(())
}

fn browse(mut stream: &TcpStream) -> Result<()> {
    stream.set_nodelay(true)?;
    for (request, reply) in PAGE {
        stream.write_all(&content(request))?;
        let mut got = vec![0; reply];
        stream.read_exact(&mut got)?;
        ensure!(got == content(reply), "the page came with wrong bytes");
    }
    Ok(())
}

fn content(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

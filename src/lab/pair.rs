//! A browser at a site and a web server behind a hub, with or without a gateway at each end.
//!
//! The server is the testbed's client, so that the path's way out carries the downloads. The site is
//! a single host, and its gateway runs on its own interface.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::gateway::Gateway;
use super::host::{Connection, Family, Host};
use super::path::Path;
use super::testbed::{NIC, Role, Testbed, Wan};
use super::traffic::{Load, Transfer};
use crate::units::Rate;

const SITE: &str = include_str!("../../config/site.toml");
const HUB: &str = include_str!("../../config/hub.toml");

/// A page over HTTP/2, as the bytes that the browser sends and the bytes that it then waits for: the
/// TLS handshake, the document, and its objects.
const PAGE: [(usize, usize); 3] = [
    (500, 4_000),
    (500, 50_000),
    (OBJECTS * 100, OBJECTS * 30_000),
];
pub const OBJECTS: usize = 40;
/// The pause before each page, in which the link's queue drains.
const READING_TIME: Duration = Duration::from_secs(2);

pub struct Pair {
    browser: Host,
    server: Host,
    gateways: Vec<Gateway>,
    connections: u64,
    _network: (Testbed, Wan),
}

impl Pair {
    /// The server runs the kernel's `congestion_control`. The gateways, if there is a `binary` for
    /// them, have the recommended settings.
    pub fn open(
        path: &Path,
        congestion_control: &'static str,
        binary: Option<&path::Path>,
    ) -> Result<Self> {
        let (bed, wan) = Testbed::emulated(Role::Router, path, fastrand::u64(..))?;
        let mut gateways = Vec::new();
        if let Some(binary) = binary {
            gateways.push(bed.start_gateway(binary, tables(HUB))?);
            gateways.push(Gateway::start(
                binary,
                &bed.server.namespace,
                NIC,
                tables(SITE),
            )?);
        }
        Ok(Self {
            browser: bed.server.clone(),
            server: bed.client.using(congestion_control),
            gateways,
            connections: 0,
            _network: (bed, wan),
        })
    }

    pub fn download(&mut self, time: Duration) -> Result<Rate> {
        let ends = self.connect()?;
        let transfer = Transfer::start(
            &ends.acceptor,
            &ends.opener,
            Load::Time(time),
            fastrand::u64(..),
        )?;
        let goodput = transfer.finish()?.goodput();
        self.ensure_spliced().map(|()| goodput)
    }

    /// From the SYN of a new connection to the page's last byte.
    pub fn load_page(&mut self) -> Result<Duration> {
        sleep(READING_TIME);
        let listener = self.server.listen(Family::V4)?;
        let (address, began) = (listener.local_addr()?, Instant::now());
        thread::scope(|scope| {
            let served = scope.spawn(|| serve(&listener.accept()?.0));
            browse(&self.browser.connect(address)?)?;
            served.join().expect("serving does not panic")
        })?;
        let took = began.elapsed();
        self.connections += 1;
        self.ensure_spliced().map(|()| took)
    }

    pub fn page_bytes() -> usize {
        PAGE.iter().map(|(_, reply)| reply).sum()
    }

    fn connect(&mut self) -> Result<Connection> {
        self.connections += 1;
        self.browser.connect_to(&self.server, Family::V4)
    }

    fn ensure_spliced(&mut self) -> Result<()> {
        let mut gateways = self.gateways.iter_mut();
        gateways.try_for_each(|it| it.ensure_spliced(self.connections))
    }
}

/// A file of settings without its interface.
fn tables(file: &str) -> &str {
    file.find("\n[default]")
        .map_or(file, |start| &file[start..])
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

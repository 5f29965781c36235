//! The socket on which `longhaul reload` asks for a reload, and hears what came of it.
//!
//! It is an abstract Unix socket that is named after the admin address. Like that address it belongs
//! to one network namespace and needs no file. Unlike HTTP it says who is asking, so the admin
//! server stays read-only, and only the gateway's user and root see the mistakes in its file.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net as unix;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::reload::{Outcome, Request};

const NAME_PREFIX: &str = "longhaul/";
/// The last word of each line is a socket's name, with `@` before an abstract one.
const UNIX_SOCKETS: &str = "/proc/thread-self/net/unix";
/// A connection that only wants to learn the gateway's process sends nothing.
const REQUEST: [u8; 7] = *b"reload\n";
/// Ample for a file of 100,000 prefixes on a busy machine.
pub const TIMEOUT: Duration = Duration::from_secs(60);
/// Far above the longest list of mistakes, in bytes.
const LONGEST_ANSWER: u64 = 1 << 20;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Binds at once, and serves in the background. Without the socket, SIGHUP still reloads.
pub fn serve(admin: SocketAddr, reloads: mpsc::Sender<Request>) {
    let listener = name(admin).and_then(|name| {
        let listener = unix::UnixListener::bind_addr(&name)?;
        listener.set_nonblocking(true)?;
        UnixListener::from_std(listener)
    });
    match listener {
        Ok(listener) => drop(tokio::spawn(accept_all(listener, reloads))),
        Err(error) => warn!(%error, "cannot listen for `longhaul reload`; use SIGHUP"),
    }
}

async fn accept_all(listener: UnixListener, reloads: mpsc::Sender<Request>) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        // One at a time. Only a client that may reload is waited for.
        if let Ok(Err(error)) = timeout(TIMEOUT, answer(stream, &reloads)).await {
            debug!(%error, "a request to reload failed");
        }
    }
}

async fn answer(mut stream: UnixStream, reloads: &mpsc::Sender<Request>) -> Result<()> {
    ensure!(may_reload(stream.peer_cred()?.uid(), geteuid().as_raw()));
    let mut request = [0; REQUEST.len()];
    stream.read_exact(&mut request).await?;
    ensure!(request == REQUEST);
    let (asker, outcome) = oneshot::channel();
    reloads.send(Some(asker)).await?;
    let outcome = serde_json::to_vec(&outcome.await?)?;
    Ok(stream.write_all(&outcome).await?)
}

/// The same users may send a signal.
fn may_reload(asker: u32, gateway: u32) -> bool {
    asker == 0 || asker == gateway
}

fn name(admin: SocketAddr) -> io::Result<unix::SocketAddr> {
    unix::SocketAddr::from_abstract_name(format!("{NAME_PREFIX}{admin}"))
}

/// A gateway in this network namespace.
#[derive(Debug, Clone, Copy)]
pub struct Gateway {
    pub admin: SocketAddr,
    /// Zero if it runs in a PID namespace that cannot be seen from here.
    pub pid: i32,
    user: u32,
}

impl Gateway {
    pub fn all() -> Result<Vec<Self>> {
        let table = std::fs::read(UNIX_SOCKETS).context("cannot list the sockets in /proc")?;
        let table = String::from_utf8_lossy(&table);
        let admin = |line: &str| {
            let name = line.rsplit(' ').next()?.strip_prefix('@')?;
            name.strip_prefix(NAME_PREFIX)?.parse().ok()
        };
        let addresses: BTreeSet<SocketAddr> = table.lines().filter_map(admin).collect();
        Ok(addresses.into_iter().filter_map(Self::at).collect())
    }

    pub fn reload(self) -> Result<Outcome> {
        ensure!(
            may_reload(geteuid().as_raw(), self.user),
            "run this as root, or as the gateway's user"
        );
        let exchange = || -> Result<Outcome> {
            let mut stream = connect(self.admin)?;
            stream.set_read_timeout(Some(TIMEOUT))?;
            stream.write_all(&REQUEST)?;
            Ok(serde_json::from_reader(stream.take(LONGEST_ANSWER))?)
        };
        exchange().with_context(|| format!("no answer from the gateway at {}", self.admin))
    }

    fn at(admin: SocketAddr) -> Option<Self> {
        let peer = getsockopt(&connect(admin).ok()?, sockopt::PeerCredentials).ok()?;
        Some(Self {
            admin,
            pid: peer.pid(),
            user: peer.uid(),
        })
    }
}

fn connect(admin: SocketAddr) -> io::Result<unix::UnixStream> {
    unix::UnixStream::connect_addr(&name(admin)?)
}

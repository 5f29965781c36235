//! Transfers that go on for as long as a test needs, and show whether they still do.

use std::io;
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use longhaul::lab::host::{Connection, Family};
use longhaul::lab::path::Path;
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::{Rate, Size};

use crate::support::{SHORT_PATH, Site};

pub fn slow_path() -> Path {
    Path {
        rate: Rate::from_mbit(20),
        ..SHORT_PATH
    }
}

pub const SOME: Size = Size::from_bytes(200_000);

/// An upload, a download, a connection that does both, and one to an echo server.
pub struct Busy([Transfer; 5]);

impl Busy {
    pub fn start(site: &Site, congestion_control: &'static str) -> Result<Self> {
        let [client, server] = [&site.client, &site.server].map(|h| h.using(congestion_control));
        let connect = |family| client.connect_to(&server, family);
        let (up, down) = (connect(Family::V4)?, connect(Family::V6)?);
        let both = connect(Family::V6)?;
        let Connection { opener, acceptor } = connect(Family::V4)?;
        thread::spawn(move || io::copy(&mut &acceptor, &mut &acceptor));
        Ok(Self([
            endless(&up.opener, &up.acceptor)?,
            endless(&down.acceptor, &down.opener)?,
            endless(&both.opener, &both.acceptor)?,
            endless(&both.acceptor, &both.opener)?,
            endless(&opener, &opener)?,
        ]))
    }

    pub fn expect_progress(&self) -> Result<()> {
        expect_progress(&self.0.each_ref())
    }
}

pub fn endless(from: &TcpStream, to: &TcpStream) -> Result<Transfer> {
    Transfer::start(from, to, Load::Time(Duration::from_secs(300)), 1)
}

pub fn expect_progress(transfers: &[&Transfer]) -> Result<()> {
    let size = |transfer: &&Transfer| transfer.progress().bytes();
    let before: Vec<_> = transfers.iter().map(size).collect();
    for (n, transfer) in transfers.iter().enumerate() {
        wait_until(&format!("transfer {n} has gone on"), || {
            ensure!(
                !transfer.receiver.is_finished(),
                "transfer {n} was reset or corrupted"
            );
            Ok(size(transfer) >= before[n] + SOME.bytes())
        })?;
    }
    Ok(())
}

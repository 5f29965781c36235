//! A site's traffic on real kernel TCP.

use std::net::UdpSocket;
use std::time::{Duration, Instant};
use std::{path, thread};

use anyhow::{Result, anyhow};

use super::Trial;
use super::figures::TOLERATED_LATE;
use super::flows::Flows;
use super::network::Network;
use crate::lab::host::{Family, Host};
use crate::lab::site::{IDLE_TIME, SiteFigures, SiteLoad};

const PING_INTERVAL: Duration = Duration::from_millis(25);
/// The flows' own variation is not reported, so they are seldom sampled.
const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub struct SiteRun {
    pub figures: SiteFigures,
    /// The share of packets that the emulator delivered late.
    late: f64,
}

impl SiteRun {
    pub fn is_late(&self) -> bool {
        self.late > TOLERATED_LATE
    }
}

impl Trial<'_> {
    /// Runs the `load` for the case's duration, with `binary` as the gateway.
    pub fn run_site(self, load: SiteLoad, binary: &path::Path) -> Result<SiteRun> {
        let Self { case, seed } = self;
        let mut network = Network::build(case, seed, binary)?;
        let (client, server) = (network.bed.client.clone(), network.bed.server.clone());
        let idle = ping(&client, &server, Duration::from(IDLE_TIME + case.path.rtt))?;
        let mut connections = network.connect(case)?;
        for ends in &mut connections[load.uploads as usize..] {
            std::mem::swap(&mut ends.opener, &mut ends.acceptor);
        }
        let mut flows = Flows::new(connections, &case.workload, SAMPLE_INTERVAL);
        flows.warm_up()?;
        let before = network.totals()?;
        let length = case.workload.duration - case.workload.warm_up;
        let loaded = thread::scope(|scope| {
            let pinging = scope.spawn(|| ping(&client, &server, length));
            flows.measure()?;
            pinging.join().map_err(|_| anyhow!("the pings panicked"))?
        })?;
        let late = network.totals()?.late_share_since(&before);
        let goodputs = Vec::from_iter(flows.finish()?.iter().map(|flow| flow.rate * 8e-6));
        network.ensure_spliced(case)?;
        let (uploads, downloads) = goodputs.split_at(load.uploads as usize);
        let figures = SiteFigures::new(uploads, downloads, &idle, &loaded);
        Ok(SiteRun { figures, late })
    }
}

/// The round trips of the UDP datagrams that `server` has echoed within this `length` of time.
fn ping(client: &Host, server: &Host, length: Duration) -> Result<Vec<smoltcp::time::Duration>> {
    let bind = |host: &Host| -> Result<UdpSocket> {
        let socket = host
            .namespace
            .run(|| UdpSocket::bind((host.address(Family::V4), 0)))?;
        socket.set_read_timeout(Some(PING_INTERVAL))?;
        Ok(socket)
    };
    let (near, far, began) = (bind(client)?, bind(server)?, Instant::now());
    near.connect(far.local_addr()?)?;
    far.connect(near.local_addr()?)?;
    let now = || began.elapsed().as_micros() as u64;
    let goes_on = || began.elapsed() < length;
    let receive = |socket: &UdpSocket| {
        let mut stamp = [0; 8];
        socket.recv(&mut stamp).ok().map(|_| stamp)
    };
    // One that cannot be sent counts as lost.
    Ok(thread::scope(|scope| {
        scope.spawn(|| {
            while goes_on() {
                let _ = near.send(&now().to_be_bytes());
                thread::sleep(PING_INTERVAL);
            }
        });
        scope.spawn(|| {
            while goes_on() {
                let _ = receive(&far).map(|stamp| far.send(&stamp));
            }
        });
        let replies = std::iter::from_fn(|| goes_on().then(|| receive(&near))).flatten();
        let rtt = |stamp| now().saturating_sub(u64::from_be_bytes(stamp));
        replies
            .map(rtt)
            .map(smoltcp::time::Duration::from_micros)
            .collect()
    }))
}

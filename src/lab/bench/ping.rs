//! Round trips across a trial's path, by UDP datagrams.

use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::lab::host::Host;
use crate::units;

const PING_INTERVAL: Duration = Duration::from_millis(25);

/// The round trips of the UDP datagrams that `server` has echoed within this `length` of time.
pub fn ping(client: &Host, server: &Host, length: Duration) -> Result<Vec<units::Duration>> {
    let (near, far, began) = (client.bind_udp()?, server.bind_udp()?, Instant::now());
    near.set_read_timeout(Some(PING_INTERVAL))?;
    far.set_read_timeout(Some(PING_INTERVAL))?;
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
        replies.map(rtt).map(units::Duration::from_micros).collect()
    }))
}

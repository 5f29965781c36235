//! The packet loops' proof of life, without which the capture rules stop matching.
//!
//! It is a frame and not a netlink request, which could block behind somebody's firewall reload.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use smoltcp::wire::{
    ETHERNET_HEADER_LEN, EthernetFrame, EthernetProtocol, IPV4_HEADER_LEN, Ipv4Packet,
};

use crate::port::tap::{Tap, vnet};
use crate::wire::Framing;

/// How long the kernel goes on capturing after a beat.
pub const TIMEOUT: Duration = Duration::from_secs(3);
const INTERVAL: Duration = Duration::from_millis(500);
/// There is no beat while any worker has been silent for longer than this.
const LONGEST_SILENCE: Duration = Duration::from_millis(1500);
/// The kernel counts the timeout in ticks, so it may run out a little early.
const TICK_MARGIN: Duration = Duration::from_millis(50);

/// A message to the rules, as one of the IP protocols that RFC 3692 sets aside for experiments.
/// The rules capture neither, so no packet from a network can pose as one.
#[derive(Debug, Clone, Copy)]
#[repr(u8)]
pub enum Signal {
    Alive = 253,
    /// Ends the capture at once.
    Leaving = 254,
}

impl Signal {
    pub fn send(self, outer: &Tap, framing: Framing) -> io::Result<()> {
        let mut ethernet = [0; ETHERNET_HEADER_LEN];
        EthernetFrame::new_unchecked(&mut ethernet).set_ethertype(EthernetProtocol::Ipv4);
        let link: &[u8] = match framing {
            Framing::Ethernet => &ethernet,
            Framing::Ip => &[],
        };
        let mut ip = Ipv4Packet::new_unchecked([0; IPV4_HEADER_LEN]);
        ip.set_version(4);
        ip.set_header_len(IPV4_HEADER_LEN as u8);
        ip.set_total_len(IPV4_HEADER_LEN as u16);
        ip.set_next_header((self as u8).into());
        let parts = [&[0; vnet::LENGTH], link, ip.as_ref()];
        outer.write(&parts.map(IoSlice::new))
    }
}

/// What the workers of one attachment know together. Its times are milliseconds since `origin`.
#[derive(Debug)]
pub struct Liveness {
    origin: Instant,
    /// When each worker last showed that it runs.
    seen: Vec<AtomicU64>,
    /// A [`Lease`].
    lease: AtomicU64,
}

/// How long the capture lasts, and how often it has run out. One word holds both, so that no beat
/// can hide a lapse from a worker that looks late.
#[derive(Debug, Clone, Copy)]
struct Lease {
    lapses: u16,
    /// When the last beat that reached the kernel runs out.
    expiry: Option<u64>,
}

impl Lease {
    fn unpack(word: u64) -> Self {
        Self {
            lapses: word as u16,
            expiry: Some(word >> u16::BITS).filter(|&expiry| expiry > 0),
        }
    }

    fn pack(self) -> u64 {
        self.expiry.unwrap_or(0) << u16::BITS | u64::from(self.lapses)
    }
}

impl Liveness {
    pub fn new(workers: usize) -> Arc<Self> {
        Arc::new(Self {
            origin: Instant::now(),
            seen: (0..workers).map(|_| AtomicU64::new(0)).collect(),
            lease: AtomicU64::new(0),
        })
    }

    fn millis(&self, at: Instant) -> u64 {
        (at - self.origin).as_millis() as u64
    }

    fn all_run(&self, now: Instant) -> bool {
        let heard = |seen: &AtomicU64| self.origin + Duration::from_millis(seen.load(SeqCst));
        self.seen
            .iter()
            .all(|seen| now <= heard(seen) + LONGEST_SILENCE)
    }

    fn lease(&self) -> Lease {
        Lease::unpack(self.lease.load(SeqCst))
    }

    fn amend(&self, change: impl Fn(Lease) -> Option<Lease>) {
        let change = |word| change(Lease::unpack(word)).map(Lease::pack);
        // This fails only when there is nothing to change.
        let _ = self.lease.fetch_update(SeqCst, SeqCst, change);
    }
}

/// When a worker is to show that it runs, and whether the kernel has been capturing all along.
/// The first worker beats for all.
#[derive(Debug)]
pub struct Heartbeat {
    liveness: Arc<Liveness>,
    worker: usize,
    due: Instant,
    lapses_told: u16,
}

impl Heartbeat {
    /// For a worker without a port. It never begins, and so never lapses.
    pub fn detached(now: Instant) -> Self {
        Self::on(Liveness::new(1), 0, now)
    }

    pub fn on(liveness: Arc<Liveness>, worker: usize, due: Instant) -> Self {
        Self {
            liveness,
            worker,
            due,
            lapses_told: 0,
        }
    }

    /// The capture cannot run out before this.
    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn is_capturing(&self) -> bool {
        self.liveness.lease().expiry.is_some()
    }

    /// Says, once for each lapse, that the capture has run out.
    pub fn take_lapse(&mut self, now: Instant) -> bool {
        let now = self.liveness.millis(now);
        self.liveness.amend(|lease| {
            (now >= lease.expiry?).then_some(Lease {
                lapses: lease.lapses.wrapping_add(1),
                expiry: None,
            })
        });
        let lapses = self.liveness.lease().lapses;
        std::mem::replace(&mut self.lapses_told, lapses) != lapses
    }

    /// Shows that this worker runs, if it still reads its queues. `send` beats, and says whether
    /// the kernel took it.
    pub fn beat(&mut self, now: Instant, attached: bool, send: impl FnOnce() -> bool) {
        let liveness = &self.liveness;
        if attached {
            liveness.seen[self.worker].store(liveness.millis(now), SeqCst);
        }
        if self.worker == 0 && liveness.all_run(now) && send() {
            let expiry = Some(liveness.millis(now + TIMEOUT - TICK_MARGIN));
            liveness.amend(|lease| Some(Lease { expiry, ..lease }));
        }
        let lease = liveness.lease();
        self.due = match lease.expiry {
            _ if lease.lapses != self.lapses_told => now,
            Some(expiry) => (now + INTERVAL).min(liveness.origin + Duration::from_millis(expiry)),
            None => now + INTERVAL,
        };
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/port/capture/heartbeat.rs"]
mod tests;

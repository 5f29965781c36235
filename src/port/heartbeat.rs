//! The packet loop's proof of life, without which the capture rules stop matching.
//!
//! It is a frame and not a netlink request, which could block behind somebody's firewall reload.

use std::io::{self, IoSlice};
use std::time::{Duration, Instant};

use smoltcp::wire::{
    ETHERNET_HEADER_LEN, EthernetFrame, EthernetProtocol, IPV4_HEADER_LEN, Ipv4Packet,
};

use super::{Port, vnet};
use crate::relay::Framing;

/// How long the kernel goes on capturing after a beat.
pub const TIMEOUT: Duration = Duration::from_secs(3);
const INTERVAL: Duration = Duration::from_millis(500);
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
    pub fn send(self, port: &Port) -> io::Result<()> {
        let mut ethernet = [0; ETHERNET_HEADER_LEN];
        EthernetFrame::new_unchecked(&mut ethernet).set_ethertype(EthernetProtocol::Ipv4);
        let link: &[u8] = match port.link.framing {
            Framing::Ethernet => &ethernet,
            Framing::Ip => &[],
        };
        let mut ip = Ipv4Packet::new_unchecked([0; IPV4_HEADER_LEN]);
        ip.set_version(4);
        ip.set_header_len(IPV4_HEADER_LEN as u8);
        ip.set_total_len(IPV4_HEADER_LEN as u16);
        ip.set_next_header((self as u8).into());
        let parts = [&[0; vnet::LENGTH], link, ip.as_ref()];
        port.taps.wan.write(&parts.map(IoSlice::new))
    }
}

/// When to beat, and whether the kernel has been capturing all along.
#[derive(Debug)]
pub struct Heartbeat {
    due: Instant,
    /// When the last beat that reached the kernel runs out.
    expiry: Option<Instant>,
}

impl Heartbeat {
    pub fn new(now: Instant) -> Self {
        Self {
            due: now,
            expiry: None,
        }
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn is_capturing(&self) -> bool {
        self.expiry.is_some()
    }

    /// Says, once for each lapse, that the capture has run out.
    pub fn take_lapse(&mut self, now: Instant) -> bool {
        self.expiry.take_if(|expiry| now >= *expiry).is_some()
    }

    /// Records an attempt to beat that began at `now`.
    pub fn record(&mut self, now: Instant, delivered: bool) {
        self.due = now + INTERVAL;
        if delivered {
            self.expiry = Some(now + TIMEOUT - TICK_MARGIN);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_beat_is_a_lapse_only_near_the_timeout() {
        let start = Instant::now();
        let mut heartbeat = Heartbeat::new(start);
        assert!(!heartbeat.take_lapse(start + TIMEOUT), "it never began");
        heartbeat.record(start, true);
        assert!(!heartbeat.take_lapse(start + TIMEOUT / 2));
        assert!(heartbeat.take_lapse(start + TIMEOUT));
        assert!(!heartbeat.is_capturing());
        assert!(!heartbeat.take_lapse(start + TIMEOUT), "it was told once");
    }

    #[test]
    fn a_beat_that_failed_renews_nothing() {
        let start = Instant::now();
        let mut heartbeat = Heartbeat::new(start);
        heartbeat.record(start, true);
        heartbeat.record(start + TIMEOUT / 2, false);
        assert!(heartbeat.due() > start + TIMEOUT / 2);
        assert!(heartbeat.take_lapse(start + TIMEOUT));
    }
}

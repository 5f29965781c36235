//! One direction of a bottleneck, and the packets that cross it.

use smoltcp::time::{Duration, Instant};

use super::scenario::HEADERS;
use crate::lab::link::{self, Link};
use crate::tcp::{Ecn, Segment};

#[derive(Debug, Clone, Copy)]
pub struct Packet {
    pub segment: Segment,
    pub owner: Owner,
    /// It travels from the flow's receiver to its sender.
    pub is_ack: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Flow(u32),
    /// With the time at which it was sent. Its reply counts as an ACK.
    Ping(Instant),
}

impl link::Packet for Packet {
    fn mark(&mut self) -> bool {
        let capable = self.segment.ecn != Ecn::NotCapable;
        if capable {
            self.segment.ecn = Ecn::Congested;
        }
        capable
    }

    fn supersedes(&self, earlier: &Self) -> bool {
        let is_plain = |packet: &Self| {
            packet.is_ack && packet.segment.sack[0].is_none() && !packet.segment.flags.ece
        };
        self.owner == earlier.owner && is_plain(self) && is_plain(earlier)
    }
}

/// What becomes of a packet that is offered to a hop.
#[derive(Debug, Clone, Copy)]
pub enum Fate {
    /// It will arrive, after this long in the queue.
    Carried(Duration),
    Lost,
}

#[derive(Debug)]
pub struct Hop {
    pub link: Link<Packet>,
}

impl Hop {
    pub fn new(settings: link::Settings, seed: u64) -> Self {
        Self {
            link: Link::new(settings, seed),
        }
    }

    pub fn send(&mut self, now: Instant, packet: Packet) -> Fate {
        let bytes = packet.segment.len + HEADERS;
        let before = self.link.counters();
        self.link.send(now, packet, bytes as usize);
        let after = self.link.counters();
        if after.transmitted == before.transmitted || after.random_drops > before.random_drops {
            return Fate::Lost;
        }
        Fate::Carried(after.total_queueing - before.total_queueing)
    }
}

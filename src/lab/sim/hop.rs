//! One direction of a bottleneck, and the packets that cross it.

use smoltcp::time::{Duration, Instant};

use super::scenario::{HEADERS, Policer};
use crate::lab::link::{self, Link};
use crate::tcp::{Ecn, Segment};
use crate::units::seconds;

#[derive(Debug, Clone, Copy)]
pub struct Packet {
    pub segment: Segment,
    pub flow: u32,
    /// It travels from the flow's receiver to its sender.
    pub is_ack: bool,
}

impl link::Packet for Packet {
    fn mark(&mut self) -> bool {
        let capable = self.segment.ecn != Ecn::NotCapable;
        if capable {
            self.segment.ecn = Ecn::Congested;
        }
        capable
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
    bucket: Option<Bucket>,
}

impl Hop {
    pub fn new(settings: link::Settings, policer: Option<Policer>, seed: u64) -> Self {
        Self {
            link: Link::new(settings, seed),
            bucket: policer.map(|policer| Bucket {
                policer,
                tokens: policer.burst.bytes() as f64,
                as_of: Instant::ZERO,
            }),
        }
    }

    pub fn send(&mut self, now: Instant, packet: Packet) -> Fate {
        let bytes = packet.segment.len + HEADERS;
        if let Some(bucket) = &mut self.bucket
            && !bucket.admits(now, bytes.into())
        {
            return Fate::Lost;
        }
        let before = self.link.counters();
        self.link.send(now, packet, bytes as usize);
        let after = self.link.counters();
        if after.transmitted == before.transmitted || after.random_drops > before.random_drops {
            return Fate::Lost;
        }
        Fate::Carried(after.total_queueing - before.total_queueing)
    }
}

#[derive(Debug)]
struct Bucket {
    policer: Policer,
    tokens: f64,
    as_of: Instant,
}

impl Bucket {
    fn admits(&mut self, now: Instant, bytes: f64) -> bool {
        let Policer { rate, burst } = self.policer;
        let earned = rate.bits_per_second() as f64 / 8.0 * seconds(now - self.as_of);
        // A bucket smaller than a packet would pass nothing, ever.
        self.tokens = (self.tokens + earned).min(bytes.max(burst.bytes() as f64));
        self.as_of = now;
        let admitted = self.tokens >= bytes;
        if admitted {
            self.tokens -= bytes;
        }
        admitted
    }
}

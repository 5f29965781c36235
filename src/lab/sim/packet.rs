//! The packets that cross a simulated link.

use crate::lab::link;
use crate::units::Instant;
use crate::wire::{Ecn, Segment};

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

impl Packet {
    pub fn new(segment: Segment, owner: Owner) -> Self {
        Self {
            segment,
            owner,
            is_ack: false,
        }
    }

    pub fn returning(mut self) -> Self {
        self.is_ack = true;
        self
    }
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

//! Which of several relays a frame is for.

use std::hash::BuildHasher;

use smoltcp::wire::IpProtocol;

use super::Relay;
use crate::wire::{Datagram, Frame, Packet, Side, TooBig};

/// It is assumed that the driver spreads frames by a hash of addresses and ports, as the kernel
/// does. That hash fails for a few kinds of frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Affinity {
    Here,
    /// For the relay that this number picks, which is the same for all frames of the connection.
    /// The kernel can misread a frame whose VLAN tag is among its bytes, in one direction only.
    /// An inherited connection is given to its relay before any of its frames has come.
    Hashed(u64),
    /// For whichever relay has its connection, if any has. This one has not.
    Elsewhere,
}

impl Relay {
    /// All relays must be given the same `hasher`.
    pub fn affinity(
        &mut self,
        from: Side,
        frame: Frame<'_>,
        hasher: &impl BuildHasher,
    ) -> Affinity {
        let Some(datagram) = Datagram::parse(frame.bytes, self.link.framing) else {
            return Affinity::Here;
        };
        let is_tcp = datagram.protocol == IpProtocol::Tcp;
        let may_stray = !is_tcp || datagram.vlans != [0; 2] || datagram.is_fragment();
        let pinned = Some(&self.pinned).filter(|pinned| !pinned.is_empty());
        let key = match is_tcp {
            true if !may_stray && pinned.is_none() => None,
            true => Packet::parse(&datagram, from).map(|packet| packet.key),
            false => TooBig::parse(&datagram, from, frame.checksum_trusted).map(|it| it.key),
        };
        let Some(key) = key else {
            return Affinity::Here;
        };
        if key.vlans == [0; 2] && self.table.find(&key).is_some() {
            return Affinity::Here;
        }
        let hash = hasher.hash_one(key);
        if key.vlans != [0; 2] || pinned.is_some_and(|pinned| pinned.contains(&hash)) {
            Affinity::Hashed(hash)
        } else if may_stray {
            Affinity::Elsewhere
        } else {
            Affinity::Here
        }
    }
}

//! The VLANs, addresses and ports that identify a connection.

use std::collections::HashMap;

use smoltcp::wire::IpEndpoint;

use super::frame::{Side, Sides};

/// What tells one connection from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub vlans: [u16; 2],
    pub hosts: Sides<IpEndpoint>,
}

impl Key {
    pub fn new(vlans: [u16; 2], from: Side, source: IpEndpoint, destination: IpEndpoint) -> Self {
        let hosts = Sides::from_fn(|side| if side == from { source } else { destination });
        Self { vlans, hosts }
    }
}

/// Gives back the room that a flood of connections has left in a map.
pub fn shrink_if_sparse<V>(map: &mut HashMap<Key, V>) {
    let ample = 2 * map.len().max(512);
    if map.capacity() > 4 * ample {
        map.shrink_to(ample);
    }
}

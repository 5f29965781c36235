//! The VLANs, addresses and ports that identify a connection.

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
        let hosts = Sides::of(from, source, destination);
        Self { vlans, hosts }
    }
}

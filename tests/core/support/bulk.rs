//! One transfer that outlasts its test.

use smoltcp::wire::IpVersion;

use super::host::{Host, Profile, Reader};
use super::leg_host::LegHost;
use super::network::{Network, Wire};
use crate::common::frames::Offer;
use longhaul::relay::Settings;
use longhaul::wire::{Framing, Link, Side, Sides};

pub const MSS: u16 = 1440;
pub const AMPLE: u64 = 1 << 20;

/// From the host on the side `source`, to one with a receive buffer of `buffer` bytes.
pub fn transfer(settings: &Settings, source: Side, wires: &[Wire], buffer: u64) -> Network {
    between(settings, profiles(source, buffer), wires)
}

pub fn profiles(source: Side, buffer: u64) -> Sides<Profile> {
    Sides::from_fn(|side| {
        let sends = side == source;
        Profile {
            side,
            version: IpVersion::Ipv4,
            opens: side == Side::Lan,
            isn: 1,
            offer: Offer {
                mss: Some(MSS),
                scale: Some(7),
                sack: true,
            },
            clock: None,
            offload: false,
            forgets: false,
            writes: if sends { 20_000_000 } else { 0 },
            buffer: if sends { AMPLE } else { buffer },
            reader: Reader::Prompt,
        }
    })
}

pub fn between(settings: &Settings, profiles: Sides<Profile>, wires: &[Wire]) -> Network {
    let hosts = Sides::from_fn(|side| -> Box<dyn Host> { Box::new(LegHost::new(profiles[side])) });
    let link = Link {
        framing: Framing::Ip,
        mtu: 1500,
        offload: false,
    };
    Network::new(0, hosts, wires, settings, link)
}

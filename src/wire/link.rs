//! Finds the IP packet behind a link's header, its VLAN tags and PPPoE.

use smoltcp::wire::ETHERNET_HEADER_LEN;

use super::{Unreadable, number};

pub const VLAN_TAG_LEN: usize = 4;

// EtherTypes, from the IEEE's registry.
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const VLAN: u16 = 0x8100;
const PROVIDER_VLAN: u16 = 0x88a8;
pub const PPPOE_SESSION: u16 = 0x8864;
/// What switches used for an outer tag before 802.1ad.
const OLD_PROVIDER_VLAN: u16 = 0x9100;

/// Its own header and PPP's protocol field (RFC 2516), in bytes.
const PPPOE_LEN: usize = 8;
/// Bounds the work on a frame that is all tags.
const MOST_TAGS: usize = 8;

/// All that precedes the IP header.
#[derive(Debug, Clone, Copy)]
pub struct LinkHeader {
    pub len: usize,
    /// The IP version that it announces.
    pub version: u8,
    /// The identifiers of the first two tags, and of the last. Zero stands for none.
    pub outer_vlans: [u16; 2],
    pub inner_vlan: u16,
    /// It has no PPPoE, and at most two tags, both of standard types.
    pub is_plain: bool,
}

impl LinkHeader {
    #[inline(always)]
    pub fn ethernet(frame: &[u8]) -> Result<Self, Unreadable> {
        let ether_type = number(frame, ETHERNET_HEADER_LEN - 2)?;
        Self::parse(frame, ETHERNET_HEADER_LEN, ether_type)
    }

    /// For a link whose own header is `len` bytes long, and names `ether_type`.
    #[inline(always)]
    pub fn parse(frame: &[u8], mut len: usize, mut ether_type: u16) -> Result<Self, Unreadable> {
        let (mut outer_vlans, mut inner_vlan, mut is_plain) = ([0; 2], 0, true);
        for depth in 0..MOST_TAGS {
            if !matches!(ether_type, VLAN | PROVIDER_VLAN | OLD_PROVIDER_VLAN) {
                break;
            }
            inner_vlan = number(frame, len)? & 0x0fff;
            match outer_vlans.get_mut(depth) {
                Some(vlan) if ether_type != OLD_PROVIDER_VLAN => *vlan = inner_vlan,
                _ => is_plain = false,
            }
            ether_type = number(frame, len + 2)?;
            len += VLAN_TAG_LEN;
        }
        let not_ip = |at| Unreadable::NotIp { ether_type, at };
        let version = match ether_type {
            IPV4 => 4,
            IPV6 => 6,
            PPPOE_SESSION => {
                (len, is_plain) = (len + PPPOE_LEN, false);
                // RFC 1332 and RFC 5072.
                match number(frame, len - 2)? {
                    0x0021 => 4,
                    0x0057 => 6,
                    _ => return Err(not_ip(len - 2)),
                }
            }
            _ => return Err(not_ip(len)),
        };
        Ok(Self {
            len,
            version,
            outer_vlans,
            inner_vlan,
            is_plain,
        })
    }
}

//! Finds the IP packet in a captured frame, and the place at which the frame was seen.

use super::{Frame, Skipped};
use crate::wire::{LinkHeader, PPPOE_SESSION, Unreadable, field, number};

/// MPLS's EtherTypes and PPP protocols, for unicast and multicast (RFC 3032).
const MPLS: [u16; 2] = [0x8847, 0x8848];
const PPP_MPLS: [u16; 2] = [0x0281, 0x0283];
/// RFC 1332 and RFC 5072.
const PPP_IP: [u16; 2] = [0x0021, 0x0057];
/// The address and control fields of RFC 1662, which a frame may leave out.
const HDLC: [u8; 2] = [0xff, 0x03];
/// Attributes of an NFLOG message, from linux/netfilter/nfnetlink_log.h.
const NFULA_PACKET_HDR: u16 = 1;
const NFULA_PAYLOAD: u16 = 9;

/// What comes before the IP header, as a number of tcpdump.org's list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkType(pub u16);

/// A router's capture of all its interfaces has each packet in two places.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    interface: u32,
    vlan: u16,
    /// Whether it was on its way out, or else the netfilter hook that logged it.
    stage: u8,
}

impl LinkType {
    pub const ETHERNET: Self = Self(1);
    pub const PPP: Self = Self(9);
    pub const RAW_IP: Self = Self(101);
    pub const LINUX_COOKED: Self = Self(113);
    pub const NFLOG: Self = Self(239);
    pub const LINUX_COOKED_2: Self = Self(276);
}

/// Where the frame was seen, and the length of all that precedes its IP header.
pub fn find_ip(frame: &Frame<'_>) -> Result<(Place, usize), Skipped> {
    let (bytes, outgoing) = (frame.bytes, libc::PACKET_OUTGOING);
    let mut place = Place {
        interface: frame.interface,
        vlan: 0,
        stage: 0,
    };
    let typed = |len, type_at| LinkHeader::parse(bytes, len, number(bytes, type_at)?);
    let link = match frame.link {
        LinkType::ETHERNET => LinkHeader::ethernet(bytes),
        LinkType::RAW_IP | LinkType(12 | 14 | 228 | 229) => return Ok((place, 0)),
        // Loopback, with four bytes that name the address family.
        LinkType(0 | 108) => return Ok((place, 4)),
        LinkType::PPP => return Ok((place, behind_ppp(bytes, 0)?)),
        // PPP on a serial line, in PPPoE, and after a byte for its direction.
        LinkType(50) if bytes.starts_with(&HDLC) => return Ok((place, behind_ppp(bytes, 0)?)),
        LinkType(51) => LinkHeader::parse(bytes, 0, PPPOE_SESSION),
        LinkType(204) => return Ok((place, behind_ppp(bytes, 1)?)),
        // Cisco's HDLC.
        LinkType(50 | 104) => typed(4, 2),
        LinkType::NFLOG => return behind_nflog(bytes, place),
        LinkType::LINUX_COOKED => {
            place.stage = (number(bytes, 0)? == u16::from(outgoing)).into();
            typed(16, 14)
        }
        LinkType::LINUX_COOKED_2 => {
            place.interface = u32::from_be_bytes(*field(bytes, 4)?);
            place.stage = (field(bytes, 10)? == &[outgoing]).into();
            typed(20, 0)
        }
        LinkType(other) => return Err(Skipped::LinkType(other)),
    };
    let len = match link {
        Ok(link) => {
            place.vlan = link.inner_vlan;
            link.len
        }
        Err(Unreadable::NotIp { ether_type, at }) if MPLS.contains(&ether_type) => {
            behind_mpls(bytes, at)?
        }
        Err(Unreadable::NotIp { ether_type, at }) if ether_type == PPPOE_SESSION => {
            behind_ppp(bytes, at)?
        }
        Err(cause) => return Err(cause.into()),
    };
    Ok((place, len))
}

fn behind_ppp(bytes: &[u8], mut at: usize) -> Result<usize, Skipped> {
    if field(bytes, at)? == &HDLC {
        at += HDLC.len();
    }
    // An odd first byte is a whole protocol field, compressed (RFC 1661, 6.5).
    let (protocol, at) = match *field(bytes, at)? {
        [short] if short % 2 == 1 => (short.into(), at + 1),
        _ => (number(bytes, at)?, at + 2),
    };
    match protocol {
        _ if PPP_IP.contains(&protocol) => Ok(at),
        _ if PPP_MPLS.contains(&protocol) => behind_mpls(bytes, at),
        _ => Err(Skipped::PppProtocol(protocol)),
    }
}

/// The labels do not say what follows them. By RFC 4385 its first four bits do: IP's version, or
/// zero for the control word before a pseudowire's Ethernet frame.
fn behind_mpls(bytes: &[u8], mut at: usize) -> Result<usize, Skipped> {
    let mut is_last = false;
    while !is_last {
        is_last = field::<4>(bytes, at)?[2] & 1 == 1;
        at += 4;
    }
    match field::<1>(bytes, at)?[0] >> 4 {
        0 => Ok(LinkHeader::parse(bytes, at + 18, number(bytes, at + 16)?)?.len),
        _ => Ok(at),
    }
}

/// The attributes are in the byte order of the machine that logged them. Every type is below 256.
fn behind_nflog(bytes: &[u8], mut place: Place) -> Result<(Place, usize), Skipped> {
    let mut at = 4;
    loop {
        let (length, kind) = match (number(bytes, at)?, number(bytes, at + 2)?) {
            (length, kind) if kind & 0xff == 0 => (length.swap_bytes(), kind.swap_bytes()),
            big_endian => big_endian,
        };
        match kind {
            NFULA_PAYLOAD => return Ok((place, at + 4)),
            NFULA_PACKET_HDR => [place.stage] = *field(bytes, at + 6)?,
            _ => {}
        }
        at += usize::from(length).max(4).next_multiple_of(4);
    }
}

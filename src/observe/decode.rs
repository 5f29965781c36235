//! Reads a captured frame down to its TCP or UDP header. Unlike the relay's frames it may be cut
//! short anywhere, and its checksums may be unfinished.

use std::net::IpAddr;

use smoltcp::wire::{
    IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpProtocol, Ipv4Packet, Ipv6Packet, TCP_HEADER_LEN,
    TcpPacket, UDP_HEADER_LEN,
};

use super::Frame;
use crate::relay::{TcpHeader, read_tcp_header};

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const VLAN_TYPES: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const PPPOE_SESSION: u16 = 0x8864;
/// Its own header and PPP's protocol field.
const PPPOE_LEN: usize = 8;
/// VLAN tags and IPv6 extension headers that are followed.
const MOST_HEADERS: usize = 8;

/// What comes before the IP header. The numbers are those of tcpdump.org's list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkType {
    Ethernet,
    Ip,
    /// Four bytes that name the address family.
    Loopback,
    LinuxCooked,
    LinuxCooked2,
    Unsupported,
}

/// The two ends of a connection, the lower first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FlowKey {
    pub ends: [(IpAddr, u16); 2],
    pub is_tcp: bool,
}

#[derive(Debug)]
pub struct Packet {
    pub key: FlowKey,
    /// Which of the key's ends sent it.
    pub from: usize,
    /// Where it was seen. A router's capture of all its interfaces has each packet twice.
    pub place: Place,
    pub payload: u32,
    pub tcp: Option<TcpHeader>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    interface: u32,
    vlan: u16,
    is_outgoing: bool,
}

/// Why a frame is left out. [`Totals`](super::Totals) describes each.
#[derive(Debug)]
pub enum Omission {
    Other,
    Short,
    Foreign,
}

struct Datagram<'a> {
    addresses: [IpAddr; 2],
    protocol: IpProtocol,
    /// What was captured of its payload, and how long that was on the wire.
    payload: &'a [u8],
    length: usize,
}

impl LinkType {
    pub fn from_number(number: i32) -> Self {
        match number {
            1 => Self::Ethernet,
            12 | 14 | 101 | 228 | 229 => Self::Ip,
            0 | 108 => Self::Loopback,
            113 => Self::LinuxCooked,
            276 => Self::LinuxCooked2,
            _ => Self::Unsupported,
        }
    }
}

pub fn decode(frame: &Frame<'_>) -> Result<Packet, Omission> {
    let (place, ip) = strip_link(frame)?;
    let on_the_wire = frame.length.saturating_sub(frame.bytes.len() - ip.len());
    let datagram = match field::<1>(ip, 0)?[0] >> 4 {
        4 => ipv4(ip, on_the_wire)?,
        6 => ipv6(ip, on_the_wire)?,
        _ => return Err(Omission::Other),
    };
    transport(place, &datagram)
}

fn strip_link<'a>(frame: &Frame<'a>) -> Result<(Place, &'a [u8]), Omission> {
    let (bytes, outgoing) = (frame.bytes, libc::PACKET_OUTGOING);
    let mut place = Place {
        interface: frame.interface,
        vlan: 0,
        is_outgoing: false,
    };
    let (mut kind, mut at) = match frame.link {
        LinkType::Ethernet => (number(bytes, 12)?, 14),
        LinkType::Ip => (IPV4, 0),
        LinkType::Loopback => (IPV4, 4),
        LinkType::LinuxCooked => {
            place.is_outgoing = number(bytes, 0)? == u16::from(outgoing);
            (number(bytes, 14)?, 16)
        }
        LinkType::LinuxCooked2 => {
            place.interface = u32::from_be_bytes(field(bytes, 4)?);
            place.is_outgoing = field(bytes, 10)? == [outgoing];
            (number(bytes, 0)?, 20)
        }
        LinkType::Unsupported => return Err(Omission::Foreign),
    };
    for _ in 0..MOST_HEADERS {
        if !VLAN_TYPES.contains(&kind) {
            break;
        }
        (place.vlan, kind) = (number(bytes, at)? & 0x0fff, number(bytes, at + 2)?);
        at += 4;
    }
    match kind {
        IPV4 | IPV6 => {}
        // RFC 1332 and RFC 5072.
        PPPOE_SESSION if matches!(number(bytes, at + PPPOE_LEN - 2)?, 0x0021 | 0x0057) => {
            at += PPPOE_LEN
        }
        _ => return Err(Omission::Other),
    }
    Ok((place, bytes.get(at..).ok_or(Omission::Short)?))
}

fn ipv4(bytes: &[u8], on_the_wire: usize) -> Result<Datagram<'_>, Omission> {
    let ip = Ipv4Packet::new_unchecked(field::<IPV4_HEADER_LEN>(bytes, 0)?);
    let header = usize::from(ip.header_len());
    if ip.frag_offset() != 0 || header < IPV4_HEADER_LEN {
        return Err(Omission::Other);
    }
    Ok(Datagram {
        addresses: [ip.src_addr().into(), ip.dst_addr().into()],
        protocol: ip.next_header(),
        payload: bytes.get(header..).ok_or(Omission::Short)?,
        length: stated_or(ip.total_len(), on_the_wire).saturating_sub(header),
    })
}

fn ipv6(bytes: &[u8], on_the_wire: usize) -> Result<Datagram<'_>, Omission> {
    let ip = Ipv6Packet::new_unchecked(field::<IPV6_HEADER_LEN>(bytes, 0)?);
    let mut datagram = Datagram {
        addresses: [ip.src_addr().into(), ip.dst_addr().into()],
        protocol: ip.next_header(),
        payload: &bytes[IPV6_HEADER_LEN..],
        length: stated_or(
            ip.payload_len(),
            on_the_wire.saturating_sub(IPV6_HEADER_LEN),
        ),
    };
    for _ in 0..MOST_HEADERS {
        // RFC 8200, section 4.
        let length = match datagram.protocol {
            IpProtocol::HopByHop | IpProtocol::Ipv6Route | IpProtocol::Ipv6Opts => {
                8 + 8 * usize::from(field::<1>(datagram.payload, 1)?[0])
            }
            IpProtocol::Ipv6Frag if number(datagram.payload, 2)? >> 3 == 0 => 8,
            _ => break,
        };
        datagram.protocol = datagram.payload[0].into();
        datagram.payload = datagram.payload.get(length..).ok_or(Omission::Short)?;
        datagram.length = datagram.length.saturating_sub(length);
    }
    Ok(datagram)
}

/// A merged frame may be too long for its length field, which is then zero.
fn stated_or(stated: u16, on_the_wire: usize) -> usize {
    if stated == 0 {
        on_the_wire
    } else {
        stated.into()
    }
}

fn transport(place: Place, datagram: &Datagram<'_>) -> Result<Packet, Omission> {
    let bytes = datagram.payload;
    let (header, is_tcp) = match datagram.protocol {
        IpProtocol::Udp => (UDP_HEADER_LEN, false),
        IpProtocol::Tcp => {
            let fixed = TcpPacket::new_unchecked(field::<TCP_HEADER_LEN>(bytes, 0)?);
            (usize::from(fixed.header_len()).max(TCP_HEADER_LEN), true)
        }
        _ => return Err(Omission::Other),
    };
    let payload = datagram.length.checked_sub(header).ok_or(Omission::Other)?;
    let payload = u32::try_from(payload).map_err(|_| Omission::Other)?;
    let [source, destination] = datagram.addresses;
    let mut ends = [
        (source, number(bytes, 0)?),
        (destination, number(bytes, 2)?),
    ];
    let from = usize::from(ends[0] > ends[1]);
    ends.rotate_left(from);
    Ok(Packet {
        key: FlowKey { ends, is_tcp },
        from,
        place,
        payload,
        tcp: is_tcp.then(|| read_tcp_header(&bytes[..header.min(bytes.len())], payload)),
    })
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], Omission> {
    bytes
        .get(at..)
        .and_then(<[u8]>::first_chunk)
        .copied()
        .ok_or(Omission::Short)
}

fn number(bytes: &[u8], at: usize) -> Result<u16, Omission> {
    field(bytes, at).map(u16::from_be_bytes)
}

//! Reads a captured frame down to its TCP or UDP header. Unlike the relay's frames it may be cut
//! short anywhere, and its checksums may be unfinished.

use std::net::IpAddr;

use smoltcp::wire::{IpProtocol, TCP_HEADER_LEN, TcpPacket, UDP_HEADER_LEN};

use super::Frame;
use crate::wire::ip::IpHeader;
use crate::wire::link::LinkHeader;
use crate::wire::tcp_header::{TcpHeader, read_tcp_header};
use crate::wire::{Unreadable, field, number};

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

pub fn decode(frame: &Frame<'_>) -> Result<Packet, Unreadable> {
    let (place, link_len) = link(frame)?;
    let packet = frame.bytes.get(link_len..).ok_or(Unreadable::Short)?;
    let ip = IpHeader::parse(packet)?;
    let on_the_wire = frame.length.saturating_sub(link_len);
    let length = ip.packet_len.unwrap_or(on_the_wire).saturating_sub(ip.len);
    transport(place, &ip, &packet[ip.len..], length)
}

/// Where the frame was seen, and the length of all that precedes its IP header.
fn link(frame: &Frame<'_>) -> Result<(Place, usize), Unreadable> {
    let (bytes, outgoing) = (frame.bytes, libc::PACKET_OUTGOING);
    let mut place = Place {
        interface: frame.interface,
        vlan: 0,
        is_outgoing: false,
    };
    let link = match frame.link {
        LinkType::Ethernet => LinkHeader::ethernet(bytes)?,
        LinkType::Ip => return Ok((place, 0)),
        LinkType::Loopback => return Ok((place, 4)),
        LinkType::LinuxCooked => {
            place.is_outgoing = number(bytes, 0)? == u16::from(outgoing);
            LinkHeader::parse(bytes, 16, number(bytes, 14)?)?
        }
        LinkType::LinuxCooked2 => {
            place.interface = u32::from_be_bytes(*field(bytes, 4)?);
            place.is_outgoing = field(bytes, 10)? == &[outgoing];
            LinkHeader::parse(bytes, 20, number(bytes, 0)?)?
        }
        LinkType::Unsupported => return Err(Unreadable::Other),
    };
    place.vlan = link.inner_vlan;
    Ok((place, link.len))
}

/// `bytes` are what was captured of the IP packet's payload, which was `length` long on the wire.
fn transport(
    place: Place,
    ip: &IpHeader<'_>,
    bytes: &[u8],
    length: usize,
) -> Result<Packet, Unreadable> {
    let (header, is_tcp) = match ip.protocol {
        IpProtocol::Udp => (UDP_HEADER_LEN, false),
        IpProtocol::Tcp => {
            let fixed = TcpPacket::new_unchecked(field::<TCP_HEADER_LEN>(bytes, 0)?);
            (usize::from(fixed.header_len()).max(TCP_HEADER_LEN), true)
        }
        _ => return Err(Unreadable::Other),
    };
    let payload = length.checked_sub(header).ok_or(Unreadable::Other)?;
    let payload = u32::try_from(payload).map_err(|_| Unreadable::Other)?;
    let mut ends = [
        (ip.source().into(), number(bytes, 0)?),
        (ip.destination().into(), number(bytes, 2)?),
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

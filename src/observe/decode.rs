//! Reads a captured frame down to its TCP or UDP header. Unlike the relay's frames it may be cut
//! short anywhere, and its checksums may be unfinished.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use smoltcp::wire::{
    IpProtocol, Ipv4Packet, Ipv6Packet, TCP_HEADER_LEN, TcpPacket, UDP_HEADER_LEN,
};

use super::link::{Place, find_ip};
use super::{Frame, Skipped};
use crate::units::Instant;
use crate::wire::{Fixed, IpHeader, TcpHeader, field, number, read_tcp_header};

/// So much of a datagram's payload tells it from the next. It covers the counters of WireGuard and RTP.
const TELLING_BYTES: usize = 24;

/// The two ends of a connection, the lower first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowKey {
    pub ends: [(IpAddr, u16); 2],
    pub is_tcp: bool,
}

#[derive(Debug)]
pub struct Packet {
    pub at: Instant,
    /// If not, `at` only gives its place in the order.
    pub is_timed: bool,
    pub key: FlowKey,
    /// Which of the key's ends sent it.
    pub from: usize,
    pub place: Place,
    pub hop_limit: u8,
    /// A hash of what no router and no NAT changes. `None` if any other packet might have the same.
    pub fingerprint: Option<u64>,
    pub payload: u32,
    pub tcp: Option<TcpHeader>,
}

pub fn decode(frame: &Frame<'_>) -> Result<Packet, Skipped> {
    let (place, link_len) = find_ip(frame)?;
    let bytes = frame.bytes.get(link_len..).ok_or(Skipped::Short)?;
    let ip = IpHeader::parse(bytes)?;
    let bytes = &bytes[ip.len..];
    let (header, is_tcp) = match ip.protocol {
        IpProtocol::Udp => (UDP_HEADER_LEN, false),
        IpProtocol::Tcp => {
            let fixed = TcpPacket::new_unchecked(field::<TCP_HEADER_LEN>(bytes, 0)?);
            (usize::from(fixed.header_len()).max(TCP_HEADER_LEN), true)
        }
        other => return Err(Skipped::IpProtocol(other.into())),
    };
    let on_the_wire = frame.length.saturating_sub(link_len);
    let length = ip.packet_len.unwrap_or(on_the_wire);
    let payload = length.checked_sub(ip.len + header).map(u32::try_from);
    let payload = payload.and_then(Result::ok).ok_or(Skipped::Headless)?;
    let mut ends = [
        (ip.source().into(), number(bytes, 0)?),
        (ip.destination().into(), number(bytes, 2)?),
    ];
    let from = usize::from(ends[0] > ends[1]);
    ends.rotate_left(from);
    let (ident, hop_limit) = match ip.fixed {
        Fixed::V4(fixed) => {
            let fixed = Ipv4Packet::new_unchecked(fixed);
            (fixed.ident(), fixed.hop_limit())
        }
        Fixed::V6(fixed) => (0, Ipv6Packet::new_unchecked(fixed).hop_limit()),
    };
    let (header, data) = bytes.split_at(header.min(bytes.len()));
    let tcp = is_tcp.then(|| read_tcp_header(header, payload));
    let data = &data[..data.len().min(TELLING_BYTES).min(payload as usize)];
    Ok(Packet {
        at: frame.at.unwrap_or(Instant::ZERO),
        is_timed: frame.at.is_some(),
        key: FlowKey { ends, is_tcp },
        from,
        place,
        hop_limit,
        fingerprint: fingerprint(ident, payload, tcp.as_ref(), data),
        payload,
        tcp,
    })
}

/// `ident` is IPv4's, and `data` the beginning of the payload.
fn fingerprint(ident: u16, payload: u32, tcp: Option<&TcpHeader>, data: &[u8]) -> Option<u64> {
    let mut hasher = DefaultHasher::new();
    (ident, payload).hash(&mut hasher);
    match tcp.map(|it| &it.segment) {
        Some(it) => {
            let clock = it.timestamp.map(|option| option.value);
            let ends = (it.flags.fin, it.flags.rst);
            (it.seq.0, it.ack.0, it.window, clock, it.sack[0], ends).hash(&mut hasher);
        }
        None if ident == 0 && data.iter().all(|&byte| byte == data[0]) => return None,
        None => data.hash(&mut hasher),
    }
    Some(hasher.finish())
}

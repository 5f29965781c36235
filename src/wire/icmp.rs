//! ICMP's "fragmentation needed" and ICMPv6's "packet too big".

use smoltcp::wire::{
    Icmpv4DstUnreachable, Icmpv4Message, Icmpv4Packet, Icmpv6Message, Icmpv6Packet, IpAddress,
    IpEndpoint, IpProtocol, TcpSeqNumber,
};

use super::Key;
use super::frame::Side;
use super::ip::IpHeader;
use super::parse::Datagram;

/// A router on one side could not forward a segment that was on its way to that side's host.
#[derive(Debug)]
pub struct TooBig {
    pub key: Key,
    pub seq: TcpSeqNumber,
    pub mtu: u32,
}

impl TooBig {
    pub fn parse(datagram: &Datagram<'_>, from: Side, checksum_trusted: bool) -> Option<Self> {
        let (mtu, quote) = mtu_and_quote(datagram, checksum_trusted)?;
        let ip = IpHeader::parse(quote).ok()?;
        // RFC 792 promises eight bytes of the segment: the ports and the sequence number.
        let &[a, b, c, d, ref seq @ ..] = quote[ip.len..].first_chunk::<8>()?;
        let source = IpEndpoint::new(ip.source(), u16::from_be_bytes([a, b]));
        let destination = IpEndpoint::new(ip.destination(), u16::from_be_bytes([c, d]));
        let has_extensions = ip.has_options && datagram.protocol == IpProtocol::Icmpv6;
        let is_tcp = ip.protocol == IpProtocol::Tcp && !has_extensions;
        (is_tcp && ip.source() == datagram.destination).then(|| Self {
            key: Key::new(datagram.vlans, from.other(), source, destination),
            seq: TcpSeqNumber(i32::from_be_bytes(*seq)),
            mtu,
        })
    }
}

fn mtu_and_quote<'a>(datagram: &Datagram<'a>, checksum_trusted: bool) -> Option<(u32, &'a [u8])> {
    match (datagram.protocol, datagram.source, datagram.destination) {
        (IpProtocol::Icmp, IpAddress::Ipv4(_), _) => {
            let icmp = Icmpv4Packet::new_checked(datagram.payload).ok()?;
            let is_too_big = icmp.msg_type() == Icmpv4Message::DstUnreachable
                && icmp.msg_code() == u8::from(Icmpv4DstUnreachable::FragRequired);
            // RFC 1191, section 4: the MTU is where an echo has its sequence number.
            (is_too_big && (checksum_trusted || icmp.verify_checksum()))
                .then(|| (icmp.echo_seq_no().into(), icmp.data()))
        }
        (IpProtocol::Icmpv6, IpAddress::Ipv6(source), IpAddress::Ipv6(destination)) => {
            let icmp = Icmpv6Packet::new_checked(datagram.payload).ok()?;
            let is_too_big = icmp.msg_type() == Icmpv6Message::PktTooBig;
            (is_too_big && (checksum_trusted || icmp.verify_checksum(&source, &destination)))
                .then(|| (icmp.pkt_too_big_mtu(), icmp.payload()))
        }
        _ => None,
    }
}

//! ICMP's "fragmentation needed" and ICMPv6's "packet too big".

use smoltcp::wire::{
    IPV4_HEADER_LEN, IPV6_HEADER_LEN, Icmpv4DstUnreachable, Icmpv4Message, Icmpv4Packet,
    Icmpv6Message, Icmpv6Packet, IpAddress, IpEndpoint, IpProtocol, Ipv4Packet, Ipv6Packet,
    TcpSeqNumber,
};

use super::frame::Side;
use super::key::Key;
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
        let quote = match (datagram.protocol, datagram.source, datagram.destination) {
            (IpProtocol::Icmp, IpAddress::Ipv4(_), _) => {
                Quote::ipv4(datagram.payload, checksum_trusted)?
            }
            (IpProtocol::Icmpv6, IpAddress::Ipv6(source), IpAddress::Ipv6(destination)) => {
                let icmp = Icmpv6Packet::new_checked(datagram.payload).ok()?;
                let sound = checksum_trusted || icmp.verify_checksum(&source, &destination);
                Quote::ipv6(&icmp).filter(|_| sound)?
            }
            _ => return None,
        };
        // RFC 792 promises eight bytes of the segment: the ports and the sequence number.
        let &[a, b, c, d, ref seq @ ..] = quote.transport.first_chunk::<8>()?;
        let source = IpEndpoint::new(quote.source, u16::from_be_bytes([a, b]));
        let destination = IpEndpoint::new(quote.destination, u16::from_be_bytes([c, d]));
        (quote.protocol == IpProtocol::Tcp && quote.source == datagram.destination).then(|| Self {
            key: Key::new(datagram.vlans, from.other(), source, destination),
            seq: TcpSeqNumber(i32::from_be_bytes(*seq)),
            mtu: quote.mtu,
        })
    }
}

/// The quoted packet. It is cut short, so its own length fields would fail smoltcp's checks.
struct Quote<'a> {
    source: IpAddress,
    destination: IpAddress,
    protocol: IpProtocol,
    transport: &'a [u8],
    mtu: u32,
}

impl<'a> Quote<'a> {
    fn ipv4(message: &'a [u8], checksum_trusted: bool) -> Option<Self> {
        let icmp = Icmpv4Packet::new_checked(message).ok()?;
        let too_big = icmp.msg_type() == Icmpv4Message::DstUnreachable
            && Icmpv4DstUnreachable::from(icmp.msg_code()) == Icmpv4DstUnreachable::FragRequired;
        if !too_big || !(checksum_trusted || icmp.verify_checksum()) {
            return None;
        }
        let ip = Ipv4Packet::new_unchecked(icmp.data().get(..IPV4_HEADER_LEN)?);
        Some(Self {
            source: ip.src_addr().into(),
            destination: ip.dst_addr().into(),
            protocol: ip.next_header(),
            transport: icmp.data().get(ip.header_len().into()..)?,
            // RFC 1191, section 4: where an echo has its sequence number.
            mtu: icmp.echo_seq_no().into(),
        })
    }

    fn ipv6(icmp: &Icmpv6Packet<&'a [u8]>) -> Option<Self> {
        if icmp.msg_type() != Icmpv6Message::PktTooBig {
            return None;
        }
        let (header, transport) = icmp.payload().split_at_checked(IPV6_HEADER_LEN)?;
        let ip = Ipv6Packet::new_unchecked(header);
        Some(Self {
            source: ip.src_addr().into(),
            destination: ip.dst_addr().into(),
            protocol: ip.next_header(),
            transport,
            mtu: icmp.pkt_too_big_mtu(),
        })
    }
}

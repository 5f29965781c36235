//! Reads an IPv4 or IPv6 header with its options or extensions.
//!
//! It trusts neither the length field nor the checksum, since captures and ICMP's quotes are cut
//! short. [`Datagram`](super::parse::Datagram) adds those checks.

use smoltcp::wire::{
    IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpAddress, IpProtocol, Ipv4Packet, Ipv6Packet,
};

use super::{Unreadable, field, number};

/// Extension headers that are followed in search of the transport's.
const MOST_EXTENSIONS: usize = 8;

#[derive(Debug, Clone, Copy)]
pub struct IpHeader {
    pub source: IpAddress,
    pub destination: IpAddress,
    /// Of what follows the extension headers.
    pub protocol: IpProtocol,
    /// With options and extension headers, all of which are among the bytes that were parsed.
    pub len: usize,
    /// With the header. A merged packet may be too long for the field, and then states none.
    pub packet_len: Option<usize>,
    /// The DSCP, and ECN in the two low bits.
    pub traffic_class: u8,
    pub hop_limit: u8,
    pub flow_label: u32,
    pub dont_fragment: bool,
    pub is_first_fragment: bool,
    /// IPv4 options, or IPv6 extension headers.
    pub has_options: bool,
}

impl IpHeader {
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<Self, Unreadable> {
        let header = match field::<1>(packet, 0)?[0] >> 4 {
            4 => Self::ipv4(packet)?,
            6 => Self::ipv6(packet)?,
            _ => return Err(Unreadable::Other),
        };
        (header.len <= packet.len())
            .then_some(header)
            .ok_or(Unreadable::Short)
    }

    #[inline]
    fn ipv4(packet: &[u8]) -> Result<Self, Unreadable> {
        let ip = Ipv4Packet::new_unchecked(field::<IPV4_HEADER_LEN>(packet, 0)?);
        let len = usize::from(ip.header_len());
        if ip.frag_offset() != 0 || len < IPV4_HEADER_LEN {
            return Err(Unreadable::Other);
        }
        Ok(Self {
            source: ip.src_addr().into(),
            destination: ip.dst_addr().into(),
            protocol: ip.next_header(),
            len,
            packet_len: (ip.total_len() > 0).then(|| ip.total_len().into()),
            traffic_class: ip.dscp() << 2 | ip.ecn(),
            hop_limit: ip.hop_limit(),
            flow_label: 0,
            dont_fragment: ip.dont_frag(),
            is_first_fragment: ip.more_frags(),
            has_options: len > IPV4_HEADER_LEN,
        })
    }

    #[inline]
    fn ipv6(packet: &[u8]) -> Result<Self, Unreadable> {
        let ip = Ipv6Packet::new_unchecked(field::<IPV6_HEADER_LEN>(packet, 0)?);
        let (mut protocol, mut len) = (ip.next_header(), IPV6_HEADER_LEN);
        let mut is_first_fragment = false;
        for _ in 0..MOST_EXTENSIONS {
            // RFC 8200, section 4.
            let extension_len = match protocol {
                IpProtocol::HopByHop | IpProtocol::Ipv6Route | IpProtocol::Ipv6Opts => {
                    8 + 8 * usize::from(field::<1>(packet, len + 1)?[0])
                }
                IpProtocol::Ipv6Frag if number(packet, len + 2)? >> 3 == 0 => 8,
                _ => break,
            };
            is_first_fragment |= protocol == IpProtocol::Ipv6Frag;
            protocol = packet[len].into();
            len += extension_len;
        }
        Ok(Self {
            source: ip.src_addr().into(),
            destination: ip.dst_addr().into(),
            protocol,
            len,
            packet_len: (ip.payload_len() > 0).then(|| ip.total_len()),
            traffic_class: ip.traffic_class(),
            hop_limit: ip.hop_limit(),
            flow_label: ip.flow_label(),
            dont_fragment: false,
            is_first_fragment,
            has_options: len > IPV6_HEADER_LEN,
        })
    }
}

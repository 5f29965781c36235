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
pub struct IpHeader<'a> {
    pub fixed: Fixed<'a>,
    /// Of what follows the extension headers.
    pub protocol: IpProtocol,
    /// With options and extension headers, all of which are among the bytes that were parsed.
    pub len: usize,
    /// With the header. A merged packet may be too long for the field, and then states none.
    pub packet_len: Option<usize>,
    pub is_first_fragment: bool,
    /// IPv4 options, or IPv6 extension headers.
    pub has_options: bool,
}

/// The part that every packet has. It is read in place, since copies would slow the packet loop.
#[derive(Debug, Clone, Copy)]
pub enum Fixed<'a> {
    V4(&'a [u8; IPV4_HEADER_LEN]),
    V6(&'a [u8; IPV6_HEADER_LEN]),
}

impl<'a> IpHeader<'a> {
    #[inline(always)]
    pub fn parse(packet: &'a [u8]) -> Result<Self, Unreadable> {
        let header = match field::<1>(packet, 0)?[0] >> 4 {
            4 => Self::ipv4(packet)?,
            6 => Self::ipv6(packet)?,
            _ => return Err(Unreadable::Other),
        };
        packet.get(..header.len).ok_or(Unreadable::Short)?;
        Ok(header)
    }

    #[inline]
    pub fn source(&self) -> IpAddress {
        match self.fixed {
            Fixed::V4(bytes) => Ipv4Packet::new_unchecked(bytes).src_addr().into(),
            Fixed::V6(bytes) => Ipv6Packet::new_unchecked(bytes).src_addr().into(),
        }
    }

    #[inline]
    pub fn destination(&self) -> IpAddress {
        match self.fixed {
            Fixed::V4(bytes) => Ipv4Packet::new_unchecked(bytes).dst_addr().into(),
            Fixed::V6(bytes) => Ipv6Packet::new_unchecked(bytes).dst_addr().into(),
        }
    }

    #[inline(always)]
    fn ipv4(packet: &'a [u8]) -> Result<Self, Unreadable> {
        let fixed = field(packet, 0)?;
        let ip = Ipv4Packet::new_unchecked(fixed);
        let len = usize::from(ip.header_len());
        if ip.frag_offset() != 0 || len < IPV4_HEADER_LEN {
            return Err(Unreadable::Other);
        }
        Ok(Self {
            fixed: Fixed::V4(fixed),
            protocol: ip.next_header(),
            len,
            packet_len: (ip.total_len() > 0).then(|| ip.total_len().into()),
            is_first_fragment: ip.more_frags(),
            has_options: len > IPV4_HEADER_LEN,
        })
    }

    #[inline(always)]
    fn ipv6(packet: &'a [u8]) -> Result<Self, Unreadable> {
        let fixed = field(packet, 0)?;
        let ip = Ipv6Packet::new_unchecked(fixed);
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
            fixed: Fixed::V6(fixed),
            protocol,
            len,
            packet_len: (ip.payload_len() > 0).then(|| ip.total_len()),
            is_first_fragment,
            has_options: len > IPV6_HEADER_LEN,
        })
    }
}

//! Reads a frame down to its TCP header. Whatever cannot be read is none of the relay's business.

use smoltcp::wire::{
    ETHERNET_HEADER_LEN, IpAddress, IpEndpoint, IpProtocol, IpVersion, Ipv4Packet, Ipv6Packet,
    TcpPacket,
};

use super::Key;
use super::frame::{Framing, Side};
use super::ip::{Fixed, IpHeader};
use super::link::{LinkHeader, VLAN_TAG_LEN};
use super::segment::{Ecn, Segment};
use super::tcp_header::Unspliceable;
use super::tcp_header::{SynOptions, read_tcp_header};

/// What surrounds a host's segments. Those that we send in its name get the same.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct HeaderTemplate {
    link: [u8; Self::MAX_LINK_LEN],
    link_len: u8,
    pub dscp: u8,
    pub hop_limit: u8,
    pub flow_label: u32,
    pub dont_fragment: bool,
}

impl HeaderTemplate {
    pub const MAX_LINK_LEN: usize = ETHERNET_HEADER_LEN + 2 * VLAN_TAG_LEN;

    /// `link` is at most [`Self::MAX_LINK_LEN`] long.
    pub fn behind(link: &[u8]) -> Self {
        let mut template = Self::default();
        template.set_link_header(link);
        template
    }

    pub fn fits(&self, framing: Framing) -> bool {
        (self.link_len == 0) == (framing == Framing::Ip)
    }

    fn set_link_header(&mut self, link: &[u8]) {
        self.link[..link.len()].copy_from_slice(link);
        self.link_len = link.len() as u8;
    }

    pub fn link_header(&self) -> &[u8] {
        &self.link[..self.link_len.into()]
    }
}

/// An IP packet that is whole and sound, behind a link header that the gateway can reproduce.
#[derive(Debug)]
pub struct Datagram<'a> {
    pub source: IpAddress,
    pub destination: IpAddress,
    pub protocol: IpProtocol,
    pub payload: &'a [u8],
    pub vlans: [u16; 2],
    template: HeaderTemplate,
    ecn: Ecn,
    unspliceable: Option<Unspliceable>,
}

impl<'a> Datagram<'a> {
    // A call would hand the result over through memory, which shows in the cost of each frame.
    #[inline(always)]
    pub fn parse(frame: &'a [u8], framing: Framing) -> Option<Self> {
        let (link_len, vlans) = match framing {
            Framing::Ethernet => {
                let link = LinkHeader::ethernet(frame).ok()?;
                (link.is_plain && frame.get(link.len)? >> 4 == link.version)
                    .then_some((link.len, link.outer_vlans))?
            }
            Framing::Ip => (0, [0; 2]),
        };
        let (link, packet) = frame.split_at(link_len);
        let ip = IpHeader::parse(packet).ok()?;
        let (traffic_class, hop_limit, flow_label, dont_fragment) = match ip.fixed {
            Fixed::V4(_) => {
                let ip =
                    Some(Ipv4Packet::new_unchecked(packet)).filter(Ipv4Packet::verify_checksum)?;
                (ip.dscp() << 2 | ip.ecn(), ip.hop_limit(), 0, ip.dont_frag())
            }
            Fixed::V6(fixed) => {
                let ip = Ipv6Packet::new_unchecked(fixed);
                (ip.traffic_class(), ip.hop_limit(), ip.flow_label(), false)
            }
        };
        let fragment = ip.is_first_fragment.then_some(Unspliceable::Fragment);
        let mut datagram = Self {
            source: ip.source(),
            destination: ip.destination(),
            protocol: ip.protocol,
            payload: packet.get(ip.len..ip.packet_len?)?,
            vlans,
            template: HeaderTemplate {
                dscp: traffic_class >> 2,
                hop_limit,
                flow_label,
                dont_fragment,
                ..HeaderTemplate::default()
            },
            ecn: Ecn::from_bits(traffic_class),
            unspliceable: fragment.or(ip.has_options.then_some(Unspliceable::IpOptions)),
        };
        datagram.template.set_link_header(link);
        Some(datagram)
    }

    pub fn is_fragment(&self) -> bool {
        self.unspliceable == Some(Unspliceable::Fragment)
    }

    pub fn has_extension_headers(&self) -> bool {
        self.source.version() == IpVersion::Ipv6 && self.unspliceable.is_some()
    }
}

/// A TCP segment.
#[derive(Debug)]
pub struct Packet<'a> {
    pub from: Side,
    pub key: Key,
    pub template: HeaderTemplate,
    pub segment: Segment,
    pub syn_options: SynOptions,
    pub unspliceable: Option<Unspliceable>,
    pub tcp: TcpPacket<&'a [u8]>,
}

impl<'a> Packet<'a> {
    pub fn parse(datagram: &Datagram<'a>, from: Side) -> Option<Self> {
        let tcp = TcpPacket::new_checked(datagram.payload).ok()?;
        let source = IpEndpoint::new(datagram.source, tcp.src_port());
        let destination = IpEndpoint::new(datagram.destination, tcp.dst_port());
        let header = &datagram.payload[..tcp.header_len().into()];
        let header = read_tcp_header(header, tcp.payload().len() as u32);
        Some(Self {
            from,
            key: Key::new(datagram.vlans, from, source, destination),
            template: datagram.template,
            segment: Segment {
                ecn: datagram.ecn,
                ..header.segment
            },
            syn_options: header.syn_options,
            unspliceable: datagram.unspliceable.or(header.unspliceable),
            tcp,
        })
    }

    pub fn payload(&self) -> &'a [u8] {
        self.tcp.payload()
    }

    /// A first fragment cannot be checked, and is never taken in.
    pub fn checksum_holds(&self) -> bool {
        let hosts = self.key.hosts;
        self.unspliceable == Some(Unspliceable::Fragment)
            || self.tcp.verify_checksum(&hosts.lan.addr, &hosts.wan.addr)
    }
}

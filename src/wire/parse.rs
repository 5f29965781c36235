//! Reads a frame down to its TCP header. Whatever cannot be read is none of the relay's business.

use smoltcp::wire::{
    EthernetFrame, EthernetProtocol, IpAddress, IpEndpoint, IpProtocol, Ipv4Packet, Ipv6Packet,
    TcpPacket,
};

use super::frame::{Framing, Side};
use super::key::Key;
use super::segment::{Ecn, Segment};
use super::tcp_header::{SynOptions, read_tcp_header};

const VLAN_TYPES: [u16; 2] = [0x8100, 0x88a8];
const VLAN_TAG_LEN: usize = 4;
/// Extension headers that are followed in search of the TCP header.
const MAX_EXTENSIONS: usize = 8;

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
    pub const MAX_LINK_LEN: usize = smoltcp::wire::ETHERNET_HEADER_LEN + 2 * VLAN_TAG_LEN;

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

/// Something in a segment that a splice would lose or break.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unspliceable {
    Signed,
    Multipath,
    FastOpen,
    AccurateEcn,
    Urgent,
    Fragment,
    IpOptions,
    UnknownOption,
}

impl Unspliceable {
    /// From the IANA registry of TCP option kinds.
    pub(super) fn of_option(kind: u8) -> Self {
        match kind {
            19 | 29 => Self::Signed,
            30 => Self::Multipath,
            34 => Self::FastOpen,
            172 | 174 => Self::AccurateEcn,
            _ => Self::UnknownOption,
        }
    }
}

/// An IP packet, or as much of one as an ICMP message quotes.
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
    pub fn parse(frame: &'a [u8], framing: Framing) -> Option<Self> {
        let (link, vlans) = match framing {
            Framing::Ethernet => link_header(frame)?,
            Framing::Ip => (&[][..], [0; 2]),
        };
        let ip = &frame[link.len()..];
        let mut datagram = match ip.first()? >> 4 {
            4 => Self::ipv4(ip)?,
            6 => Self::ipv6(ip)?,
            _ => return None,
        };
        datagram.vlans = vlans;
        datagram.template.set_link_header(link);
        Some(datagram)
    }

    pub fn is_fragment(&self) -> bool {
        self.unspliceable == Some(Unspliceable::Fragment)
    }

    fn ipv4(bytes: &'a [u8]) -> Option<Self> {
        let ip = Ipv4Packet::new_checked(bytes).ok()?;
        if ip.frag_offset() != 0 || !ip.verify_checksum() {
            return None;
        }
        let has_options = usize::from(ip.header_len()) > smoltcp::wire::IPV4_HEADER_LEN;
        Some(Self {
            source: ip.src_addr().into(),
            destination: ip.dst_addr().into(),
            protocol: ip.next_header(),
            payload: ip.payload(),
            vlans: [0; 2],
            template: HeaderTemplate {
                dscp: ip.dscp(),
                hop_limit: ip.hop_limit(),
                dont_fragment: ip.dont_frag(),
                ..HeaderTemplate::default()
            },
            ecn: Ecn::from_bits(ip.ecn()),
            unspliceable: ip
                .more_frags()
                .then_some(Unspliceable::Fragment)
                .or(has_options.then_some(Unspliceable::IpOptions)),
        })
    }

    fn ipv6(bytes: &'a [u8]) -> Option<Self> {
        let ip = Ipv6Packet::new_checked(bytes).ok()?;
        let mut datagram = Self {
            source: ip.src_addr().into(),
            destination: ip.dst_addr().into(),
            protocol: ip.next_header(),
            payload: ip.payload(),
            vlans: [0; 2],
            template: HeaderTemplate {
                dscp: ip.traffic_class() >> 2,
                hop_limit: ip.hop_limit(),
                flow_label: ip.flow_label(),
                ..HeaderTemplate::default()
            },
            ecn: Ecn::from_bits(ip.traffic_class()),
            unspliceable: None,
        };
        for _ in 0..MAX_EXTENSIONS {
            // RFC 8200, section 4.
            let (len, unspliceable) = match (datagram.protocol, datagram.payload) {
                (
                    IpProtocol::HopByHop | IpProtocol::Ipv6Route | IpProtocol::Ipv6Opts,
                    [_, units, ..],
                ) => (
                    8 + 8 * usize::from(*units),
                    datagram.unspliceable.unwrap_or(Unspliceable::IpOptions),
                ),
                (IpProtocol::Ipv6Frag, [_, _, 0, 0..8, ..]) => (8, Unspliceable::Fragment),
                _ => break,
            };
            datagram.protocol = datagram.payload[0].into();
            datagram.payload = datagram.payload.get(len..)?;
            datagram.unspliceable = Some(unspliceable);
        }
        Some(datagram)
    }
}

/// The Ethernet header of an IP frame with its VLAN tags, and the tags' identifiers.
fn link_header(frame: &[u8]) -> Option<(&[u8], [u16; 2])> {
    let mut ethertype = EthernetFrame::new_checked(frame).ok()?.ethertype();
    let mut len = smoltcp::wire::ETHERNET_HEADER_LEN;
    let mut vlans = [0; 2];
    for vlan in &mut vlans {
        if VLAN_TYPES.contains(&ethertype.into()) {
            let &[a, b, c, d] = frame.get(len..)?.first_chunk()?;
            *vlan = u16::from_be_bytes([a, b]) & 0x0fff;
            ethertype = u16::from_be_bytes([c, d]).into();
            len += VLAN_TAG_LEN;
        }
    }
    let version = frame.get(len)? >> 4;
    matches!(
        (ethertype, version),
        (EthernetProtocol::Ipv4, 4) | (EthernetProtocol::Ipv6, 6)
    )
    .then(|| (&frame[..len], vlans))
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

//! The packets of a wire, as views of the frames that a TAP hands over.
//!
//! An offloaded frame stands for many packets. Each meets its own fate on the link, but gets
//! headers only when it is delivered, and its payload is never copied.

use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;

use smoltcp::wire::{
    ETHERNET_HEADER_LEN, EthernetFrame, EthernetProtocol, IPV6_HEADER_LEN, Icmpv6Message,
    IpAddress, IpProtocol, IpVersion, Ipv4Packet, Ipv6Packet, TcpPacket, checksum,
};

use crate::lab::link::Packet;
use crate::port::tap::vnet;
use crate::wire::{self, Ecn, Fixed, IpHeader, LinkHeader, Offload, Outgoing};

/// Ethernet, and IPv4 and TCP with all the options that they can hold.
const LONGEST_HEADERS: usize = ETHERNET_HEADER_LEN + 60 + 60;
/// The bytes of a TCP header whose only option is a timestamp.
const TIMESTAMPED_HEADER: u8 = 32;

#[derive(Debug)]
pub struct WirePacket {
    /// As it was read, behind its `virtio_net_hdr`.
    read: Arc<[u8]>,
    /// `None` if the frame is one packet.
    layout: Option<Layout>,
    /// This piece's part of the frame: its payload, or without a layout all of it.
    span: Range<usize>,
    marked: bool,
}

/// Where things are in an offloaded frame.
#[derive(Debug, Clone, Copy)]
struct Layout {
    version: IpVersion,
    tcp_start: usize,
    payload_start: usize,
    segment_size: usize,
}

/// The packets that one read from a TAP stands for.
pub fn cut(read: &[u8]) -> impl Iterator<Item = WirePacket> + use<> {
    let frame = vnet::decode(read);
    let length = frame.as_ref().map_or(0, |frame| frame.bytes.len());
    let layout = frame.and_then(|frame| Layout::of(frame.bytes, frame.segment_size?));
    let (first, step) = layout.map_or((0, length.max(1)), |at| (at.payload_start, at.segment_size));
    let read = Arc::<[u8]>::from(read);
    (first..length).step_by(step).map(move |start| WirePacket {
        read: Arc::clone(&read),
        layout,
        span: start..length.min(start + step),
        marked: false,
    })
}

impl Layout {
    fn of(frame: &[u8], segment_size: u16) -> Option<Self> {
        let (version, tcp_start, tcp) = tcp_segment(frame)?;
        let layout = Self {
            version,
            tcp_start,
            payload_start: tcp_start + usize::from(tcp.header_len()),
            segment_size: segment_size.into(),
        };
        (layout.payload_start <= LONGEST_HEADERS).then_some(layout)
    }
}

impl WirePacket {
    pub fn wire_length(&self) -> usize {
        self.layout.map_or(0, |layout| layout.payload_start) + self.span.len()
    }

    /// Whether this is ARP or IPv6 neighbour discovery. A real path's next hop is close by, so
    /// these are neither delayed nor lost.
    pub fn finds_neighbours(&self) -> bool {
        let is_ndisc = |&kind: &u8| Icmpv6Message::from(kind).is_ndisc();
        match ip_packet(self.frame()) {
            Some((ip, payload)) => {
                ip.protocol == IpProtocol::Icmpv6 && payload.first().is_some_and(is_ndisc)
            }
            None => {
                wire::number(self.frame(), ETHERNET_HEADER_LEN - 2)
                    == Ok(EthernetProtocol::Arp.into())
            }
        }
    }

    /// Takes in `next` if it follows on in the same frame and is marked alike.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let follows = Arc::ptr_eq(&self.read, &next.read)
            && self.span.end == next.span.start
            && self.marked == next.marked;
        if follows {
            self.span.end = next.span.end;
        }
        follows
    }

    /// Gives `write` the parts of what a TAP must be given.
    pub fn write<T>(&self, write: impl FnOnce(&[IoSlice<'_>]) -> T) -> T {
        let frame = self.frame();
        let longest = frame.len().min(LONGEST_HEADERS);
        let mut headers = [0; LONGEST_HEADERS];
        let headers = &mut headers[..self.layout.map_or(longest, |at| at.payload_start)];
        headers.copy_from_slice(&frame[..headers.len()]);
        if self.marked {
            set_congested(headers);
        }
        let Some(layout) = self.layout else {
            let parts = [&self.read[..vnet::LENGTH], headers, &frame[longest..]];
            return write(&parts.map(IoSlice::new));
        };
        self.fit_headers(layout, headers);
        let several = self.span.len() > layout.segment_size;
        let prefix = vnet::encode(&Outgoing {
            headers,
            payload: &[],
            offload: Some(Offload {
                version: layout.version,
                tcp_start: layout.tcp_start as u16,
                segment_size: several.then_some(layout.segment_size as u16),
            }),
        });
        write(&[&prefix[..], headers, &frame[self.span.clone()]].map(IoSlice::new))
    }

    /// Turns the whole frame's headers into this piece's, as segmentation offload does.
    fn fit_headers(&self, layout: Layout, headers: &mut [u8]) {
        let skipped = self.span.start - layout.payload_start;
        let (ip, tcp) = headers.split_at_mut(layout.tcp_start);
        let ip = &mut ip[ETHERNET_HEADER_LEN..];
        let (ip_header, tcp_length) = (ip.len(), tcp.len() + self.span.len());
        let [source, destination]: [IpAddress; 2] = match layout.version {
            IpVersion::Ipv4 => {
                let mut ip = Ipv4Packet::new_unchecked(ip);
                ip.set_total_len((ip_header + tcp_length) as u16);
                let place = (skipped / layout.segment_size) as u16;
                ip.set_ident(ip.ident().wrapping_add(place));
                ip.fill_checksum();
                [ip.src_addr().into(), ip.dst_addr().into()]
            }
            IpVersion::Ipv6 => {
                let mut ip = Ipv6Packet::new_unchecked(ip);
                ip.set_payload_len((ip_header - IPV6_HEADER_LEN + tcp_length) as u16);
                [ip.src_addr().into(), ip.dst_addr().into()]
            }
        };
        let is_last = self.span.end == self.frame().len();
        let mut tcp = TcpPacket::new_unchecked(tcp);
        tcp.set_seq_number(tcp.seq_number() + skipped);
        tcp.set_cwr(tcp.cwr() && skipped == 0);
        tcp.set_psh(tcp.psh() && is_last);
        tcp.set_fin(tcp.fin() && is_last);
        let length = tcp_length as u32;
        let pseudo = checksum::pseudo_header(&source, &destination, IpProtocol::Tcp, length);
        tcp.set_checksum(pseudo);
    }

    fn frame(&self) -> &[u8] {
        &self.read[vnet::LENGTH..]
    }
}

impl Packet for WirePacket {
    fn mark(&mut self) -> bool {
        let bits = ip_packet(self.frame()).map(|(ip, _)| match ip.fixed {
            Fixed::V4(ip) => Ipv4Packet::new_unchecked(ip).ecn(),
            Fixed::V6(ip) => Ipv6Packet::new_unchecked(ip).traffic_class(),
        });
        self.marked = bits.is_some_and(|bits| Ecn::from_bits(bits) != Ecn::NotCapable);
        self.marked
    }

    fn supersedes(&self, earlier: &Self) -> bool {
        let flow = plain_ack(self.frame());
        flow.is_some() && flow == plain_ack(earlier.frame())
    }
}

/// The ports of a TCP segment that has no data, no flag but ACK and no option but a timestamp.
fn plain_ack(frame: &[u8]) -> Option<(u16, u16)> {
    let (_, _, tcp) = tcp_segment(frame)?;
    let has_news = tcp.syn() || tcp.fin() || tcp.rst() || tcp.ece();
    let is_plain = tcp.payload().is_empty() && tcp.header_len() <= TIMESTAMPED_HEADER && !has_news;
    is_plain.then(|| (tcp.src_port(), tcp.dst_port()))
}

/// The well-formed TCP segment in a frame, with its IP version and its place in the frame.
fn tcp_segment(frame: &[u8]) -> Option<(IpVersion, usize, TcpPacket<&[u8]>)> {
    let (ip, payload) = ip_packet(frame).filter(|(ip, _)| ip.protocol == IpProtocol::Tcp)?;
    let tcp = TcpPacket::new_checked(payload).ok()?;
    Some((ip.source().version(), ETHERNET_HEADER_LEN + ip.len, tcp))
}

/// The IP header in a frame without a VLAN tag, and what follows it.
fn ip_packet(frame: &[u8]) -> Option<(IpHeader<'_>, &[u8])> {
    let link = LinkHeader::ethernet(frame).ok();
    let packet = &frame[link.filter(|it| it.len == ETHERNET_HEADER_LEN)?.len..];
    let ip = IpHeader::parse(packet).ok()?;
    Some((ip, &packet[ip.len..]))
}

/// `headers` are those of a frame that [`ip_packet`] accepts.
fn set_congested(headers: &mut [u8]) {
    let mut frame = EthernetFrame::new_unchecked(headers);
    if frame.ethertype() == EthernetProtocol::Ipv4 {
        let mut ip = Ipv4Packet::new_unchecked(frame.payload_mut());
        ip.set_ecn(Ecn::Congested.bits());
        ip.fill_checksum();
    } else {
        let mut ip = Ipv6Packet::new_unchecked(frame.payload_mut());
        ip.set_traffic_class(ip.traffic_class() | Ecn::Congested.bits());
    }
}

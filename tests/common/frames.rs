//! Builds and reads frames without the relay's own code, and does the kernel's offload work.

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    IpAddress, IpEndpoint, IpProtocol, IpRepr, IpVersion, Ipv4Packet, Ipv6Packet, TcpOption,
    TcpPacket, checksum,
};

use longhaul::relay::{Policy, Relay, Settings, Share};
use longhaul::wire::{Ecn, Flags, Frame, Link, Outgoing, Segment, Side, Sides, Sink, Timestamp};

pub fn endpoints(version: IpVersion) -> Sides<IpEndpoint> {
    let address = |host: u8| match version {
        IpVersion::Ipv4 => IpAddress::v4(192, 0, 2, host),
        IpVersion::Ipv6 => IpAddress::v6(0x2001, 0xdb8, 0, 0, 0, 0, 0, host.into()),
    };
    Sides {
        lan: IpEndpoint::new(address(1), 40_000),
        wan: IpEndpoint::new(address(2), 443),
    }
}

/// A TCP segment in an IP packet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    pub source: IpEndpoint,
    pub destination: IpEndpoint,
    pub segment: Segment,
    pub offer: Offer,
    pub payload: Vec<u8>,
}

/// The options of a SYN.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Offer {
    pub mss: Option<u16>,
    pub scale: Option<u8>,
    pub sack: bool,
}

impl Packet {
    pub fn new(version: IpVersion, from: Side, segment: Segment, payload: Vec<u8>) -> Self {
        let hosts = endpoints(version);
        Self {
            source: hosts[from],
            destination: hosts[from.other()],
            segment,
            offer: Offer::default(),
            payload,
        }
    }

    /// Makes it part of another connection, whose LAN port is higher by `distance`.
    pub fn move_port(&mut self, from: Side, distance: u16) {
        match from {
            Side::Lan => self.source.port += distance,
            Side::Wan => self.destination.port += distance,
        }
    }

    /// The ICMP message with which a router would refuse it, without the ICMP checksum.
    pub fn too_big(&self, mtu: u16) -> Vec<u8> {
        let (protocol, kind, code) = match self.source.addr.version() {
            IpVersion::Ipv4 => (IpProtocol::Icmp, 3, 4),
            IpVersion::Ipv6 => (IpProtocol::Icmpv6, 2, 0),
        };
        let [high, low] = mtu.to_be_bytes();
        let message = [&[kind, code, 0, 0, 0, 0, high, low], &self.to_bytes()[..]].concat();
        let (router, source) = (self.destination.addr, self.source.addr);
        let ip = IpRepr::new(router, source, protocol, message.len(), 64);
        let mut bytes = vec![0; ip.buffer_len()];
        ip.emit(&mut bytes[..], &ChecksumCapabilities::default());
        bytes[ip.header_len()..].copy_from_slice(&message);
        bytes
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.with_options(&[])
    }

    /// The bytes, with `extra` before the usual options.
    pub fn with_options(&self, extra: &[u8]) -> Vec<u8> {
        let (segment, options) = (&self.segment, self.options(extra));
        let (source, destination) = (self.source.addr, self.destination.addr);
        let tcp_len = 20 + options.len() + self.payload.len();
        let ip = IpRepr::new(source, destination, IpProtocol::Tcp, tcp_len, 64);
        let mut bytes = vec![0; ip.buffer_len()];
        ip.emit(&mut bytes[..], &ChecksumCapabilities::default());
        if source.version() == IpVersion::Ipv4 {
            let mut header = Ipv4Packet::new_unchecked(&mut bytes);
            header.set_ecn(segment.ecn.bits());
            header.fill_checksum();
        } else {
            Ipv6Packet::new_unchecked(&mut bytes).set_traffic_class(segment.ecn.bits());
        }
        let mut tcp = TcpPacket::new_unchecked(&mut bytes[ip.header_len()..]);
        tcp.set_src_port(self.source.port);
        tcp.set_dst_port(self.destination.port);
        tcp.set_seq_number(segment.seq);
        tcp.set_ack_number(segment.ack);
        tcp.set_header_len(20 + options.len() as u8);
        tcp.set_fin(segment.flags.fin);
        tcp.set_syn(segment.flags.syn);
        tcp.set_rst(segment.flags.rst);
        tcp.set_psh(segment.flags.psh);
        tcp.set_ack(segment.flags.ack);
        tcp.set_ece(segment.flags.ece);
        tcp.set_cwr(segment.flags.cwr);
        tcp.set_window_len(segment.window);
        tcp.options_mut().copy_from_slice(&options);
        tcp.payload_mut().copy_from_slice(&self.payload);
        tcp.fill_checksum(&source, &destination);
        bytes
    }

    /// `None` for anything that a host would drop as damaged.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (source, destination, ecn, payload): (IpAddress, IpAddress, _, _) =
            if bytes.first()? >> 4 == 4 {
                let ip = Ipv4Packet::new_checked(bytes).ok()?;
                ip.verify_checksum().then_some(())?;
                (
                    ip.src_addr().into(),
                    ip.dst_addr().into(),
                    ip.ecn(),
                    ip.payload(),
                )
            } else {
                let ip = Ipv6Packet::new_checked(bytes).ok()?;
                (
                    ip.src_addr().into(),
                    ip.dst_addr().into(),
                    ip.traffic_class(),
                    ip.payload(),
                )
            };
        let tcp = TcpPacket::new_checked(payload).ok()?;
        tcp.verify_checksum(&source, &destination).then_some(())?;
        let mut packet = Self {
            source: IpEndpoint::new(source, tcp.src_port()),
            destination: IpEndpoint::new(destination, tcp.dst_port()),
            segment: header(&tcp, Ecn::from_bits(ecn)),
            offer: Offer::default(),
            payload: tcp.payload().to_vec(),
        };
        let mut options = tcp.options();
        while options.first().is_some_and(|&kind| kind != 0) {
            let (rest, option) = TcpOption::parse(options).ok()?;
            packet.take_option(option);
            options = rest;
        }
        Some(packet)
    }

    fn take_option(&mut self, option: TcpOption<'_>) {
        match option {
            TcpOption::MaxSegmentSize(mss) => self.offer.mss = Some(mss),
            TcpOption::WindowScale(scale) => self.offer.scale = Some(scale),
            TcpOption::SackPermitted => self.offer.sack = true,
            TcpOption::SackRange(blocks) => self.segment.sack = blocks,
            TcpOption::TimeStamp {
                tsval: value,
                tsecr: echo,
            } => {
                self.segment.timestamp = Some(Timestamp { value, echo });
            }
            _ => {}
        }
    }

    fn options(&self, extra: &[u8]) -> Vec<u8> {
        let Self { segment, offer, .. } = self;
        let options = [
            offer.mss.map(TcpOption::MaxSegmentSize),
            offer.scale.map(TcpOption::WindowScale),
            offer.sack.then_some(TcpOption::SackPermitted),
            segment.timestamp.map(|t| TcpOption::TimeStamp {
                tsval: t.value,
                tsecr: t.echo,
            }),
            segment.sack[0].map(|_| TcpOption::SackRange(segment.sack)),
        ];
        let mut bytes = extra.to_vec();
        for option in options.into_iter().flatten() {
            let start = bytes.len();
            bytes.resize(start + option.buffer_len(), 0);
            option.emit(&mut bytes[start..]);
        }
        bytes.resize(bytes.len().next_multiple_of(4), 1);
        bytes
    }
}

fn header(tcp: &TcpPacket<&[u8]>, ecn: Ecn) -> Segment {
    Segment {
        seq: tcp.seq_number(),
        ack: tcp.ack_number(),
        flags: Flags {
            fin: tcp.fin(),
            syn: tcp.syn(),
            rst: tcp.rst(),
            psh: tcp.psh(),
            ack: tcp.ack(),
            ece: tcp.ece(),
            cwr: tcp.cwr(),
        },
        window: tcp.window_len(),
        len: tcp.payload().len() as u32,
        ecn,
        ..Segment::default()
    }
}

/// A frame on its way, which may stand for several segments.
#[derive(Debug, Clone)]
pub struct Parcel {
    pub bytes: Vec<u8>,
    pub segment_size: Option<u16>,
}

impl From<Vec<u8>> for Parcel {
    fn from(bytes: Vec<u8>) -> Self {
        Self {
            bytes,
            segment_size: None,
        }
    }
}

impl Parcel {
    pub fn frame(&self) -> Frame<'_> {
        Frame {
            bytes: &self.bytes,
            checksum_trusted: false,
            segment_size: self.segment_size,
        }
    }

    /// Segmentation offload: FIN and PSH go on the last piece, CWR on the first.
    pub fn cut(self) -> Vec<Self> {
        let Some((size, whole)) = self
            .segment_size
            .and_then(|size| Some((usize::from(size), Packet::parse(&self.bytes)?)))
        else {
            return vec![self];
        };
        let piece = |(index, chunk): (usize, &[u8])| {
            let mut segment = whole.segment;
            let last = (index + 1) * size >= whole.payload.len();
            segment.seq += index * size;
            segment.flags.fin &= last;
            segment.flags.psh &= last;
            segment.flags.cwr &= index == 0;
            Packet {
                segment,
                payload: chunk.to_vec(),
                ..whole
            }
            .to_bytes()
            .into()
        };
        whole.payload.chunks(size).enumerate().map(piece).collect()
    }
}

/// Collects what a relay sends, with checksums finished.
#[derive(Debug, Default)]
pub struct Outbox(pub Vec<(Side, Parcel)>);

impl Sink for Outbox {
    fn send(&mut self, to: Side, frame: Outgoing<'_>) {
        let mut bytes = [frame.headers, &frame.payload.concat()].concat();
        if let Some(offload) = frame.offload {
            let tcp = &mut bytes[offload.tcp_start.into()..];
            let sum = !checksum::data(tcp);
            TcpPacket::new_unchecked(tcp).set_checksum(sum);
        }
        let segment_size = frame.offload.and_then(|offload| offload.segment_size);
        self.0.push((
            to,
            Parcel {
                bytes,
                segment_size,
            },
        ));
    }
}

/// A relay that has the limits to itself.
pub fn sole_relay(settings: Settings, link: Link) -> Relay {
    let (policy, whole) = (Policy::new(settings).into(), Share { index: 0, of: 1 });
    Relay::new(policy, link, whole, Default::default())
}

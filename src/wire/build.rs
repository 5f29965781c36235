//! Writes the frames that the gateway sends in a host's name.

use smoltcp::wire::{
    IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpAddress, IpProtocol, Ipv4Packet, Ipv6Packet,
    TCP_HEADER_LEN, TcpOption, TcpPacket, checksum,
};

use super::Key;
use super::frame::{Offload, Outgoing, Side, Sink};
use super::parse::{HeaderTemplate, Packet};
use super::segment::{Ecn, Segment};

/// The timestamp option with its padding.
pub const TIMESTAMP_LEN: u32 = 12;
pub const MAX_OPTIONS_LEN: usize = 40;
const MAX_HEADERS_LEN: usize =
    HeaderTemplate::MAX_LINK_LEN + IPV6_HEADER_LEN + TCP_HEADER_LEN + MAX_OPTIONS_LEN;

/// The IP and TCP headers without options.
pub fn header_len(key: &Key) -> u32 {
    (ip_header_len(key) + TCP_HEADER_LEN) as u32
}

fn ip_header_len(key: &Key) -> usize {
    match key.hosts.lan.addr {
        IpAddress::Ipv4(_) => IPV4_HEADER_LEN,
        IpAddress::Ipv6(_) => IPV6_HEADER_LEN,
    }
}

/// Everything about a frame but its payload.
#[derive(Debug)]
pub struct FrameBuilder<'a> {
    pub to: Side,
    pub key: &'a Key,
    pub template: &'a HeaderTemplate,
    pub segment: &'a Segment,
    /// The IPv4 identification of its first segment.
    pub ident: u16,
    pub mss: u32,
}

impl<'a> FrameBuilder<'a> {
    /// For a `packet` that goes on with another header, and without its payload.
    pub fn forwarding(packet: &'a Packet<'_>, segment: &'a Segment, ident: u16) -> Self {
        Self {
            to: packet.from.other(),
            key: &packet.key,
            template: &packet.template,
            segment,
            ident,
            mss: 0,
        }
    }

    /// Sends the frame with the options that its segment calls for.
    pub fn send(&self, payload: &[&[u8]], offload: bool, sink: &mut dyn Sink) {
        let mut options = [0; MAX_OPTIONS_LEN];
        let len = write_options(self.segment, &mut options);
        self.send_with(&options[..len], payload, offload, sink);
    }

    /// `options` must be padded to a multiple of four bytes.
    pub fn send_with(&self, options: &[u8], payload: &[&[u8]], offload: bool, sink: &mut dyn Sink) {
        let link = self.template.link_header();
        let tcp_start = link.len() + ip_header_len(self.key);
        let tcp_header_len = TCP_HEADER_LEN + options.len();
        let tcp_len = tcp_header_len as u32 + self.segment.len;

        let mut headers = [0; MAX_HEADERS_LEN];
        let headers = &mut headers[..tcp_start + tcp_header_len];
        headers[..link.len()].copy_from_slice(link);
        self.write_ip(&mut headers[link.len()..tcp_start], tcp_len as u16);
        let mut tcp = TcpPacket::new_unchecked(&mut headers[tcp_start..]);
        self.write_tcp(&mut tcp, options);

        let hosts = &self.key.hosts;
        let pseudo =
            checksum::pseudo_header(&hosts.lan.addr, &hosts.wan.addr, IpProtocol::Tcp, tcp_len);
        let sum = if offload {
            pseudo
        } else {
            !checksum::combine(&[pseudo, checksum::data(tcp.as_ref()), sum_of(payload)])
        };
        tcp.set_checksum(sum);

        let offload = offload.then(|| Offload {
            version: hosts.lan.addr.version(),
            tcp_start: tcp_start as u16,
            segment_size: (self.segment.len > self.mss).then_some(self.mss as u16),
        });
        let frame = Outgoing {
            headers,
            payload,
            offload,
        };
        sink.send(self.to, frame);
    }

    fn write_ip(&self, header: &mut [u8], tcp_len: u16) {
        let template = self.template;
        let ecn = Ecn::bits(self.segment.ecn);
        let hosts = &self.key.hosts;
        match (hosts[self.to.other()].addr, hosts[self.to].addr) {
            (IpAddress::Ipv4(source), IpAddress::Ipv4(destination)) => {
                let mut ip = Ipv4Packet::new_unchecked(header);
                ip.set_version(4);
                ip.set_header_len(IPV4_HEADER_LEN as u8);
                ip.set_dscp(template.dscp);
                ip.set_ecn(ecn);
                ip.set_total_len(IPV4_HEADER_LEN as u16 + tcp_len);
                ip.set_ident(self.ident);
                ip.set_dont_frag(template.dont_fragment);
                ip.set_hop_limit(template.hop_limit);
                ip.set_next_header(IpProtocol::Tcp);
                ip.set_src_addr(source);
                ip.set_dst_addr(destination);
                ip.fill_checksum();
            }
            (IpAddress::Ipv6(source), IpAddress::Ipv6(destination)) => {
                let mut ip = Ipv6Packet::new_unchecked(header);
                ip.set_version(6);
                ip.set_traffic_class(template.dscp << 2 | ecn);
                ip.set_flow_label(template.flow_label);
                ip.set_payload_len(tcp_len);
                ip.set_next_header(IpProtocol::Tcp);
                ip.set_hop_limit(template.hop_limit);
                ip.set_src_addr(source);
                ip.set_dst_addr(destination);
            }
            _ => unreachable!("a key's two addresses come from one IP header"),
        }
    }

    fn write_tcp(&self, tcp: &mut TcpPacket<&mut [u8]>, options: &[u8]) {
        let (segment, flags) = (self.segment, self.segment.flags);
        tcp.set_src_port(self.key.hosts[self.to.other()].port);
        tcp.set_dst_port(self.key.hosts[self.to].port);
        tcp.set_seq_number(segment.seq);
        tcp.set_ack_number(segment.ack);
        tcp.set_header_len((TCP_HEADER_LEN + options.len()) as u8);
        tcp.set_syn(flags.syn);
        tcp.set_ack(flags.ack);
        tcp.set_fin(flags.fin);
        tcp.set_rst(flags.rst);
        tcp.set_psh(flags.psh);
        tcp.set_ece(flags.ece);
        tcp.set_cwr(flags.cwr);
        tcp.set_window_len(segment.window);
        tcp.options_mut().copy_from_slice(options);
    }
}

/// Two NOPs lead each option, the layout that receivers' fast paths and GRO expect.
fn write_options(segment: &Segment, buffer: &mut [u8]) -> usize {
    let timestamp = segment.timestamp.map(|t| TcpOption::TimeStamp {
        tsval: t.value,
        tsecr: t.echo,
    });
    let sack = segment.sack[0].map(|_| TcpOption::SackRange(segment.sack));
    let capacity = buffer.len();
    let mut rest = buffer;
    for option in [timestamp, sack].into_iter().flatten() {
        rest = TcpOption::NoOperation.emit(rest);
        rest = TcpOption::NoOperation.emit(rest);
        rest = option.emit(rest);
    }
    capacity - rest.len()
}

/// RFC 1071, 2(B): the sum of a part that begins at an odd offset has its bytes swapped.
fn sum_of(parts: &[&[u8]]) -> u16 {
    let (mut sum, mut offset) = (0, 0);
    for part in parts {
        let own = checksum::data(part);
        let own = own.rotate_left(8 * (offset % 2) as u32);
        sum = checksum::combine(&[sum, own]);
        offset += part.len();
    }
    sum
}

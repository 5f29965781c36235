//! Receive coalescing: joins the single packets of one connection that are read in a row, so that
//! the relay does its work once for all of them.
//!
//! Data is joined as the kernel's GRO joins it. Of ACKs that each go further, the last stands
//! for all. Every header is kept, so a run that the relay does not take is forwarded as it came.

use smoltcp::wire::{IPV6_HEADER_LEN, IpVersion, Ipv4Packet, Ipv6Packet, TcpPacket};

use super::prefetch::prefetch;
use crate::port::tap::vnet;
use crate::relay::FrameBuffer;
use crate::wire::{Datagram, Flags, Frame, Framing, HeaderTemplate, Key, Packet, Segment, Side};

/// A run has at most as many packets as a poll of a network card yields (`NAPI_POLL_WEIGHT`).
const MOST_PACKETS: usize = 64;
/// The default MSS of RFC 9293, less the options that a segment may have.
const LEAST_MSS: u32 = 536 - 40;
/// What an IP packet's length field can say.
const MOST_IP_BYTES: usize = u16::MAX as usize;
/// Up to the end of the longest TCP header, behind IPv6.
const MOST_HEADER_BYTES: usize = vnet::LENGTH + HeaderTemplate::MAX_LINK_LEN + IPV6_HEADER_LEN + 60;

/// The packets from one side that have been read, and that the relay has yet to see.
pub struct Run {
    /// The first packet as it was read, and behind it the others' payload.
    buffer: FrameBuffer,
    end: usize,
    /// Those of all packets, each from its vnet header to the end of its TCP options.
    headers: Vec<u8>,
    /// Absent while the run is empty.
    first: Option<Outline>,
    last: Segment,
    is_last_trusted: bool,
}

/// What is compared of a packet that could be part of a run.
#[derive(Debug, Clone, Copy)]
pub struct Outline {
    key: Key,
    template: HeaderTemplate,
    segment: Segment,
    /// The kernel vouches for its checksum.
    is_trusted: bool,
    /// Counted from the start of the vnet header.
    tcp_start: usize,
    payload_start: usize,
}

impl Outline {
    /// `None` if there is anything special about the frame that was `read`.
    pub fn of(read: &[u8], from: Side, framing: Framing) -> Option<Self> {
        let frame = vnet::decode(read).filter(|it| it.segment_size.is_none())?;
        let packet = Packet::parse(&Datagram::parse(frame.bytes, framing)?, from)?;
        let segment = packet.segment;
        let plain = Flags {
            ack: true,
            psh: segment.flags.psh,
            ..Flags::default()
        };
        let is_plain = segment.flags == plain && packet.unspliceable.is_none();
        let payload_start = packet.payload().as_ptr().addr() - read.as_ptr().addr();
        (is_plain && (frame.checksum_trusted || packet.checksum_holds())).then(|| Self {
            key: packet.key,
            template: packet.template,
            segment,
            is_trusted: frame.checksum_trusted,
            tcp_start: payload_start - usize::from(packet.tcp.header_len()),
            payload_start,
        })
    }

    /// No more follows a pushed or a short segment, so it is not worth a wait.
    pub fn may_lead(&self) -> bool {
        !self.segment.flags.psh && !(1..LEAST_MSS).contains(&self.segment.len)
    }

    /// Whether `header` is the `previous` one, but for the numbers and the window of `next`, the
    /// checksums and IPv4's identification. Both are laid out as this packet's is.
    fn is_repeated(&self, previous: &[u8], header: &[u8], next: &Segment) -> bool {
        let mut room = [0; MOST_HEADER_BYTES];
        let Some(expected) = room.get_mut(..previous.len()) else {
            return false;
        };
        expected.copy_from_slice(previous);
        let mut tcp = TcpPacket::new_unchecked(&mut expected[self.tcp_start..]);
        tcp.set_seq_number(next.seq);
        tcp.set_ack_number(next.ack);
        tcp.set_window_len(next.window);
        tcp.set_checksum(TcpPacket::new_unchecked(&header[self.tcp_start..]).checksum());
        if self.key.hosts.lan.addr.version() == IpVersion::Ipv4 {
            let ip_start = self.ip_start();
            let mut ip = Ipv4Packet::new_unchecked(&mut expected[ip_start..]);
            ip.set_ident(Ipv4Packet::new_unchecked(&header[ip_start..]).ident());
            ip.fill_checksum();
        }
        expected == header
    }

    fn ip_start(&self) -> usize {
        vnet::LENGTH + self.template.link_header().len()
    }

    fn end(&self) -> usize {
        self.payload_start + self.segment.len as usize
    }
}

impl Run {
    pub fn new(buffer: FrameBuffer) -> Self {
        Self {
            buffer,
            end: 0,
            headers: Vec::new(),
            first: None,
            last: Segment::default(),
            is_last_trusted: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    /// Makes the frame that was `read` the first of the run, which must be empty, and says whether
    /// it did.
    pub fn begin(&mut self, outline: Outline, read: &[u8]) -> bool {
        let Some(bytes) = self.buffer.unshared() else {
            return false;
        };
        bytes[..outline.end()].copy_from_slice(&read[..outline.end()]);
        self.headers.clear();
        self.headers.extend(&read[..outline.payload_start]);
        (self.end, self.last, self.first) = (outline.end(), outline.segment, Some(outline));
        self.is_last_trusted = outline.is_trusted;
        true
    }

    /// Adds the frame that was `read` if it goes on from the last, and says whether it did.
    pub fn extend(&mut self, next: &Outline, read: &[u8]) -> bool {
        let (header, payload) = read[..next.end()].split_at(next.payload_start);
        let is_added = self.is_continued_by(next) && self.append(header, payload);
        if is_added {
            (self.last, self.is_last_trusted) = (next.segment, next.is_trusted);
        }
        is_added
    }

    /// Header prediction: adds the frame that was `read` without parsing it, if it is the last one
    /// over again with the next data or a further ACK. Says whether it did.
    pub fn extend_as_predicted(&mut self, read: &[u8]) -> bool {
        let Some(first) = self.first.as_ref().filter(|_| self.is_last_trusted) else {
            return false;
        };
        let (last, mut next) = (&self.last, self.last);
        let is_open = last.len == first.segment.len && !last.flags.psh;
        if !is_open || read.len() != first.end() {
            return false;
        }
        let (header, payload) = read.split_at(first.payload_start);
        if payload.is_empty() {
            let tcp = TcpPacket::new_unchecked(&header[first.tcp_start..]);
            (next.ack, next.window) = (tcp.ack_number(), tcp.window_len());
            if !supersedes(&next, last) {
                return false;
            }
        }
        next.seq += payload.len();
        let previous = &self.headers[self.headers.len() - header.len()..];
        let is_added = first.is_repeated(previous, header, &next) && self.append(header, payload);
        if is_added {
            self.last = next;
        }
        is_added
    }

    /// Its packets as one frame, and the buffer that this lies in. `None` if it has none.
    pub fn join(&mut self) -> Option<(Frame<'_>, &FrameBuffer)> {
        let first = self.first?;
        let (is_data, header_length) = (first.segment.len > 0, first.payload_start);
        if self.headers.len() > header_length {
            let bytes = &mut self.buffer.unshared()?[..self.end];
            if is_data {
                TcpPacket::new_unchecked(&mut bytes[first.tcp_start..])
                    .set_psh(self.last.flags.psh);
                let version = first.key.hosts.lan.addr.version();
                set_length(&mut bytes[first.ip_start()..], version);
            } else {
                bytes.copy_from_slice(&self.headers[self.headers.len() - header_length..]);
            }
        }
        let frame = Frame {
            bytes: &self.buffer.bytes()[vnet::LENGTH..self.end],
            checksum_trusted: true,
            segment_size: is_data.then_some(first.segment.len as u16),
        };
        Some((frame, &self.buffer))
    }

    /// Shows `visit` each of its packets as it was read, but for the link's padding.
    pub fn split(&self, mut visit: impl FnMut(&[u8])) {
        let Some(first) = &self.first else {
            return;
        };
        let payload = &self.buffer.bytes()[first.payload_start..self.end];
        let mut parts = payload.chunks(first.segment.len.max(1) as usize);
        let mut read = Vec::new();
        for header in self.headers.chunks(first.payload_start) {
            read.clear();
            read.extend(header);
            read.extend(parts.next().unwrap_or_default());
            visit(&read);
        }
    }

    /// Takes a `spare` buffer if the relay has kept the run's own.
    pub fn clear(&mut self, spare: impl FnOnce() -> FrameBuffer) {
        self.first = None;
        if self.buffer.unshared().is_none() {
            self.buffer = spare();
        }
    }

    fn is_continued_by(&self, next: &Outline) -> bool {
        let (Some(first), last, segment) = (&self.first, &self.last, &next.segment) else {
            return false;
        };
        let is_alike = (next.key, next.template, next.payload_start, segment.ecn)
            == (first.key, first.template, first.payload_start, last.ecn);
        let goes_on = match first.segment.len {
            0 => segment.len == 0 && supersedes(segment, last),
            size => {
                let same = |it: &Segment| (it.ack, it.window, it.timestamp, it.sack);
                last.len == size
                    && !last.flags.psh
                    && (1..=size).contains(&segment.len)
                    && same(segment) == same(last)
            }
        };
        is_alike && goes_on && segment.seq == last.seq + last.len as usize
    }

    /// Says whether there was room.
    fn append(&mut self, header: &[u8], payload: &[u8]) -> bool {
        let ip_start = self.first.as_ref().map_or(0, Outline::ip_start);
        let has_room = self.headers.len() < MOST_PACKETS * header.len()
            && self.end - ip_start + payload.len() <= MOST_IP_BYTES;
        let Some(bytes) = self.buffer.unshared().filter(|_| has_room) else {
            return false;
        };
        bytes[self.end..][..payload.len()].copy_from_slice(payload);
        self.headers.extend_from_slice(header);
        self.end += payload.len();
        // A buffer leaves the cache while the relay keeps it. The next read hides the wait.
        prefetch(bytes[self.end..].get(..payload.len()).unwrap_or_default());
        true
    }
}

/// Whether the `later` ACK says all that the `earlier` does, and more. Duplicates never do: without
/// SACK a sender counts them.
fn supersedes(later: &Segment, earlier: &Segment) -> bool {
    match (later.sack, earlier.sack) {
        ([None, ..], [None, ..]) => later.ack > earlier.ack,
        ([Some((left, right)), others @ ..], [Some((old_left, old_right)), old_others @ ..]) => {
            (later.ack, left, others) == (earlier.ack, old_left, old_others)
                && (right.wrapping_sub(old_right) as i32) > 0
        }
        _ => false,
    }
}

/// Makes the IP header at the start of `packet` say that it is all one packet.
fn set_length(packet: &mut [u8], version: IpVersion) {
    let length = packet.len() as u16;
    match version {
        IpVersion::Ipv4 => {
            let mut ip = Ipv4Packet::new_unchecked(packet);
            ip.set_total_len(length);
            ip.fill_checksum();
        }
        IpVersion::Ipv6 => {
            Ipv6Packet::new_unchecked(packet).set_payload_len(length - IPV6_HEADER_LEN as u16)
        }
    }
}

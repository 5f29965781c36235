//! Reads a TCP header and its options.

use smoltcp::wire::{TCP_HEADER_LEN, TcpOption, TcpPacket};

use super::segment::{Flags, Segment, Timestamp};

/// RFC 7323, 2.3.
pub const LARGEST_SCALE: u8 = 14;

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
    fn of_option(kind: u8) -> Self {
        match kind {
            19 | 29 => Self::Signed,
            30 => Self::Multipath,
            34 => Self::FastOpen,
            172 | 174 => Self::AccurateEcn,
            _ => Self::UnknownOption,
        }
    }
}

/// The options that only a SYN carries.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SynOptions {
    pub mss: Option<u16>,
    pub scale: Option<u8>,
    pub sack: bool,
    /// The header was not cut short, so an option that is absent was not offered.
    pub is_whole: bool,
}

#[derive(Debug)]
pub struct TcpHeader {
    pub segment: Segment,
    pub syn_options: SynOptions,
    pub unspliceable: Option<Unspliceable>,
}

/// `bytes` are the header's first 20 at least, and nothing past its end. `payload` is the length of
/// what follows it.
#[inline]
pub fn read_tcp_header(bytes: &[u8], payload: u32) -> TcpHeader {
    let tcp = TcpPacket::new_unchecked(bytes);
    let mut header = TcpHeader {
        segment: Segment {
            seq: tcp.seq_number(),
            ack: tcp.ack_number(),
            flags: Flags {
                syn: tcp.syn(),
                ack: tcp.ack(),
                fin: tcp.fin(),
                rst: tcp.rst(),
                psh: tcp.psh(),
                ece: tcp.ece(),
                cwr: tcp.cwr(),
            },
            window: tcp.window_len(),
            len: payload,
            ..Segment::default()
        },
        syn_options: SynOptions {
            is_whole: bytes.len() == usize::from(tcp.header_len()),
            ..SynOptions::default()
        },
        unspliceable: tcp.urg().then_some(Unspliceable::Urgent),
    };
    header.read_options(&bytes[TCP_HEADER_LEN..]);
    header
}

impl TcpHeader {
    #[inline]
    fn read_options(&mut self, mut rest: &[u8]) {
        // Nearly every segment has just this layout, which RFC 7323 suggests in appendix A.
        if let &[1, 1, 8, 10, a, b, c, d, e, f, g, h, ref more @ ..] = rest {
            self.segment.timestamp = Some(Timestamp {
                value: u32::from_be_bytes([a, b, c, d]),
                echo: u32::from_be_bytes([e, f, g, h]),
            });
            rest = more;
        }
        while !rest.is_empty() {
            let Ok((next, option)) = TcpOption::parse(rest) else {
                self.unspliceable.get_or_insert(Unspliceable::UnknownOption);
                return;
            };
            match option {
                TcpOption::EndOfList => return,
                TcpOption::NoOperation => {}
                TcpOption::MaxSegmentSize(mss) => self.syn_options.mss = Some(mss),
                TcpOption::WindowScale(scale) => {
                    self.syn_options.scale = Some(scale.min(LARGEST_SCALE))
                }
                TcpOption::SackPermitted => self.syn_options.sack = true,
                TcpOption::SackRange(blocks) => self.segment.sack = blocks,
                TcpOption::TimeStamp { tsval, tsecr } => {
                    let (value, echo) = (tsval, tsecr);
                    self.segment.timestamp = Some(Timestamp { value, echo });
                }
                TcpOption::Unknown { kind, .. } => {
                    self.unspliceable
                        .get_or_insert(Unspliceable::of_option(kind));
                }
            }
            rest = next;
        }
    }
}

//! Frames and their headers: parsing those that arrive, and building those that leave.

pub mod build;
pub mod frame;
pub mod icmp;
pub mod ip;
pub mod link;
pub mod parse;
pub mod segment;
pub mod tcp_header;

pub use build::{FrameBuilder, MAX_OPTIONS_LEN, TIMESTAMP_LEN, header_len};
pub use frame::{Frame, Framing, Key, Link, Offload, Outgoing, Side, Sides, Sink, Verdict};
pub use icmp::TooBig;
pub use ip::{Fixed, IpHeader};

pub use link::{LinkHeader, PPPOE_SESSION};
pub use parse::{Datagram, HeaderTemplate, Packet};
pub use segment::{Ecn, Flags, Segment, Timestamp};
pub use tcp_header::{LARGEST_SCALE, SynOptions, TcpHeader, Unspliceable, read_tcp_header};

/// Why a frame's transport header cannot be found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unreadable {
    /// The bytes end within a header.
    Short,
    /// What begins `at` this offset has an EtherType other than IP's. With PPPoE's, it is PPP's protocol field.
    NotIp { ether_type: u16, at: usize },
    /// It is malformed, or is a later fragment of IPv4.
    Other,
}

#[inline]
pub fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<&[u8; N], Unreadable> {
    let field = bytes.get(at..).and_then(<[u8]>::first_chunk);
    field.ok_or(Unreadable::Short)
}

/// A field of 16 bits, in network order.
#[inline]
pub fn number(bytes: &[u8], at: usize) -> Result<u16, Unreadable> {
    field(bytes, at).copied().map(u16::from_be_bytes)
}

//! Passing on a frame whose checksum the kernel vouches for, but may not hold.
//!
//! A NIC that merges segments (LRO) verifies each, and leaves the first one's checksum in the whole.
//! A TAP reports that as `DATA_VALID`, but ignores the flag in what is written to it. So such a frame
//! goes back as an unfinished one, which the host trusts, and a device on its way completes.

use std::io::IoSlice;

use smoltcp::wire::{IpProtocol, TcpPacket, checksum};

use super::vnet::{self, TCP_CHECKSUM_OFFSET};
use crate::wire::{Datagram, Framing};

/// A TCP frame with the pseudo-header's sum in place of its checksum.
pub struct PartialChecksum<'a> {
    header: [u8; vnet::LENGTH],
    before: &'a [u8],
    pseudo_sum: [u8; 2],
    /// Without the link's padding, which would be summed too.
    after: &'a [u8],
}

impl<'a> PartialChecksum<'a> {
    /// `None` if `read` can be written as it is.
    pub fn of(read: &'a [u8], framing: Framing) -> Option<Self> {
        let (header, frame) = read.split_first_chunk()?;
        if !vnet::is_only_vouched_for(header) {
            return None;
        }
        let ip = Datagram::parse(frame, framing)?;
        // No NIC merges fragments, or packets with IPv6 extension headers.
        if ip.protocol != IpProtocol::Tcp || ip.is_fragment() || ip.has_extension_headers() {
            return None;
        }
        let tcp = TcpPacket::new_checked(ip.payload).ok()?.into_inner();
        let tcp_start = tcp.as_ptr().addr() - frame.as_ptr().addr();
        let field = usize::from(TCP_CHECKSUM_OFFSET);
        let sum =
            checksum::pseudo_header(&ip.source, &ip.destination, ip.protocol, tcp.len() as u32);
        Some(Self {
            header: vnet::asking_for_checksum(*header, tcp_start.try_into().ok()?),
            before: &frame[..tcp_start + field],
            pseudo_sum: sum.to_be_bytes(),
            after: &tcp[field + size_of::<u16>()..],
        })
    }

    pub fn parts(&self) -> [IoSlice<'_>; 4] {
        [&self.header, self.before, &self.pseudo_sum, self.after].map(IoSlice::new)
    }
}

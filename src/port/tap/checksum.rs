//! Passing on a frame whose checksum the kernel vouches for, but may not hold.
//!
//! A NIC that merges segments (LRO) verifies each, and leaves the first one's checksum in the whole.
//! A TAP reports that as `DATA_VALID`, but ignores the flag in what is written to it. So such a frame
//! goes back as an unfinished one, which the host trusts, and a device on its way completes.

use std::io::IoSlice;

use smoltcp::wire::{IpProtocol, TcpPacket, checksum};

use super::vnet::{self, TCP_CHECKSUM_OFFSET};
use crate::wire::frame::Framing;
use crate::wire::parse::Datagram;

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

#[cfg(test)]
mod tests {
    use smoltcp::phy::ChecksumCapabilities;
    use smoltcp::wire::{IpAddress, IpRepr};

    use super::*;

    const DATA_VALID: [u8; vnet::LENGTH] = [2, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    const TAGGED: [u8; 18] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x81, 0, 0, 7, 8, 0];
    const HOST: IpAddress = IpAddress::v4(192, 0, 2, 1);

    fn stale(header: [u8; vnet::LENGTH], protocol: IpProtocol) -> Vec<u8> {
        let segment = [0x55; 31];
        let ip = IpRepr::new(HOST, HOST, protocol, segment.len(), 64);
        let mut ip_header = vec![0; ip.header_len()];
        ip.emit(&mut ip_header[..], &ChecksumCapabilities::default());
        [&header[..], &TAGGED, &ip_header, &segment, b"padding"].concat()
    }

    #[test]
    fn a_device_that_finishes_the_checksum_gets_it_right() {
        let read = stale(DATA_VALID, IpProtocol::Tcp);
        let unfinished = PartialChecksum::of(&read, Framing::Ethernet).unwrap();
        let written = unfinished.parts().map(|part| part.to_vec()).concat();
        let (header, frame) = written.split_at(vnet::LENGTH);
        assert_eq!(header[0], 1);
        assert_eq!(header[6..], [38, 16].map(u16::to_ne_bytes).concat());
        let mut tcp = TcpPacket::new_checked(frame[38..].to_vec()).unwrap();
        tcp.set_checksum(!checksum::data(&frame[38..]));
        assert!(tcp.verify_checksum(&HOST, &HOST));
        assert_eq!(frame.len(), 38 + 31);
    }

    #[test]
    fn other_frames_are_left_as_they_are() {
        let is_left = |read: &[u8]| PartialChecksum::of(read, Framing::Ethernet).is_none();
        assert!(is_left(&stale([0; vnet::LENGTH], IpProtocol::Tcp)));
        assert!(is_left(&stale(DATA_VALID, IpProtocol::Icmp)));
        let read = stale(DATA_VALID, IpProtocol::Tcp);
        let whole = read.len() - b"padding".len();
        assert!((0..whole).all(|length| is_left(&read[..length])));
    }
}

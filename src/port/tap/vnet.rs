//! `struct virtio_net_hdr`, which carries a frame's offload state across a TAP.

use smoltcp::wire::IpVersion;

use crate::wire::{Frame, Outgoing};

pub const LENGTH: usize = 10;

// From linux/virtio_net.h. A TAP's 16-bit fields are in host order.
const FLAGS: usize = 0;
const GSO_TYPE: usize = 1;
const HEADER_LENGTH: usize = 2;
const GSO_SIZE: usize = 4;
const CHECKSUM_START: usize = 6;
const CHECKSUM_OFFSET: usize = 8;

const NEEDS_CHECKSUM: u8 = 1;
const DATA_VALID: u8 = 2;
const GSO_NONE: u8 = 0;
const GSO_TCPV4: u8 = 1;
const GSO_TCPV6: u8 = 4;

pub const TCP_CHECKSUM_OFFSET: u16 = 16;

/// Splits what was read from a TAP.
pub fn decode(read: &[u8]) -> Option<Frame<'_>> {
    let (header, bytes) = read.split_first_chunk::<LENGTH>()?;
    let size = u16::from_ne_bytes([header[GSO_SIZE], header[GSO_SIZE + 1]]);
    Some(Frame {
        bytes,
        checksum_trusted: header[FLAGS] & (NEEDS_CHECKSUM | DATA_VALID) != 0,
        segment_size: (header[GSO_TYPE] != GSO_NONE && size > 0).then_some(size),
    })
}

/// The header to write before `frame`.
pub fn encode(frame: &Outgoing<'_>) -> [u8; LENGTH] {
    let mut header = [0; LENGTH];
    let Some(offload) = frame.offload else {
        return header;
    };
    header[GSO_TYPE] = match (offload.segment_size, offload.version) {
        (None, _) => GSO_NONE,
        (Some(_), IpVersion::Ipv4) => GSO_TCPV4,
        (Some(_), IpVersion::Ipv6) => GSO_TCPV6,
    };
    for (at, value) in [
        (HEADER_LENGTH, frame.headers.len() as u16),
        (GSO_SIZE, offload.segment_size.unwrap_or(0)),
    ] {
        header[at..at + 2].copy_from_slice(&value.to_ne_bytes());
    }
    asking_for_checksum(header, offload.tcp_start)
}

/// The kernel vouches for the frame's checksum, and would not if the frame were written back.
pub fn is_only_vouched_for(header: &[u8; LENGTH]) -> bool {
    header[FLAGS] & (NEEDS_CHECKSUM | DATA_VALID) == DATA_VALID
}

/// The same header for a frame whose TCP checksum is unfinished.
pub fn asking_for_checksum(mut header: [u8; LENGTH], tcp_start: u16) -> [u8; LENGTH] {
    header[FLAGS] = NEEDS_CHECKSUM;
    header[CHECKSUM_START..][..2].copy_from_slice(&tcp_start.to_ne_bytes());
    header[CHECKSUM_OFFSET..][..2].copy_from_slice(&TCP_CHECKSUM_OFFSET.to_ne_bytes());
    header
}

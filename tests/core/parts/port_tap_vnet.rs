use smoltcp::wire::IpVersion;

use longhaul::port::tap::vnet::*;
use longhaul::wire::{Offload, Outgoing};

fn header(offload: Option<Offload>) -> [u8; LENGTH] {
    encode(&Outgoing {
        headers: &[0; 86],
        payload: &[],
        offload,
    })
}

#[test]
fn a_large_segment_asks_for_cutting_and_checksums() {
    let header = header(Some(Offload {
        version: IpVersion::Ipv6,
        tcp_start: 54,
        segment_size: Some(1428),
    }));
    assert_eq!(header[..2], [1, 4]);
    assert_eq!(
        header[2..],
        [86, 1428, 54, 16].map(u16::to_ne_bytes).concat()
    );
    let frame = decode(&header).unwrap();
    assert!(frame.checksum_trusted);
    assert_eq!(frame.segment_size, Some(1428));
}

#[test]
fn a_plain_frame_is_not_trusted() {
    let read = [&header(None)[..], b"frame"].concat();
    let frame = decode(&read).unwrap();
    assert_eq!(frame.bytes, b"frame");
    assert!(!frame.checksum_trusted);
    assert_eq!(frame.segment_size, None);
    assert!(decode(&read[..LENGTH - 1]).is_none());
}

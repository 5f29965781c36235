use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{IpAddress, IpProtocol, IpRepr, TcpPacket, checksum};

use longhaul::port::tap::checksum::*;
use longhaul::port::tap::vnet;
use longhaul::wire::Framing;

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

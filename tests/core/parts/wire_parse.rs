use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{IpAddress, IpProtocol, IpRepr, Ipv4Packet, Ipv6Packet};

use longhaul::wire::frame::Framing;
use longhaul::wire::ip::IpHeader;
use longhaul::wire::link::LinkHeader;
use longhaul::wire::parse::*;

const V4: IpAddress = IpAddress::v4(192, 0, 2, 1);
const V6: IpAddress = IpAddress::v6(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

/// `words` are what follows the two MAC addresses.
fn frame(words: &[u16], host: IpAddress) -> Vec<u8> {
    let ip = IpRepr::new(host, host, IpProtocol::Tcp, 20, 64);
    let mut packet = vec![0; ip.buffer_len()];
    ip.emit(&mut packet[..], &ChecksumCapabilities::default());
    let words = words.iter().flat_map(|word| word.to_be_bytes());
    [vec![0; 12], words.collect(), packet].concat()
}

/// Panics unless the headers can be read, as `observe` reads them.
fn is_relayed(frame: &[u8]) -> bool {
    let link = LinkHeader::ethernet(frame).unwrap();
    IpHeader::parse(&frame[link.len..]).unwrap();
    Datagram::parse(frame, Framing::Ethernet).is_some()
}

#[test]
fn the_relay_takes_only_link_headers_that_it_can_reproduce() {
    for (words, expected) in [
        (&[0x0800][..], true),
        (&[0x88a8, 1, 0x8100, 2, 0x0800], true),
        (&[0x88a8, 1, 0x8100, 2, 0x8100, 3, 0x0800], false),
        (&[0x9100, 1, 0x0800], false),
        (&[0x8864, 0x1100, 1, 42, 0x0021], false),
        (&[0x86dd], false),
    ] {
        assert_eq!(is_relayed(&frame(words, V4)), expected, "{words:x?}");
    }
}

#[test]
fn the_relay_takes_no_packet_that_is_cut_short_damaged_or_without_a_length() {
    let (v4, v6) = (frame(&[0x0800], V4), frame(&[0x86dd], V6));
    for whole in [&v4, &v6] {
        assert!(is_relayed(whole));
        assert!(!is_relayed(&whole[..whole.len() - 1]));
    }
    let (mut damaged, mut merged) = (v4, v6);
    Ipv4Packet::new_unchecked(&mut damaged[14..]).set_hop_limit(1);
    Ipv6Packet::new_unchecked(&mut merged[14..]).set_payload_len(0);
    assert!(!is_relayed(&damaged) && !is_relayed(&merged));
}

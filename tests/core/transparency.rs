//! Frames that are damaged, or none of the relay's business.

use fastrand::Rng;
use smoltcp::time::Duration;
use smoltcp::wire::{IpProtocol, IpVersion, Ipv4Packet};

use crate::support::gateway::Gateway;
use longhaul::relay::Discard;
use longhaul::wire::Side::{Lan, Wan};
use longhaul::wire::{Framing, Side, Verdict};

#[test]
fn a_bad_checksum_is_neither_acknowledged_nor_laundered() {
    let mut g = Gateway::spliced();
    let mut bytes = g.packet(Lan, ". 0:1000 ack 0").to_bytes();
    bytes[500] ^= 1;
    assert_eq!(g.show(Lan, bytes), Verdict::Consumed);
    assert_eq!(
        g.wait(10_000)
            .relay
            .stats()
            .discarded
            .get(Discard::Checksum),
        1
    );
    g.takes(Lan, ". 0:1000 ack 0")
        .expect(&[". 0 ack 1000"], &[". 0:1000 ack 0"]);
}

#[test]
fn other_protocols_and_other_connections_pass() {
    let mut g = Gateway::spliced();
    let mut packet = g.packet(Lan, ". 0:1000 ack 0");
    for protocol in [IpProtocol::Udp, IpProtocol::Icmp, IpProtocol::IpSecEsp] {
        let mut ip = Ipv4Packet::new_unchecked(packet.to_bytes());
        ip.set_next_header(protocol);
        ip.fill_checksum();
        assert_eq!(g.show(Lan, ip.into_inner()), Verdict::Pass);
    }
    packet.source.port += 1;
    assert_eq!(g.show(Lan, packet.to_bytes()), Verdict::Pass);
    g.wait(10_000);
}

#[test]
fn frames_made_for_a_host_carry_its_link_header() {
    let header = |from: Side| {
        let (own, other) = ([from as u8; 6], [from.other() as u8; 6]);
        [&other[..], &own, &[0x81, 0, 0, 42, 0x08, 0]].concat()
    };
    let mut g = Gateway::new(Framing::Ethernet);
    for (from, text) in [(Lan, "S -1"), (Wan, "S. -1 ack 0"), (Lan, ". 0:1000 ack 0")] {
        let _ = g.show(
            from,
            [header(from), g.packet(from, text).to_bytes()].concat(),
        );
    }
    let sent = g.poll();
    assert_eq!(sent.len(), 2);
    assert!(
        sent.iter()
            .all(|(to, parcel)| parcel.bytes.starts_with(&header(to.other())))
    );
}

#[test]
fn truncated_and_mangled_frames_do_no_harm() {
    let mut rng = Rng::with_seed(1);
    for version in [IpVersion::Ipv4, IpVersion::Ipv6] {
        let mut g = Gateway::new(Framing::Ip);
        g.version = version;
        g.open();
        let whole = g.packet(Lan, ". 0:20 ack 0 ts 1 2 sack 5:9").to_bytes();
        for len in 0..whole.len() {
            assert_eq!(g.show(Lan, whole[..len].to_vec()), Verdict::Pass);
        }
        for _ in 0..50_000 {
            let mut bytes = whole.clone();
            for _ in 0..rng.usize(1..8) {
                bytes[rng.usize(..whole.len())] = rng.u8(..);
            }
            let _ = g.show(Lan, bytes);
            g.poll();
        }
        assert_eq!(g.relay.flows(), 1);
    }
}

#[test]
fn well_formed_nonsense_never_faults_a_flow() {
    for seed in 0..1500 {
        let (mut g, rng) = (Gateway::spliced(), &mut Rng::with_seed(seed));
        for _ in 0..100 {
            let from = if rng.bool() { Lan } else { Wan };
            g.sees(from, &nonsense(rng));
            g.now += Duration::from_millis(rng.u64(..4).pow(5));
            if rng.u8(..) == 0 {
                g.relay.drain();
            }
            g.poll();
        }
        let holds_memory = g.relay.stats().buffer_bytes > 0;
        assert!(g.relay.flows() > 0 || !holds_memory, "seed {seed}");
    }
}

/// A segment whose numbers lie close enough together to hit each other's edge cases.
fn nonsense(rng: &mut Rng) -> String {
    let flags = ["F.", "F.", "R", "S", "S.", "E."]
        .get(rng.usize(..60))
        .unwrap_or(&".");
    let [seq, ack, window, left, right] =
        [(); 5].map(|()| rng.i32(0..8) * 500 + rng.i32(-2..=2) / 2);
    let end = seq + [0, 0, 1, 500, 1000][rng.usize(..5)];
    format!("{flags} {seq}:{end} ack {ack} win {window} sack {left}:{right}")
}

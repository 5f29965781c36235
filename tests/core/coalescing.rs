//! Joining the packets that are read in a row.

use fastrand::Rng;
use smoltcp::wire::IpVersion;

use crate::common::frames::Packet;
use crate::support::gateway::Gateway;
use longhaul::port::tap::vnet;
use longhaul::port::{Outline, Run};
use longhaul::wire::{Framing, Segment, Side};

/// The flag of a vnet header by which the kernel vouches for a packet of its own.
const NEEDS_CHECKSUM: u8 = 1;

/// What a run became, and the reads that it gave back.
#[derive(PartialEq)]
struct Joined {
    frame: Vec<u8>,
    segment_size: Option<u16>,
    reads: Vec<Vec<u8>>,
}

#[test]
fn data_in_a_row_becomes_one_frame_and_can_be_given_back_unchanged() {
    for version in [IpVersion::Ipv4, IpVersion::Ipv6] {
        let mut g = Gateway::new(Framing::Ip);
        g.version = version;
        let texts = [". 0:1000 ack 5", ". 1000:2000 ack 5", ". 2000:2300 ack 5"];
        let reads = texts.map(|text| read(&g.packet(Side::Lan, text)));
        let [run] = &coalesce(&reads)[..] else {
            panic!("they were not joined");
        };
        let whole = g.packet(Side::Lan, ". 0:2300 ack 5").to_bytes();
        assert_eq!(without_checksum(&run.frame), without_checksum(&whole));
        assert_eq!((run.segment_size, &run.reads[..]), (Some(1000), &reads[..]));
    }
}

#[test]
fn the_last_of_acks_that_go_further_stands_for_all() {
    let g = Gateway::new(Framing::Ip);
    for pair in [
        [". 0 ack 1000 win 9 ts 1 1", ". 0 ack 3000 win 7 ts 2 1"],
        [". 0 ack 0 sack 5:6 2:3", ". 0 ack 0 sack 5:7 2:3"],
    ] {
        let packets = pair.map(|text| g.packet(Side::Wan, text));
        let reads = packets.each_ref().map(read);
        let runs = coalesce(&reads);
        assert_eq!((runs.len(), &runs[0].frame), (1, &packets[1].to_bytes()));
        assert_eq!(runs[0].reads, reads);
    }
}

#[test]
fn whatever_tcp_counts_or_reads_for_itself_stays_apart() {
    let g = Gateway::new(Framing::Ip);
    for pair in [
        [". 0 ack 1000", ". 0 ack 1000"],
        [". 0 ack 2000", ". 0 ack 1000"],
        [". 0 ack 1000", ". 0 ack 2000 sack 3000:4000"],
        [". 0 ack 0 sack 5:6", ". 0 ack 0 sack 5:6"],
        [". 0 ack 0 sack 5:6", ". 0 ack 0 sack 7:8"],
        [". 0 ack 0 sack 5:6 1:2", ". 0 ack 0 sack 5:7 3:4"],
        [". 0 ack 1000", "E. 0 ack 2000"],
        [". -1 ack 1000", ". 0 ack 2000"],
        [". 0 ack 1000", ". 0:1000 ack 2000"],
        [". 0:1000 ack 0", ". 2000:3000 ack 0"],
        [". 0:1000 ack 0", ". 1000:2001 ack 0"],
        [". 0:1000 ack 0", ". 1000:2000 ack 1"],
        [". 0:1000 ack 0", ". 1000:2000 ack 0 win 3"],
        [". 0:1000 ack 0", ". 1000:2000 ack 0 ce"],
        [". 0:1000 ack 0", "F. 1000:2000 ack 0"],
        [". 0:1000 ack 0 ts 1 1", ". 1000:2000 ack 0 ts 2 1"],
        [". -1:0 ack 0", ". 0:1 ack 0"],
    ] {
        let mut reads = pair.map(|text| read(&g.packet(Side::Lan, text)));
        assert_eq!(coalesce(&reads).len(), 2, "{pair:?}");
        reads.iter_mut().for_each(|it| it[0] = NEEDS_CHECKSUM);
        assert_eq!(coalesce(&reads).len(), 2, "predicted: {pair:?}");
    }
}

#[test]
fn a_damaged_packet_is_not_hidden_among_sound_ones() {
    let g = Gateway::new(Framing::Ip);
    let mut reads =
        [". 0:1000 ack 0", ". 1000:2000 ack 0"].map(|text| read(&g.packet(Side::Lan, text)));
    reads[1][500] ^= 1;
    assert_eq!(coalesce(&reads).len(), 2);
}

#[test]
fn the_kernel_vouches_for_one_packet_and_not_for_those_behind_it() {
    let g = Gateway::new(Framing::Ip);
    let mut reads = [". 0:1000 ack 0", ". 1000:2000 ack 0", ". 2000:3000 ack 0"]
        .map(|text| read(&g.packet(Side::Lan, text)));
    reads[0][0] = NEEDS_CHECKSUM;
    reads[2][500] ^= 1;
    let runs = coalesce(&reads);
    assert_eq!((runs.len(), &runs[0].reads[..]), (2, &reads[..2]));
}

#[test]
fn any_stream_of_two_connections_keeps_its_packets_and_its_bytes() {
    for seed in 0..30 {
        let (mut rng, mut g) = (Rng::with_seed(seed), Gateway::new(Framing::Ip));
        let (size, mut ends) = (rng.u32(500..9000), [0; 2]);
        let mut draw = |_| {
            g.connection ^= u16::from(rng.u8(..80) == 0);
            let end = &mut ends[usize::from(g.connection)];
            let start = *end;
            *end += if rng.u8(..80) == 0 {
                rng.u32(..size)
            } else {
                size
            };
            let mut packet = g.packet(Side::Lan, &format!(". {start}:{end} ack 0"));
            packet.segment.flags.psh = rng.u8(..80) == 0;
            packet
        };
        let packets = Vec::from_iter((0..200).map(&mut draw));
        let reads = Vec::from_iter(packets.iter().map(read));
        let runs = coalesce(&reads);
        assert!(runs.len() < 50, "seed {seed}");
        let mut rest = &packets[..];
        for run in &runs {
            let parts = rest.split_off(..run.reads.len()).unwrap();
            let payload = Vec::from_iter(parts.iter().flat_map(|it| it.payload.clone()));
            let mut segment = Segment {
                len: payload.len() as u32,
                ..parts[0].segment
            };
            segment.flags.psh = parts[parts.len() - 1].segment.flags.psh;
            let whole = Packet {
                segment,
                payload,
                ..parts[0].clone()
            };
            assert!(
                without_checksum(&run.frame) == without_checksum(&whole.to_bytes()),
                "seed {seed}"
            );
        }
        assert!(
            Vec::from_iter(runs.into_iter().flat_map(|run| run.reads)) == reads,
            "seed {seed}"
        );
    }
}

#[test]
fn prediction_joins_only_what_parsing_would_join() {
    // With the payload's length, and the bytes of the header that are free: TCP's checksum, and
    // in an ACK also its window and its number, which is too far ahead for a flip to take it back.
    let data = (
        [". 0:1000 ack 5 ts 1 1", ". 1000:2000 ack 5 ts 1 1"],
        1000,
        2,
    );
    let acks = (
        [". 0 ack 0 ts 1 1", ". 0 ack 300000000 win 7 ts 1 1"],
        0,
        2 + 4 + 2,
    );
    let versions = [IpVersion::Ipv4, IpVersion::Ipv6].into_iter();
    for (version, (texts, payload, free)) in versions.flat_map(|it| [(it, data), (it, acks)]) {
        let mut g = Gateway::new(Framing::Ip);
        g.version = version;
        let [mut first, mut next] = texts.map(|text| read(&g.packet(Side::Lan, text)));
        let mut joins = |first: &[u8], next: &[u8]| {
            let outline = |read| Outline::of(read, Side::Lan, Framing::Ip);
            let [mut predicting, mut parsing] = [(); 2].map(|()| {
                let mut run = Run::new(g.relay.frame_buffer());
                assert!(run.begin(outline(first).unwrap(), first));
                run
            });
            let is_predicted = predicting.extend_as_predicted(next);
            if is_predicted {
                assert!(parsing.extend(&outline(next).unwrap(), next));
                assert!(finish(&mut predicting) == finish(&mut parsing));
            }
            is_predicted
        };
        assert!(!joins(&first, &next), "nobody has checked its checksum");
        (first[0], next[0]) = (NEEDS_CHECKSUM, NEEDS_CHECKSUM);
        assert!(joins(&first, &next) && !joins(&first, &first));
        let changed = (0..next.len() - payload).filter(|&at| {
            let mut other = next.clone();
            other[at] ^= 0x10;
            joins(&first, &other)
        });
        assert_eq!(changed.count(), free, "{texts:?}");
    }
}

/// As a TAP gives it, with a checksum that nobody has checked.
fn read(packet: &Packet) -> Vec<u8> {
    [&[0; vnet::LENGTH][..], &packet.to_bytes()].concat()
}

fn without_checksum(packet: &[u8]) -> Vec<u8> {
    let at = if packet[0] >> 4 == 4 { 20 } else { 40 } + usize::from(vnet::TCP_CHECKSUM_OFFSET);
    [&packet[..at], &packet[at + 2..]].concat()
}

fn coalesce(reads: &[Vec<u8>]) -> Vec<Joined> {
    let mut relay = Gateway::new(Framing::Ip).relay;
    let (mut run, mut all) = (Run::new(relay.frame_buffer()), Vec::new());
    for read in reads {
        let outline = Outline::of(read, Side::Lan, Framing::Ip);
        if run.extend_as_predicted(read) || outline.is_some_and(|it| run.extend(&it, read)) {
            continue;
        }
        all.extend(finish(&mut run));
        match outline.filter(Outline::may_lead) {
            Some(outline) => assert!(run.begin(outline, read)),
            None => all.push(Joined {
                frame: read[vnet::LENGTH..].into(),
                segment_size: None,
                reads: vec![read.clone()],
            }),
        }
    }
    all.extend(finish(&mut run));
    all
}

fn finish(run: &mut Run) -> Option<Joined> {
    let (frame, _) = run.join()?;
    let mut joined = Joined {
        frame: frame.bytes.into(),
        segment_size: frame.segment_size,
        reads: Vec::new(),
    };
    run.split(|read| joined.reads.push(read.into()));
    run.clear(|| unreachable!("nothing has kept its buffer"));
    Some(joined)
}

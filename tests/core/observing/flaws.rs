//! Captures as operators make them, each of which must be judged as the clean one is, or draw a warning.

use super::*;

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_clean_capture_draws_no_warning() {
    let report = report(&upload(u16::MAX).to_pcap(), &[]);
    assert_eq!(report["warnings"], serde_json::json!([]));
}

#[test]
fn a_frame_that_is_seen_again_counts_once() {
    for delays in [&[0, 8][..], &[0, 0, 700]] {
        let copies = |(at, packet): (Instant, Packet)| {
            delays
                .iter()
                .map(move |&it| (at + Duration::from_micros(it), packet.clone()))
        };
        let capture = Trace(upload(u16::MAX).0.into_iter().flat_map(copies).collect()).to_pcap();
        assert_is_clean(&capture, 1);
        assert_warns(&report(&capture, &[]), "duplicates");
    }
}

#[test]
fn a_connection_on_both_sides_of_a_nat_counts_once() {
    let mut writer = Writer::new(Format::Pcap, LinkType::RAW_IP);
    for (at, inside) in upload(u16::MAX).0 {
        let from = if inside.destination.port == 443 {
            Lan
        } else {
            Wan
        };
        let mut outside = inside.clone();
        outside.move_port(from, 7);
        let mut both = [inside.to_bytes(), outside.to_bytes()];
        both.rotate_left(usize::from(from == Wan));
        // The hop limit.
        both[1][7] -= 1;
        both.iter().for_each(|it| writer.frame(at, it, it.len()));
    }
    assert_is_clean(&writer.bytes, 1);
}

#[test]
fn frames_out_of_time_order_are_sorted() {
    for turn_millis in [250, 1_000_000] {
        let mut trace = upload(u16::MAX);
        trace
            .0
            .sort_by_key(|(at, packet)| (at.total_millis() / turn_millis, packet.source.port));
        assert_is_clean(&trace.to_pcap(), 1);
    }
}

#[test]
fn sections_that_lie_far_apart_in_either_order_add_their_durations() {
    let section = |days: u32| {
        let mut trace = upload(u16::MAX);
        trace
            .0
            .iter_mut()
            .for_each(|(at, _)| *at += SECOND * 86_400 * days);
        trace.file(Format::Pcapng, LinkType::RAW_IP, &[])
    };
    for days in [[0, 9000], [9000, 0]] {
        let capture = days.map(section).concat();
        assert_is_clean(&capture, 2);
        let options = Options {
            sorted_frames: 8,
            ..Options::default()
        };
        let observation = observe(&capture, options).0;
        assert_eq!(observation.paths[0].min_rtt(), Some(RTT));
        assert_eq!(observation.totals.disorders, u64::from(days[0] > 0));
    }
}

#[test]
fn frames_without_a_time_give_no_round_trip_and_no_duration() {
    let capture = |is_timed: fn(usize) -> bool| {
        let mut writer = Writer::new(Format::Pcapng, LinkType::RAW_IP);
        for (index, (at, packet)) in upload(u16::MAX).0.into_iter().enumerate() {
            let bytes = packet.to_bytes();
            match is_timed(index) {
                true => writer.frame(at, &bytes, bytes.len()),
                false => writer.block(3, &[bytes.len() as u32], &bytes),
            }
        }
        report(&writer.bytes, &[])
    };
    let (some, none) = (capture(|index| index % 5 != 0), capture(|_| false));
    assert_eq!(some["paths"][0]["min_rtt_seconds"], 0.08);
    assert!(some["duration_seconds"].as_f64().unwrap() < 2.0);
    assert!(none["paths"][0]["min_rtt_seconds"].is_null());
    assert_eq!(none["paths"][0]["retransmissions"], 2);
    assert_warns(&none, "no time");
}

#[test]
fn a_big_endian_section_has_its_time_offsets_in_that_order() {
    let block = |kind: u32, words: &[u32], data: &[u8]| {
        let length = (12 + 4 * words.len() + data.len()) as u32;
        let head = [&[kind, length], words]
            .concat()
            .into_iter()
            .flat_map(u32::to_be_bytes);
        Vec::from_iter(head.chain(data.iter().copied()).chain(length.to_be_bytes()))
    };
    let mut capture = block(
        0x0a0d_0d0a,
        &[0x1a2b_3c4d, 1 << 16, u32::MAX, u32::MAX],
        &[],
    );
    // Two interfaces of raw IP, one for each direction. Option 14 is the offset, in seconds.
    let offsets = [1_700_000_000, 1_699_999_001];
    for offset in offsets {
        capture.extend(block(1, &[101 << 16, 0, 14 << 16 | 8, 0, offset, 0], &[]));
    }
    for (at, packet) in upload(u16::MAX).0 {
        let (bytes, interface) = (packet.to_bytes(), u32::from(packet.source.port == 443));
        let micros = (at - SECOND * offsets[interface as usize]).total_micros() as u32;
        let length = bytes.len() as u32;
        // The one has enhanced packet blocks, and the other the obsolete kind.
        let (kind, first) = [(6, 0), (2, 1 << 16)][interface as usize];
        capture.extend(block(kind, &[first, 0, micros, length, length], &bytes));
    }
    assert_is_clean(&capture, 1);
}

#[test]
fn what_cannot_be_read_is_counted_and_named_but_for_housekeeping() {
    let mut writer = Writer::new(Format::Pcap, LinkType::RAW_IP);
    for (at, packet) in upload(u16::MAX).0.into_iter().take(9) {
        for protocol in [47, 58] {
            let mut bytes = packet.to_bytes();
            bytes[6] = protocol;
            writer.frame(at, &bytes, bytes.len());
        }
    }
    assert_warns(
        &report(&writer.bytes, &[]),
        "9 frames could not be read, and were left out: 9 of GRE;",
    );
}

#[test]
fn missing_acks_draw_a_warning() {
    let mut one_way = upload(u16::MAX);
    one_way.0.retain(|(_, packet)| packet.source.port != 443);
    assert_warns(&report(&one_way.to_pcap(), &[]), "most ACKs are missing");

    let keeping_one_in = |step: u32| {
        let (mut trace, now) = Trace::opened(u16::MAX);
        for round in 1..=100 {
            let (at, end) = (now + RTT * round, round * MSS);
            trace.add(
                at,
                Lan,
                &format!(". {}:{end} ack 0 ts {round} {round}", end - MSS),
            );
            if round % step == 0 {
                trace.add(
                    at + RTT,
                    Wan,
                    &format!(". 0 ack {end} ts {} {round}", round + 1),
                );
            }
        }
        report(&trace.to_pcap(), &[])
    };
    assert_warns(&keeping_one_in(4), "most ACKs are missing");
    assert_eq!(keeping_one_in(1)["warnings"], serde_json::json!([]));
}

#[test]
fn acks_that_come_far_sooner_than_the_handshake_did_are_a_proxys() {
    let (mut trace, now) = Trace::opened(u16::MAX);
    for round in 1..=100 {
        let (at, end) = (now + Duration::from_millis(5) * round, round * MSS);
        trace.add(at, Lan, &format!(". {}:{end} ack 0", end - MSS));
        trace.add(
            at + Duration::from_millis(2),
            Wan,
            &format!(". 0 ack {end}"),
        );
    }
    let report = report(&trace.to_pcap(), &[]);
    assert_warns(&report, "acknowledges early");
    assert_eq!(report["paths"][0]["verdict"], "proxied");
}

/// Fails unless the capture gives the figures of so many clean `uploads`.
#[track_caller]
fn assert_is_clean(capture: &[u8], uploads: u32) {
    let figures = |capture: &[u8], times: u32| {
        let Observation {
            paths, duration, ..
        } = observe(capture, Options::default()).0;
        let bytes = Vec::from_iter(paths.iter().map(|it| it.bytes() * u64::from(times)));
        (
            bytes,
            (duration * times).total_millis(),
            paths[0].min_rtt(),
            paths[0].loss(),
            paths[0].verdict(),
        )
    };
    assert_eq!(
        figures(capture, 1),
        figures(&upload(u16::MAX).to_pcap(), uploads)
    );
}

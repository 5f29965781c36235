//! What the observer takes to hold a sender back, and what it advises.

use super::*;

/// That of WireGuard, with timestamps.
const TUNNEL_MSS: u32 = 1368;

#[test]
fn pushed_segments_of_an_unusual_size_do_not_show_that_a_sender_ran_dry() {
    // Linux pushes each merged frame. Other hosts end a segment wherever a write has ended.
    for lengths in [[2 * TUNNEL_MSS, 3 * TUNNEL_MSS], [1001, 777]] {
        let trace = in_midstream(lengths, Duration::from_micros(50));
        assert_eq!(
            limit(&trace),
            Verdict::Limited(Limit::Network),
            "{lengths:?}"
        );
    }
}

#[test]
fn short_segments_that_no_ack_releases_do() {
    let trace = in_midstream([1001, 777], Duration::from_millis(4));
    assert_eq!(limit(&trace), Verdict::Limited(Limit::Application));
}

#[test]
fn a_link_that_is_full_is_not_said_to_gain_though_it_is_not_simulated() {
    // The simulator takes no round trip of over five seconds.
    let mut trace = upload(u16::MAX);
    trace
        .0
        .iter_mut()
        .for_each(|(at, _)| *at = START + (*at - START) * 100);
    let verdict = |rate| report(&trace.to_pcap(), &["--link-rate", rate])["paths"][0].take();
    assert!(verdict("10kbit")["least_gain"].is_null());
    assert_eq!(verdict("10kbit")["verdict"], "link_full");
    assert_eq!(verdict("1Mbit")["verdict"], "may_gain");
}

#[test]
fn downloads_get_advice_by_the_queue_that_they_keep() {
    let advice = |rtt_in_frames: u32| {
        let (mut trace, now) = Trace::opened(u16::MAX);
        for frame in 1..=300 {
            let (at, end) = (now + RTT / 8 * frame, frame * MSS);
            let echo = frame.saturating_sub(rtt_in_frames);
            trace.add(
                at,
                Wan,
                &format!(". {}:{end} ack 0 ts {frame} {echo}", end - MSS),
            );
            trace.add(
                at,
                Lan,
                &format!(". 0 ack {end} win 65535 ts {frame} {frame}"),
            );
        }
        report(&trace.to_pcap(), &[])["paths"][0]["advice"].to_string()
    };
    let (short, long) = (advice(8), advice(24));
    assert!(
        short.contains("no long queue") && short.contains("a hub at the far end may"),
        "{short}"
    );
    assert!(
        long.contains("manage_downloads would cut") && long.contains("a hub would not"),
        "{long}"
    );
}

/// A frame every 10 ms, of these `lengths` in turn, each so long after an ACK.
fn in_midstream(lengths: [u32; 2], delay: Duration) -> Trace {
    let (mut trace, mut start) = (Trace(Vec::new()), 0);
    for (round, length) in (0..200).zip(lengths.into_iter().cycle()) {
        let (at, end) = (START + Duration::from_millis(10) * round, start + length);
        trace.add(at + delay, Lan, &format!("P. {start}:{end} ack 0"));
        trace.add(at + RTT, Wan, &format!(". 0 ack {end} win 65535"));
        start = end;
    }
    trace
}

fn limit(trace: &Trace) -> Verdict {
    observe(&trace.to_pcap(), Options::default()).0.paths[0].verdict()
}

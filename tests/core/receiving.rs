//! What a leg accepts, and how it acknowledges it.

use crate::support::exchange::Exchange;
use longhaul::tcp::Admission;
use longhaul::wire::Timestamp;

#[test]
fn only_an_exact_reset_counts() {
    // RFC 5961, 3.2.
    let mut t = Exchange::new(|_| ());
    assert_eq!(t.admit("R 70000"), Admission::Refused);
    assert_eq!(t.expect(&[]).admit("R -1"), Admission::Refused);
    assert_eq!(t.expect(&[]).admit("R 1"), Admission::Refused);
    assert_eq!(t.expect(&[". 0 ack 0"]).admit("R 0"), Admission::Reset);
}

#[test]
fn any_syn_is_challenged_at_a_limited_rate() {
    // RFC 5961, 4.2 and 7.
    let mut t = Exchange::new(|_| ());
    t.feed("S 0").expect(&[". 0 ack 0"]);
    t.feed("S 5").wait(1000);
    t.feed("S 900000").expect(&[". 0 ack 0"]);
}

#[test]
fn data_needs_a_plausible_ack() {
    // RFC 5961, 5.2: from SND.UNA - MAX.SND.WND to SND.NXT.
    let mut t = Exchange::new(|_| ());
    t.feed(". 0:1000 ack -65536").expect(&[". 0 ack 0"]);
    assert!(matches!(
        t.admit(". 0:1000 ack 1"),
        Admission::AcksUnsent { .. }
    ));
    assert_eq!(t.admit("F 0:1000"), Admission::Refused);
    t.feed(". 0:1000 ack -65535").expect(&[". 0 ack 1000"]);
}

#[test]
fn a_new_ack_is_taken_from_a_peer_that_lags_by_less_than_a_window() {
    let mut t = Exchange::new(|_| ());
    t.write(2).sends(0..2).feed(". 0:3000 ack 0").poll();
    assert_eq!(t.admit(". -60000 ack 1000"), Admission::Refused);
    assert_eq!(t.admit(". 1000 ack 0"), Admission::Refused);
    assert!(matches!(
        t.admit(". 1000 ack 1000"),
        Admission::Acceptable(_)
    ));
}

#[test]
fn data_is_trimmed_to_the_window() {
    let mut t = Exchange::new(|setup| setup.receive_window = 1500);
    t.feed(". 5000:6000 ack 0").expect(&[". 0 ack 0 win 1500"]);
    t.feed(". 0:1000 ack 0").expect(&[". 0 ack 1000 win 500"]);
    t.feed("F. 1000:2000 ack 0").expect(&[". 0 ack 1500 win 0"]);
    assert!(!t.leg.receiver.is_finished());
}

#[test]
fn the_window_is_scaled_and_reopens_only_in_large_steps() {
    // RFC 7323, 2.3, and RFC 9293, 3.8.6.2.2.
    let mut t = Exchange::new(|setup| (setup.receive_window, setup.receive_scale) = (1000, 3));
    t.feed(". 0:1000 ack 0").expect(&[". 0 ack 1000 win 0"]);
    let edge = t.leg.receiver.edge();
    t.leg.receiver.set_edge(t.now, edge + 400);
    t.wait(1000);
    t.leg.receiver.set_edge(t.now, edge + 80_000);
    t.expect(&[". 0 ack 1000 win 10000"]);
}

#[test]
fn a_hole_is_within_the_window_even_without_sack() {
    let mut t = Exchange::new(|setup| setup.sack = false);
    let next = t.leg.receiver.next();
    t.leg.receiver.set_edge(t.now, next);
    t.feed(". 1000:2000 ack 0").expect(&[". 0 ack 0 win 0"]);
    t.leg.receiver.set_edge(t.now, next + 50_000);
    t.expect(&[". 0 ack 0 win 2000"]);
}

#[test]
fn timestamps_are_echoed_from_the_left_edge_and_old_ones_refused() {
    // RFC 7323, 4.3 and 5.3.
    let mut t = Exchange::new(|setup| {
        setup.timestamp = Some(Timestamp {
            value: 9,
            echo: u32::MAX,
        })
    });
    t.feed(". 0:1000 ack 0 ts 1 9")
        .expect(&[". 0 ack 1000 ts 9 1"]);
    t.feed(". 2000:3000 ack 0 ts 3 9")
        .expect(&[". 0 ack 1000 ts 9 1 sack 2000:3000"]);
    t.feed(". 1000:2000 ack 0 ts 2 9")
        .expect(&[". 0 ack 3000 ts 9 2"]);
    t.feed(". 3000:4000 ack 0 ts 1 9")
        .expect(&[". 0 ack 3000 ts 9 2"]);
    // Section 5.5: after 24 idle days any timestamp will do.
    t.wait(25 * 86_400_000)
        .feed(". 3000:4000 ack 0 ts 1 9")
        .expect(&[". 0 ack 4000 ts 9 1"]);
}

#[test]
fn the_newest_sack_block_comes_first() {
    // RFC 2018, section 7, case 3.
    let mut t = Exchange::new(|_| ());
    t.feed(". 0:500 ack 0").expect(&[". 0 ack 500"]);
    t.feed(". 1000:1500 ack 0")
        .expect(&[". 0 ack 500 sack 1000:1500"]);
    t.feed(". 2000:2500 ack 0")
        .expect(&[". 0 ack 500 sack 2000:2500 1000:1500"]);
    t.feed(". 3000:3500 ack 0")
        .expect(&[". 0 ack 500 sack 3000:3500 2000:2500 1000:1500"]);
    t.feed(". 1500:2000 ack 0")
        .expect(&[". 0 ack 500 sack 1000:2500 3000:3500"]);
    t.feed(". 500:1000 ack 0")
        .expect(&[". 0 ack 2500 sack 3000:3500"]);
}

#[test]
fn a_duplicate_is_reported_once() {
    // RFC 2883, 4.1.
    let mut t = Exchange::new(|_| ());
    t.feed(". 0:1000 ack 0").expect(&[". 0 ack 1000"]);
    t.feed(". 0:500 ack 0").expect(&[". 0 ack 1000 sack 0:500"]);
    t.feed(". 2000:2500 ack 0")
        .expect(&[". 0 ack 1000 sack 2000:2500"]);
    t.feed(". 500:1000 ack 0")
        .expect(&[". 0 ack 1000 sack 500:1000 2000:2500"]);
    t.feed(". 2500:3000 ack 0")
        .expect(&[". 0 ack 1000 sack 2000:3000"]);
    t.feed(". 2500:3000 ack 0")
        .expect(&[". 0 ack 1000 sack 2500:3000 2000:3000"]);
}

#[test]
fn an_ack_waits_for_a_second_segment_or_the_delay() {
    // RFC 5681, 4.2.
    let mut t = Exchange::new(|_| ());
    for n in 0..30 {
        t.feed(&format!(". {n}000:{}000 ack 0", n + 1)).poll();
    }
    t.feed(". 30000:31000 ack 0")
        .wait(40)
        .expect(&[". 0 ack 31000"]);
    t.feed(". 31000:32000 ack 0").wait(5);
    t.feed(". 32000:33000 ack 0")
        .expect(&[". 0 ack 33000"])
        .wait(1000);
    t.feed(". 33000:34000 ack 0")
        .write(1)
        .expect(&[". 0:1000 ack 34000"])
        .wait(100);
}

#[test]
fn a_mark_is_echoed_until_the_sender_answers() {
    // RFC 3168, 6.1.3.
    let mut t = Exchange::new(|setup| setup.ecn = true);
    t.feed(". 0:1000 ack 0 ce").expect(&["E. 0 ack 1000"]);
    t.feed(". 1000:2000 ack 0").expect(&["E. 0 ack 2000"]);
    t.feed("W. 2000:3000 ack 0").expect(&[". 0 ack 3000"]);
}

#[test]
fn a_mark_is_not_echoed_to_a_peer_without_ecn() {
    let mut t = Exchange::new(|_| ());
    t.feed(". 0:1000 ack 0 ce").expect(&[". 0 ack 1000"]);
}

#[test]
fn a_window_update_counts_though_its_number_has_gone_back_to_our_ack() {
    let mut t = Exchange::new(|_| {});
    t.feed(". 5000:6000 ack 0 win 0").write(1).poll();
    t.feed(". 0 ack 0 win 1000");
    assert!(t.poll().iter().any(|segment| segment.len == 1000));
}

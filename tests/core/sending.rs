//! How fast a leg sends while nothing is lost.

use std::collections::VecDeque;

use longhaul::congestion::Algorithm;
use longhaul::path::{Path, Restart};
use longhaul::units::Rate;
use smoltcp::time::Duration;

use crate::support::exchange::Exchange;

#[test]
fn slow_start_begins_at_ten_segments_and_doubles() {
    // RFC 6928 and RFC 5681, 3.1.
    let mut t = Exchange::new(|_| ());
    t.write(100).sends(0..10).wait(100);
    t.ack(1, &[]).sends(10..12).ack(10, &[]).sends(12..30);
}

#[test]
fn the_window_does_not_grow_while_the_source_is_the_limit() {
    let mut t = Exchange::new(|_| ());
    for round in 0..20 {
        t.write(3)
            .sends(3 * round..3 * round + 3)
            .wait(100)
            .ack(3 * round + 3, &[]);
        assert!(round == 0 || t.last_ack().rate.unwrap().app_limited);
    }
    assert_eq!(t.cwnd(), 10);
}

#[test]
fn an_idle_sender_restarts_from_the_initial_window() {
    // RFC 5681, 4.1.
    let mut t = Exchange::new(|_| ());
    t.write(30)
        .sends(0..10)
        .wait(100)
        .ack(10, &[])
        .sends(10..30);
    t.wait(100).ack(30, &[]).wait(5000).write(50).sends(30..40);
}

#[test]
fn a_sender_that_paces_keeps_its_window_over_a_pause_unless_the_path_has_changed() {
    for name in ["areno", "auto"] {
        // The pause and the RTT after it, in ms.
        for (pause, rtt, keeps) in [(5000, 100, true), (5000, 30, false), (400_000, 100, false)] {
            let algorithm: Algorithm = name.parse().unwrap();
            let mut t = Exchange::with_controller(algorithm.controller(), |_| ());
            t.write(10).poll();
            t.write(1).poll();
            t.wait(100).ack(10, &[]).poll();
            t.wait(100).ack(11, &[]).poll();
            let before = t.cwnd();
            assert!(before >= 20);
            t.wait(pause).write(2).poll();
            t.wait(rtt).ack(13, &[]);
            assert_eq!(t.cwnd() >= before, keeps, "{name} {pause} {rtt}");
        }
    }
}

#[test]
fn a_rate_sample_is_the_data_delivered_over_a_round_trip() {
    let mut t = Exchange::new(|_| ());
    t.write(100)
        .sends(0..10)
        .wait(100)
        .ack(10, &[])
        .sends(10..30);
    let first = t.last_ack();
    assert_eq!(first.rtt, Some(Duration::from_millis(100)));
    assert_eq!(
        first.rate.unwrap().rate,
        Rate::from_bits_per_second(800_000)
    );
    t.wait(125).ack(12, &[]).ack(30, &[]);
    let second = t.last_ack().rate.unwrap();
    assert_eq!(
        (second.rate.bits_per_second(), second.app_limited),
        (1_280_000, false)
    );
}

#[test]
fn a_window_is_spread_over_its_round_trip() {
    let mut t = Exchange::with_controller(Algorithm::reno().controller(), |_| ());
    t.write(100).sends(0..10).wait(100).ack(9, &[]);
    let mut times = Vec::new();
    while times.len() < 18 {
        let sent = t.poll().len();
        times.extend(std::iter::repeat_n(t.now, sent));
        t.now = t.leg.deadline().unwrap();
    }
    // Twice the window of 19 segments in 100 ms.
    for pair in times[1..].windows(2) {
        assert!(
            (pair[1] - pair[0]).total_micros().abs_diff(100_000 / 38) <= 2,
            "{times:?}"
        );
    }
}

#[test]
fn a_window_that_waits_in_a_queue_leaves_in_pairs() {
    // The RTT of 100 ms doubles, so half of the window waits.
    for (algorithm, window, max_burst, together) in [
        ("reno", 60, 65_000, 2),
        ("reno", 60, 0, 2),
        ("reno", 10, 65_000, 1),
        ("taimd", 60, 65_000, 1),
    ] {
        let mut controller = algorithm.parse::<Algorithm>().unwrap().controller();
        controller.on_restart(
            &Path::unmeasured(Duration::ZERO, 1000),
            Restart::Retreat(window.into()),
        );
        let mut t = Exchange::with_controller(controller, |setup| {
            (setup.send_scale, setup.max_burst) = (4, max_burst);
        });
        let (mut in_flight, mut acked) = (VecDeque::new(), 0u32);
        let (mut segments, mut bursts) = (0, 0);
        t.write(10_000);
        while acked < 6 * window {
            while in_flight.pop_front_if(|due| *due <= t.now).is_some() {
                acked += 1;
                if acked % 2 == 0 {
                    t.ack(acked.into(), &[]);
                }
            }
            let sent: usize = t.poll().iter().map(|burst| burst.len as usize / 1000).sum();
            let due = t.now + Duration::from_millis(200);
            in_flight.extend(std::iter::repeat_n(due, sent));
            if acked >= 4 * window && sent > 0 {
                (segments, bursts) = (segments + sent, bursts + 1);
            }
            t.now = t.leg.deadline().unwrap().min(in_flight[0]);
        }
        let mean = segments as f64 / f64::from(bursts);
        assert!(
            (mean - f64::from(together)).abs() < 0.2,
            "{algorithm} at {window}: {mean}"
        );
    }
}

#[test]
fn rising_delay_slows_slow_start_and_then_ends_it() {
    // RFC 9406, 4.2: an eighth more delay, a quarter of the growth, five rounds.
    let mut t = Exchange::new(|setup| setup.send_scale = 10);
    let (mut acked, mut flight) = (0, t.write(100_000).poll().len());
    let mut round = |t: &mut Exchange, rtt| {
        let before = t.window().size();
        t.wait(rtt);
        for _ in 0..std::mem::take(&mut flight) {
            acked += 1;
            flight += t.ack(acked, &[]).poll().len();
        }
        t.window().size() / before
    };
    assert_eq!([100, 100, 112].map(|rtt| round(&mut t, rtt)), [2.0; 3]);
    assert!(round(&mut t, 127) < 1.4);
    for _ in 0..4 {
        assert!((round(&mut t, 127) - 1.25).abs() < 0.01);
    }
    assert!(round(&mut t, 127) < 1.01);
    assert!(!t.window().in_slow_start());
}

#[test]
fn the_peers_window_is_scaled_and_an_old_one_ignored() {
    // RFC 7323, 2.3, and RFC 9293, 3.10.7.4.
    let mut t = Exchange::new(|setup| (setup.send_window, setup.send_scale) = (2000, 3));
    t.write(100).sends(0..2).wait(100);
    t.feed(". 0 ack 2000 win 500").sends(2..6);
    t.feed(". 0 ack 1000 win 60000").expect(&[]);
}

#[test]
fn a_closed_window_is_probed_with_backoff_for_as_long_as_the_peer_answers() {
    // RFC 9293, 3.8.6.1.
    let mut t = Exchange::new(|setup| setup.send_window = 2000);
    t.write(4).sends(0..2).wait(100).feed(". 0 ack 2000 win 0");
    for doublings in 0..30 {
        t.wait((300 << doublings).min(60_000))
            .expect(&[". 1999 ack 0"]);
        t.feed(". 0 ack 2000 win 0");
        assert_eq!(t.leg.sender.stalled_since(), None);
    }
    t.feed(". 0 ack 2000 win 9000").sends(2..4);
}

#[test]
fn an_echoed_mark_halves_the_window_once_in_a_round_trip() {
    // RFC 3168, 6.1.2.
    let mut t = Exchange::new(|setup| setup.ecn = true);
    t.write(10).sends(0..10).wait(100);
    for n in 1..=10 {
        t.feed(&format!("E. 0 ack {n}000")).expect(&[]);
    }
    assert_eq!(t.cwnd(), 5);
    t.write(2)
        .expect(&["W. 10000:11000 ack 0", ". 11000:12000 ack 0"]);
}

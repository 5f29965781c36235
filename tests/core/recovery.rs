//! Finding losses, repairing them, and taking back a reduction that was needless.

use crate::support::exchange::Exchange;
use longhaul::tcp::Setup;
use longhaul::wire::Timestamp;

/// Ten segments were sent a round trip ago, and `more` are waiting.
fn flight(more: u64, adjust: impl FnOnce(&mut Setup)) -> Exchange {
    let mut t = Exchange::new(adjust);
    t.write(10 + more).sends(0..10).wait(100);
    t
}

#[test]
fn three_sacked_segments_show_a_loss_at_once() {
    // RFC 8985, 6.2, step 4.
    let mut t = flight(0, |_| ());
    t.ack(0, &[(1, 2)])
        .expect(&[])
        .ack(0, &[(1, 3)])
        .expect(&[]);
    t.ack(0, &[(1, 4)]).sends([0]).ack(0, &[(1, 10)]).wait(100);
    t.ack(10, &[]).wait(10_000);
    assert!(!t.window().in_slow_start() && t.cwnd() <= 6);
}

#[test]
fn fewer_wait_out_a_quarter_of_the_round_trip() {
    let mut t = flight(0, |_| ());
    t.ack(8, &[(9, 10)]).wait(25).sends([8]);
}

#[test]
fn reordering_once_seen_is_tolerated() {
    let mut t = flight(0, |_| ());
    t.ack(0, &[(1, 2)]).wait(5).ack(2, &[]);
    t.ack(2, &[(3, 10)]).wait(20).ack(10, &[]).wait(10_000);
    assert!(t.window().in_slow_start());
}

#[test]
fn a_lost_retransmission_is_found_without_a_timeout() {
    let mut t = flight(0, |_| ());
    t.ack(0, &[(1, 10)])
        .sends([0])
        .write(3)
        .sends(10..13)
        .wait(100);
    let reduced = t.cwnd();
    t.ack(0, &[(1, 11)]).sends([0]);
    assert_eq!(
        (t.cwnd(), t.leg.sender.take_counters().timeouts),
        (reduced, 0)
    );
}

#[test]
fn a_lost_tail_is_probed_after_two_round_trips() {
    // RFC 8985, 7.2 and 7.3.
    let mut t = flight(0, |_| ());
    t.ack(7, &[]).wait(200).sends([9]).wait(100);
    t.ack(7, &[(9, 10)])
        .sends([7])
        .wait(100)
        .ack(8, &[(9, 10)])
        .sends([8]);
    assert_eq!(t.leg.sender.take_counters().timeouts, 0);
}

#[test]
fn a_probe_is_new_data_if_there_is_any_and_is_sent_once() {
    flight(5, |_| ()).wait(100).sends([10]).wait(300).sends([0]);
}

#[test]
fn a_probe_that_repairs_a_loss_reduces_the_window_and_a_needless_one_does_not() {
    // RFC 8985, 7.4.2.
    for (dsack, reduced) in [(&[][..], true), (&[(9, 10)], false)] {
        let mut t = flight(0, |_| ());
        t.ack(8, &[]).wait(200).sends([9]).wait(100).ack(10, dsack);
        t.write(1).sends([10]).wait(100).ack(11, &[]);
        assert_eq!(t.window().in_slow_start(), !reduced);
    }
}

#[test]
fn a_duplicate_ack_shows_a_probe_to_be_needless_too() {
    // RFC 8985, 7.4.2, case 2.
    let mut t = flight(0, |_| ());
    t.ack(8, &[]).wait(200).sends([9]).ack(10, &[]);
    t.wait(100).ack(10, &[]);
    t.write(1).sends([10]).wait(100).ack(11, &[]);
    assert!(t.window().in_slow_start());
}

#[test]
fn probes_do_not_hide_a_longer_round_trip() {
    // RFC 8985, 7.3: no second probe before an RTT sample.
    let mut t = Exchange::new(|_| ());
    t.write(1).sends([0]).wait(300).sends([0]).wait(100);
    t.ack(1, &[]).ack(1, &[(0, 1)]);
    t.write(1).sends([1]).wait(400).ack(2, &[]);
    assert!(t.leg.sender.smoothed_rtt().total_millis() > 100);
}

#[test]
fn the_first_timeout_is_three_round_trips() {
    // RFC 6298, 2.2.
    let rtt = Some(smoltcp::time::Duration::from_millis(600));
    flight(0, |setup| (setup.rtt, setup.sack) = (rtt, false))
        .wait(1700)
        .sends([0]);
}

#[test]
fn prr_sends_for_every_second_ack_and_ends_at_half() {
    // RFC 6937, 3.1, first example.
    let mut t = flight(100, |setup| setup.send_scale = 4);
    t.ack(10, &[]).sends(10..30).wait(100);
    let sent: Vec<_> = (12..=30)
        .map(|end| t.ack(10, &[(11, end)]).poll().len())
        .collect();
    assert_eq!(
        sent[..3],
        [1, 1, 1],
        "limited transmit twice, then the repair"
    );
    assert!(
        sent[3..].windows(2).all(|pair| pair[0] + pair[1] <= 1),
        "{sent:?}"
    );
    assert!(sent.windows(3).all(|three| three != [0; 3]), "{sent:?}");
    assert_eq!(t.cwnd(), 10);
}

#[test]
fn the_timeout_doubles_up_to_a_minute_and_leaves_one_segment() {
    // RFC 6298, 5.5, and RFC 5681, 3.1.
    let mut silent = flight(0, |setup| setup.sack = false);
    silent.wait(200).sends([0]);
    for doublings in 1..12 {
        // From the fourth on, the path might be a black hole for large segments (RFC 4821, 7.7).
        let segment = if doublings < 3 {
            ". 0:1000 ack 0"
        } else {
            ". 0:524 ack 0"
        };
        silent
            .wait((300 << doublings).min(60_000))
            .expect(&[segment]);
    }

    let mut t = flight(0, |setup| setup.sack = false);
    t.wait(200).sends([0]).wait(600).sends([0]);
    t.wait(100).ack(1, &[]).sends(1..3);
    assert_eq!(t.last_ack().rtt, None, "Karn's rule");
    t.wait(100).ack(3, &[]).sends(3..7).wait(100).ack(7, &[]);
    assert_eq!(t.cwnd(), 5);
}

#[test]
fn timers_are_patient_after_a_handshake_that_gave_no_sample() {
    // RFC 6298, 5.7, and RFC 8985, 7.2.
    flight(0, |setup| (setup.rtt, setup.sack) = (None, false))
        .wait(2900)
        .sends([0]);
    flight(0, |setup| setup.rtt = None).wait(900).sends([9]);
}

#[test]
fn data_that_the_receiver_reneged_on_is_sent_again() {
    // RFC 2018, section 8. With more to send and the window full, this must not pass for persisting.
    for more in [0, 5] {
        let mut t = flight(more, |setup| setup.send_window = 10_000);
        t.feed(". 0 ack 0 win 10000 sack 1000:10000")
            .sends([0])
            .wait(100);
        t.feed(". 0 ack 1000 win 9000").wait(300).sends([1]);
    }
}

#[test]
fn nonsensical_sack_blocks_are_ignored() {
    let mut t = flight(0, |_| ());
    t.ack(0, &[(8, 3), (5, 11), (20, 30)])
        .wait(50)
        .ack(10, &[])
        .wait(10_000);
    assert_eq!(t.cwnd(), 20);
}

#[test]
fn a_dsack_undoes_the_reduction_and_widens_the_reordering_window() {
    // RFC 3708, and RFC 8985, 6.2, step 4.
    let mut t = flight(0, |_| ());
    t.ack(0, &[(1, 10)]).sends([0]).wait(10).ack(10, &[]);
    assert!(t.cwnd() < 10);
    t.wait(90).ack(10, &[(0, 1)]);
    assert!(t.cwnd() >= 10 && t.window().in_slow_start());
    t.write(10)
        .sends(10..20)
        .wait(100)
        .ack(10, &[(11, 20)])
        .wait(50)
        .sends([10]);
}

#[test]
fn a_dsack_widens_the_reordering_window_after_an_echo_has_undone_the_reduction() {
    let mut t = flight(0, |setup| {
        setup.timestamp = Some(Timestamp { value: 1, echo: 7 });
    });
    t.set_clock(2).ack(0, &[(1, 10)]).sends([0]).wait(10);
    t.feed(". 0 ack 10000 ts 8 1");
    assert!(t.window().in_slow_start());
    t.wait(90).ack(10, &[(0, 1)]).write(10).sends(10..20);
    t.wait(100).ack(10, &[(11, 20)]).wait(50).sends([10]);
}

#[test]
fn a_round_trip_that_has_outgrown_the_timeout_is_still_sampled() {
    // RFC 6298, section 3.
    let mut t = Exchange::new(|_| ());
    for message in 1..=8 {
        let acked_at = t.write(1).now + smoltcp::time::Duration::from_secs(2);
        while t.now < acked_at {
            t.poll();
            t.now = t.leg.deadline().map_or(acked_at, |at| at.min(acked_at));
        }
        t.ack(message, &[]);
    }
    assert!(t.leg.sender.smoothed_rtt().total_millis() > 300);
}

#[test]
fn one_dsack_does_not_excuse_two_retransmissions() {
    let mut t = flight(0, |_| ());
    t.ack(0, &[(2, 10)])
        .sends(0..2)
        .wait(100)
        .ack(10, &[])
        .ack(10, &[(0, 1)]);
    assert!(!t.window().in_slow_start());
}

#[test]
fn an_echo_of_the_original_undoes_a_timeout() {
    // RFC 3522, 3.2.
    for (echo, next) in [(1, 10..12), (2, 1..3)] {
        let mut t = flight(50, |setup| {
            (setup.sack, setup.timestamp) = (false, Some(Timestamp { value: 1, echo: 7 }));
        });
        t.wait(200).set_clock(2).sends([0]).wait(100);
        t.feed(&format!(". 0 ack 1000 ts 8 {echo}")).sends(next);
    }
}

#[test]
fn an_ack_for_data_never_resent_undoes_a_timeout() {
    // RFC 5682, section 3.
    let mut t = timed_out();
    for n in 2..=13 {
        t.ack(n, &[]).poll();
    }
    assert!(t.cwnd() >= 10, "{:?}", t.window());
    assert_eq!(t.leg.sender.take_counters().retransmitted_segments, 1);
}

#[test]
fn a_sack_of_the_new_data_confirms_a_timeout() {
    let mut t = timed_out();
    // Step 3a: slow start from three segments at most, one of which is still in flight.
    t.wait(100).ack(1, &[(11, 12)]).sends(1..3);
    assert!(t.cwnd() <= 3);
}

/// The first ACK after a timeout has been answered with new data.
fn timed_out() -> Exchange {
    let mut t = flight(50, |_| ());
    t.wait(100).sends([10]).wait(300).sends([0]).wait(100);
    t.ack(1, &[]).sends(11..13);
    t
}

#[test]
fn without_sack_three_duplicates_and_each_partial_ack_repair_a_hole() {
    // RFC 6582, 3.2.
    let mut t = flight(0, |setup| setup.sack = false);
    t.ack(1, &[])
        .ack(1, &[])
        .ack(1, &[])
        .expect(&[])
        .ack(1, &[])
        .sends([1]);
    let reduced = t.cwnd();
    t.ack(1, &[]).ack(1, &[]).wait(100).ack(4, &[]).sends([4]);
    t.wait(100)
        .ack(7, &[])
        .sends([7])
        .wait(100)
        .ack(10, &[])
        .wait(10_000);
    assert_eq!((reduced, t.leg.sender.take_counters().timeouts), (5, 0));
}

#[test]
fn a_window_update_is_no_duplicate() {
    // RFC 5681, section 2.
    let mut t = flight(0, |setup| setup.sack = false);
    for window in 50_000..50_006 {
        t.feed(&format!(". 0 ack 0 win {window}")).expect(&[]);
    }
}

//! Each algorithm against values worked out from its paper or RFC, apart from the code.

use smoltcp::time::Duration;

use super::{Driver, Restart};
use crate::congestion::Timeout;
use crate::path::{LossVerdict, RateSample, Totals};
use crate::units::Rate;

#[track_caller]
pub fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!(
        (actual - expected).abs() <= tolerance,
        "{actual} is not {expected}"
    );
}

#[test]
fn reno_gains_a_segment_a_round_and_halves() {
    let mut reno = Driver::new("reno", &[]).at(100.0);
    reno.rounds(10);
    assert_near(reno.window(), 110.0, 0.1);
    reno.lose();
    assert_near(reno.window(), 55.0, 0.1);
}

#[test]
fn areno_probes_in_proportion_to_bandwidth_while_the_queue_is_empty() {
    let mut areno = Driver::new("areno", &[]).at(1000.0);
    let rate = Some(RateSample {
        rate: Rate::from_mbit(100),
        app_limited: false,
    });
    areno.rounds_with(20, |ack| ack.rate = rate);
    let before = areno.window();
    areno.rounds_with(1, |ack| ack.rate = rate);
    // 1 + 0.800054 × 100 / 10.
    assert_near(areno.window() - before, 9.0, 0.05);
}

/// It has had three losses with a queue, so it no longer takes its losses for random.
fn doubtful_areno() -> Driver {
    let constants = [("noise", "0ms"), ("loss_weight", "0.001")];
    let mut areno = Driver::new("areno", &constants).at(100.0);
    areno.lose();
    areno.queue(Duration::from_millis(6));
    areno.lose();
    areno.lose();
    areno.path.estimate.is_buffer_full = true;
    areno.lose();
    areno.path.estimate.is_buffer_full = false;
    areno.queue(Duration::ZERO);
    areno.at(100.0)
}

#[test]
fn areno_gives_a_random_loss_only_its_queue() {
    let mut areno = Driver::new("areno", &[("noise", "0ms")]).at(110.0);
    areno.queue(Duration::from_millis(10));
    areno.lose();
    assert_near(areno.window(), 100.0, 1e-6);
}

#[test]
fn areno_reduces_by_one_plus_its_level() {
    // The floor is 5% of 100 ms, so these queues are levels 0, 0.5 and 1.
    for (queue_us, kept) in [(0, 1.0), (2_500, 1.0 / 1.5), (50_000, 0.5)] {
        let mut areno = doubtful_areno();
        areno.rounds(1);
        areno.queue(Duration::from_micros(queue_us));
        areno.rounds(1);
        let before = areno.window();
        areno.lose();
        assert_near(areno.window() / before, kept, 1e-9);
    }
}

#[test]
fn areno_does_not_take_jitter_for_a_queue() {
    // 5 ms beyond the jitter is level 1 on a smooth path, and 5/32 where the floor is 8 × 4 ms.
    for (queue_ms, kept) in [(4, 1.0), (9, 1.0 / (1.0 + 5.0 / 32.0))] {
        let mut areno = doubtful_areno();
        areno.path.estimate.jitter = Duration::from_millis(4);
        areno.queue(Duration::from_millis(queue_ms));
        areno.lose();
        assert_near(areno.window() / 100.0, kept, 1e-9);
    }
}

#[test]
fn areno_goes_on_doubling_through_a_loss_that_comes_without_a_queue() {
    let mut areno = Driver::new("areno", &[]);
    areno.rounds(1);
    areno.lose();
    areno.rounds_with(2, |ack| ack.recovering = true);
    assert_near(areno.window(), 80.0, 1e-6);
    areno.queue(Duration::from_millis(150));
    areno.hear(|_| {});
    let before = areno.window();
    areno.lose();
    assert_near(areno.window(), before / 2.0, 1e-6);
}

#[test]
fn areno_takes_back_a_reduction_for_a_longer_route() {
    let mut areno = Driver::new("areno", &[]).at(200.0);
    areno.queue(Duration::from_millis(130));
    areno.lose();
    areno.lose();
    assert_near(areno.window(), 50.0, 1e-6);
    areno.queue(Duration::ZERO);
    areno.hear(|changes| changes.longer_route = true);
    assert_near(areno.window(), 200.0, 0.1);
}

#[test]
fn areno_falls_below_what_a_policer_passes_unless_the_losses_prove_random() {
    for (verdict, window) in [(None, 80.0), (Some(LossVerdict::Random), 300.0)] {
        let mut areno = Driver::new("areno", &[]).at(300.0);
        areno.path.estimate.is_testing_loss = true;
        // 100 segments in a round trip.
        areno.hear(|changes| changes.loss = Some(LossVerdict::Overload(Rate::from_mbit(8))));
        areno.rounds(3);
        assert_near(areno.window(), 80.0, 1e-6);
        areno.path.estimate.is_testing_loss = false;
        areno.hear(|changes| changes.loss = verdict);
        assert_near(areno.window(), window, 0.1);
        areno.rounds(3);
        // Near a policer's rate it grows as Reno does, and otherwise it probes.
        assert!(areno.window() > window + 2.5);
        assert_eq!(areno.window() > window + 3.0, verdict.is_some());
    }
}

#[test]
fn areno_forgets_a_policer_once_a_deep_queue_has_stood() {
    let mut areno = Driver::new("areno", &[]).at(300.0);
    // 100 segments in a round trip.
    areno.hear(|changes| changes.loss = Some(LossVerdict::Overload(Rate::from_mbit(8))));
    areno.path.estimate.longest_queue = Duration::from_millis(50);
    for _ in 0..30 {
        areno.rounds(3);
        areno.lose();
    }
    assert!(areno.window() > 150.0, "{}", areno.window());
}

#[test]
fn areno_answers_the_overshoot_of_a_slow_start_once() {
    let mut areno = Driver::new("areno", &[]);
    areno.restart(Restart::Jump(400.0));
    areno.queue(Duration::from_millis(100));
    // 200 segments in a round trip.
    areno.hear(|changes| changes.loss = Some(LossVerdict::Overload(Rate::from_mbit(8))));
    areno.rounds(1);
    areno.lose();
    assert_near(areno.window(), 161.0, 0.1);
    areno.rounds(2);
    areno.lose();
    assert_near(areno.window(), 81.5, 0.1);
}

#[test]
fn areno_is_reno_at_full_congestion() {
    let mut areno = Driver::new("areno", &[]).at(500.0);
    areno.queue(Duration::from_millis(100));
    areno.rounds(10);
    assert_near(areno.window(), 510.0, 0.1);
}

/// Ends a round in which `lost` of 1,000 segments were lost.
fn aira_round(aira: &mut Driver, totals: &mut Totals, lost: u64) {
    totals.sent += 1000;
    totals.lost += lost;
    aira.restart(Restart::Retreat(20.0));
    aira.lose();
    aira.controller.on_recovered(*totals);
}

#[test]
fn aira_follows_the_loss_rate_of_its_rounds() {
    let (mut aira, mut totals) = (
        Driver::new("aira", &[("mail_rounds", "1")]),
        Totals::default(),
    );
    // 1 × 0.9; × 0.8; × (1 + 0.2 − 0.05); unchanged; × 1.05.
    for (lost, expected) in [
        (100, 0.9),
        (200, 0.72),
        (50, 0.828),
        (50, 0.828),
        (0, 0.8694),
    ] {
        aira_round(&mut aira, &mut totals, lost);
        assert_near(aira.increase(), expected, 1e-9);
    }
}

#[test]
fn aira_is_held_up_by_mail_and_reset_by_room_to_grow() {
    let (mut aira, mut totals) = (Driver::new("aira", &[]), Totals::default());
    for round in 1..=150 {
        aira_round(&mut aira, &mut totals, 500 + round);
        assert_near(aira.increase(), (1.0 - 0.009 * round as f64).max(0.1), 1e-9);
    }
    // From 10 at a tenth of a segment a round, 1.5 × 20 is some 200 rounds away.
    aira.rounds(195);
    assert_near(aira.increase(), 0.1, 1e-9);
    aira.rounds(10);
    assert_near(aira.increase(), 1.0, 1e-9);
}

#[test]
fn mr_aimd_doubles_a_window_of_twenty_in_seven_or_eight_rounds() {
    let mut mr = Driver::new("mr-aimd", &[]).at(20.0);
    mr.rounds(7);
    // a = 1 + n/2 integrates to 20 + n + n²/4 = 39.25, less a little for whole-window rounds.
    assert_near(mr.window(), 38.5, 1.0);
    mr.rounds(1);
    assert!(mr.window() > 40.0);
    let (window, increase) = (mr.window(), mr.increase());
    mr.lose();
    assert_eq!((mr.window(), mr.increase()), (window / 2.0, increase / 2.0));
}

#[test]
fn mr_aimd_slows_its_factor_on_marks_and_keeps_its_window() {
    let mut mr = Driver::new("mr-aimd", &[]).at(200.0);
    mr.controller.on_mark(&mr.path);
    assert_eq!(mr.window(), 200.0);
    mr.rounds_with(10, |ack| ack.marked = true);
    assert_near(mr.increase(), 1.05, 0.001);
    mr.rounds(3);
    // One more slow round, then two at 0.5.
    assert_near(mr.increase(), 2.055, 0.02);

    let mut standard = Driver::new("mr-aimd", &[("shrink_on_ecn", "true")]).at(200.0);
    standard.controller.on_mark(&standard.path);
    assert_eq!(standard.window(), 100.0);
}

#[test]
fn mr_aimd_waits_for_fifty_unmarked_segments_in_a_small_window() {
    let mut mr = Driver::new("mr-aimd", &[]).at(5.0);
    mr.rounds_with(1, |ack| ack.marked = true);
    // Windows of about 6 to 10 make 40 segments.
    mr.rounds(5);
    assert!(mr.increase() < 1.05);
    mr.rounds(3);
    assert!(mr.increase() > 1.5);
}

#[test]
fn mr_aimd_gives_up_its_queue_only_when_marks_last_and_delay_rises() {
    // The RTT at each marked window, on a path of 100 ms.
    for (rtts_ms, window, increase) in [
        (&[125][..], 200.0, 1.0),
        (&[125, 125, 120], 200.0, 1.0),
        (&[102, 105, 108], 200.0, 1.0),
        (&[115, 125], 160.0, 0.5),
        (&[115, 400], 100.0, 0.5),
        (&[115, 125, 115, 125], 128.0, 0.5),
    ] {
        let mut mr = Driver::new("mr-aimd", &[]).at(200.0);
        for &rtt in rtts_ms {
            mr.path.smoothed_rtt = Duration::from_millis(rtt);
            mr.path.now += mr.path.smoothed_rtt;
            mr.controller.on_mark(&mr.path);
        }
        assert_near(mr.window(), window, 1e-9);
        assert_eq!(mr.increase(), increase, "{rtts_ms:?}");
    }
}

#[test]
fn taimd_steps_about_its_fair_share() {
    let (alpha1, alpha2, beta) = (0.259808, 0.086603, 0.063397);
    let mut taimd = Driver::new("taimd", &[("fast_convergence", "false")]).at(200.0);
    taimd.lose();
    assert_eq!(taimd.controller.internals().fair_share, Some(100.0));
    assert_near(taimd.window(), 100.0 * (1.0 - beta), 1e-4);
    taimd.rounds(20);
    assert_near(taimd.window(), 93.6603 + 20.0 * alpha1, 0.01);
    taimd.rounds(5);
    let above = taimd.window();
    taimd.rounds(20);
    assert_near(taimd.window() - above, 20.0 * alpha2, 0.01);

    taimd.restart(Restart::Retreat(120.0));
    taimd.lose();
    // (0.509714 × 120 + 0.294284 × 93.6603) / 0.803998.
    assert_near(
        taimd.controller.internals().fair_share.unwrap(),
        110.359,
        0.001,
    );
    assert_near(taimd.window(), 103.3625, 0.001);
}

#[test]
fn taimd_raises_its_share_when_losses_are_rarer_than_reno_would_have_them() {
    let after_long_epoch = |fast| {
        let mut taimd = Driver::new("taimd", &[("fast_convergence", fast)]).at(20.0);
        taimd.lose();
        taimd.rounds(100);
        taimd.controller.internals().fair_share.unwrap()
    };
    assert_eq!(after_long_epoch("false"), 10.0);
    assert!(after_long_epoch("true") > 20.0);
}

#[test]
fn taimd_paces_one_window_in_a_round_trip() {
    let mut taimd = Driver::new("taimd", &[]).at(50.0);
    taimd.rounds(1);
    assert_near(
        taimd.controller.pacing_rate(&taimd.path).mbit(),
        taimd.window() * 0.08,
        1e-4,
    );
}

#[test]
fn cubic_follows_its_curve_back_to_the_plateau_and_beyond() {
    let mut cubic = Driver::new("cubic", &[]).at(1000.0);
    cubic.lose();
    assert_near(cubic.window(), 700.0, 1e-9);
    // K = ∛(300 / 0.4) = 9.086 s; W(t) = 0.4 (t − K)³ + 1000 at 4, 9 and 15 s.
    for (rounds, expected) in [(40, 947.4), (50, 1000.0), (60, 1082.8)] {
        cubic.rounds(rounds);
        assert_near(cubic.window(), expected, 3.0);
    }
    cubic.controller.on_timeout(Timeout::Fresh);
    assert_eq!(cubic.window(), 1.0);
}

#[test]
fn cubic_keeps_up_with_reno_on_short_paths() {
    let mut cubic = Driver::new("cubic", &[]).at(100.0);
    cubic.path.smoothed_rtt = Duration::from_millis(2);
    cubic.lose();
    cubic.rounds(34);
    // α = 3 × 0.3 / 1.7 = 9/17.
    assert_near(cubic.window(), 70.0 + 18.0, 0.2);
}

#[test]
fn highspeed_matches_the_table_of_its_rfc() {
    // RFC 3649, appendix B: each row is the least window with a(w) at that whole number.
    for (window, increase, decrease) in [
        (38.0, 1.0, 0.50),
        (118.0, 2.0, 0.44),
        (1058.0, 8.0, 0.33),
        (84035.0, 71.0, 0.10),
    ] {
        let mut highspeed = Driver::new("hstcp", &[]).at(window);
        assert_near(highspeed.increase(), increase, 0.04 * increase);
        highspeed.lose();
        assert_near(1.0 - highspeed.window() / window, decrease, 0.005);
    }
}

#[test]
fn areno_returns_to_its_best_rate_when_a_deep_buffer_loses_while_empty() {
    let mut areno = Driver::new("areno", &[]).at(100.0);
    areno.path.estimate.longest_queue = Duration::from_millis(100);
    areno.rounds(8);
    let mut areno = areno.at(30.0);
    areno.lose();
    areno.hear(|_| {});
    assert_near(areno.window(), 60.0, 0.1);
}

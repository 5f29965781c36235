//! `paper = true` against values worked out from the papers' equations.

use smoltcp::time::Duration;

use super::equations::assert_near;
use super::{Driver, Restart};
use crate::congestion::{Algorithm, Timeout};
use crate::path::{Ack, Flight, LossVerdict, Lost, RateSample, Totals};
use crate::units::Rate;

const PAPER: (&str, &str) = ("paper", "true");
const NAMES: [&str; 4] = ["areno", "aira", "mr-aimd", "taimd"];

#[test]
fn only_the_four_papers_have_the_constant() {
    let all = Algorithm::all();
    let published = all.iter().filter_map(Algorithm::as_published);
    assert_eq!(Vec::from_iter(published.map(|each| each.name())), NAMES);
}

#[test]
fn slow_start_goes_on_doubling_while_delay_rises() {
    let after_rising_delay = |mut driver: Driver| {
        for round in 0..6 {
            driver.queue(Duration::from_millis(20 * round));
            driver.rounds(1);
        }
        driver.window()
    };
    for name in NAMES {
        assert_near(after_rising_delay(Driver::new(name, &[PAPER])), 640.0, 1e-6);
        assert!(after_rising_delay(Driver::new(name, &[])) < 320.0, "{name}");
    }
}

/// The share of its window that AReno keeps at a loss that comes with this queue.
fn areno_keeps(areno: &mut Driver, queue_us: u64) -> f64 {
    areno.queue(Duration::from_micros(queue_us));
    areno.rounds(1);
    let before = areno.window();
    areno.lose();
    areno.window() / before
}

#[test]
fn areno_reduces_by_a_level_that_follows_the_rtts_of_its_losses() {
    let mut areno = Driver::new("areno", &[PAPER]).at(1000.0);
    assert_near(areno_keeps(&mut areno, 40_000), 0.5, 1e-9);
    // RTTcong = 7/8 × 140 + 1/8 × 120 = 137.5 ms.
    assert_near(
        areno_keeps(&mut areno, 20_000),
        1.0 / (1.0 + 20.0 / 37.5),
        1e-9,
    );
    // A longer route raises the sender's minimum, and the paper's stays at 100 ms.
    areno.path.min_rtt = Duration::from_millis(150);
    assert_near(areno_keeps(&mut areno, 0), 0.5, 1e-9);
}

#[test]
fn areno_has_no_floor_and_no_allowance_for_noise_unless_they_are_set() {
    for (constants, kept) in [
        (&[PAPER][..], 0.5),
        (&[PAPER, ("noise", "500us")], 1.0),
        (&[("queue_floor", "2ms"), PAPER], 1.0 / 1.2),
        (&[PAPER, ("queue_floor_share", "4%")], 1.0 / 1.1),
    ] {
        let mut areno = Driver::new("areno", constants).at(100.0);
        areno.path.estimate.jitter = Duration::from_millis(4);
        assert_near(areno_keeps(&mut areno, 400), kept, 1e-9);
    }
}

#[test]
fn areno_gains_one_plus_winc_in_a_round_trip() {
    let at_100_mbit = |ack: &mut Ack| {
        ack.rate = Some(RateSample {
            rate: Rate::from_mbit(100),
            app_limited: false,
        });
    };
    // Wmax = 10 and RTTcong = 200 ms. Winc is 8.00054 at c = 0, −1.01744 at 0.391, and 0 at 1.
    for (printed, leading_one) in [("false", 0.0), ("true", 1.0)] {
        let mut areno = Driver::new("areno", &[PAPER, ("printed_gamma", printed)]).at(4000.0);
        areno_keeps(&mut areno, 100_000);
        areno.queue(Duration::ZERO);
        areno.rounds_with(20, at_100_mbit);
        for (queue_us, winc) in [(0, 8.00054), (39_100, -1.01744), (100_000, 0.0)] {
            areno.queue(Duration::from_micros(queue_us));
            let before = areno.window();
            areno.rounds_with(1, at_100_mbit);
            assert_near(areno.window() - before, 1.0 + winc + leading_one, 0.03);
        }
    }
}

#[test]
fn areno_answers_a_loss_or_a_mark_by_its_level_and_nothing_else() {
    let mut areno = Driver::new("areno", &[PAPER]);
    areno.rounds(2);
    areno.lose();
    assert!(!areno.controller.window().in_slow_start());
    areno.rounds_with(2, |ack| ack.recovering = true);
    areno.controller.on_mark(&areno.path);
    assert_near(areno.window(), 40.0, 1e-9);
    areno.hear(|changes| changes.loss = Some(LossVerdict::Overload(Rate::from_mbit(1))));
    assert_near(areno.window(), 40.0, 0.1);

    assert_near(areno_keeps(&mut areno, 30_000), 0.5, 1e-9);
    let halved = areno.window();
    areno.hear(|changes| changes.longer_route = true);
    assert_near(areno.window(), halved, 0.1);
}

/// Ends a round of 1,000 segments at this window, with `lost` of them found lost at once.
fn aira_round(aira: &mut Driver, totals: &mut Totals, window: f64, lost: u64) {
    totals.sent += 1000;
    aira.restart(Restart::Retreat(window));
    aira.lose();
    let lost = Lost {
        bytes: lost * u64::from(aira.path.mss),
        sent: Flight::IDLE,
        starts_hole: true,
    };
    aira.controller.on_lost(&aira.path, &lost);
    aira.controller.on_ack(&Ack {
        recovering: true,
        totals: *totals,
        ..aira.ack()
    });
}

#[test]
fn aira_applies_equations_5_and_14_at_the_reduction() {
    let mut aira = Driver::new("aira", &[PAPER, ("mail_rounds", "1")]);
    let mut totals = Totals::default();
    // 1 × 0.9; × 0.8; × (1 + 0.2 − 0.05); unchanged.
    for (lost, expected) in [(100, 0.9), (200, 0.72), (50, 0.828), (50, 0.828)] {
        aira_round(&mut aira, &mut totals, 20.0, lost);
        assert_near(aira.increase(), expected, 1e-9);
        aira.controller.on_recovered(totals);
        assert_near(aira.increase(), expected, 1e-9);
    }
}

#[test]
fn aira_resets_at_one_and_a_half_times_its_last_peak() {
    // After peaks of 40 and 10, the last peak gives 15, and the fading one 1.5 × 0.98 × 40.
    for (fade, reset_at) in [(None, 15.0), (Some(("peak_fade", "0.98")), 58.8)] {
        let constants = Vec::from_iter([PAPER, ("mail_rounds", "1")].into_iter().chain(fade));
        let (mut aira, mut totals) = (Driver::new("aira", &constants), Totals::default());
        aira_round(&mut aira, &mut totals, 40.0, 500);
        aira_round(&mut aira, &mut totals, 10.0, 500);
        for (window, increase) in [(reset_at - 0.1, 0.5), (reset_at, 1.0)] {
            aira = aira.at(window);
            aira.controller.on_ack(&aira.ack());
            assert_near(aira.increase(), increase, 1e-9);
        }
    }
}

#[test]
fn mr_aimd_keeps_the_marked_acceleration_until_a_timeout() {
    let mut mr = Driver::new("mr-aimd", &[PAPER]).at(1000.0);
    mr.rounds(4);
    // Equation 1: 1 + 4 × 0.5, and then 20 × 0.005.
    assert_near(mr.increase(), 3.0, 0.01);
    mr.rounds_with(1, |ack| ack.marked = true);
    mr.rounds(19);
    assert_near(mr.increase(), 3.1, 0.01);
    mr.restart(Restart::Idle(1));
    mr.controller.on_timeout(Timeout::Fresh);
    assert_near(mr.increase(), 3.1, 0.01);
    mr = mr.at(1000.0);
    mr.rounds(2);
    assert_near(mr.increase(), 4.1, 0.02);
    // Equation 2.
    mr.lose();
    assert_near(mr.increase(), 2.05, 0.01);

    let mut mended = Driver::new("mr-aimd", &[PAPER, ("quiet_segments", "50")]).at(1000.0);
    mended.rounds_with(1, |ack| ack.marked = true);
    mended.rounds(3);
    assert_near(mended.increase(), 2.01, 0.02);
}

#[test]
fn mr_aimd_never_shrinks_its_window_for_marks_unless_the_guard_is_set() {
    for (constants, window) in [
        (&[PAPER][..], 200.0),
        (&[PAPER, ("persistent_marks", "2")], 160.0),
    ] {
        let mut mr = Driver::new("mr-aimd", constants).at(200.0);
        for queue_ms in [15, 25] {
            mr.queue(Duration::from_millis(queue_ms));
            mr.controller.on_mark(&mr.path);
        }
        assert_near(mr.window(), window, 1e-9);
    }
    let mut starting = Driver::new("mr-aimd", &[PAPER]);
    starting.controller.on_mark(&starting.path);
    starting.rounds(1);
    assert_near(starting.window(), 20.0, 1e-9);
}

#[test]
fn taimd_counts_rounds_in_equation_3_13() {
    // After an epoch of L rounds, WF gains α1 in a round if √(1.5 L) ≥ WF and γ > L. With δ = 0.01
    // and L = 100, WS = 12.2 and α2 = 0.00866. So γ is over 500 from a WF of 7, and under 100 from 12.
    for (first_peak, gain) in [(12.0, 0.0259808), (22.0, 0.0), (60.0, 0.0)] {
        let mut taimd = Driver::new("taimd", &[PAPER, ("delta", "0.01")]).at(first_peak);
        let fair = |taimd: &Driver| taimd.controller.internals().fair_share.unwrap();
        taimd.lose();
        taimd.rounds(100);
        // An epoch counts only when it has ended.
        assert_eq!(fair(&taimd), first_peak / 2.0);
        taimd.lose();
        let before = fair(&taimd);
        taimd.rounds(1);
        assert_near(fair(&taimd) - before, gain, 1e-6);
    }
}

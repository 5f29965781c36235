//! The estimator on a made-up path: a link of one segment a millisecond, and 60 ms of delay.

use super::*;
use crate::units::{duration, seconds};

const MSS: u32 = 1000;
const LINK: Rate = Rate::from_mbit(8);

/// What happens to one packet. Times are in seconds.
#[derive(Clone, Copy, Default)]
struct Fate {
    forward: f64,
    reverse: f64,
    is_lost: bool,
}

struct Wire {
    estimator: Estimator,
    /// The peer's TSval at a time.
    clock: fn(f64) -> Option<u32>,
    /// One segment's time on the link.
    service: f64,
    time: f64,
    link_free: f64,
    acked_at: f64,
    sent: u64,
    delivered: u64,
    was_lost: bool,
    /// The packets are retransmissions, whose ACKs give no RTT.
    is_repairing: bool,
    steps: u32,
    verdicts: Vec<LossVerdict>,
}

fn milliseconds(time: f64) -> Option<u32> {
    Some(((time * 1e3) as u32).wrapping_sub(1500))
}

impl Wire {
    fn new(clock: fn(f64) -> Option<u32>) -> Self {
        Self {
            estimator: Estimator::new(Instant::ZERO, Duration::from_millis(60)),
            clock,
            service: 1e-3,
            time: 0.0,
            link_free: 0.0,
            acked_at: 0.0,
            sent: 0,
            delivered: 0,
            was_lost: false,
            is_repairing: false,
            steps: 0,
            verdicts: Vec::new(),
        }
    }

    /// Sends `load` segments a millisecond for `span` seconds. `fate` gets the time of leaving the link.
    fn send(&mut self, load: f64, span: f64, mut fate: impl FnMut(f64) -> Fate) -> Estimate {
        let end = self.time + span;
        while self.time < end {
            self.send_one(fate(self.link_free.max(self.time) + self.service));
            self.time += 1e-3 / load;
        }
        *self.estimator.estimate()
    }

    fn send_one(&mut self, fate: Fate) {
        self.link_free = self.link_free.max(self.time) + self.service;
        if fate.is_lost {
            self.estimator.on_lost(MSS.into(), !self.was_lost);
        } else {
            self.acknowledge(self.link_free + 0.029 + fate.forward, fate.reverse);
        }
        self.was_lost = fate.is_lost;
        self.sent += u64::from(MSS);
    }

    fn acknowledge(&mut self, arrival: f64, reverse: f64) {
        self.acked_at = self.acked_at.max(arrival + 0.03 + reverse);
        self.delivered += u64::from(MSS);
        let [at, now] = [self.time, self.acked_at].map(|time| Instant::ZERO + duration(time));
        let changes = self.estimator.on_ack(&Observation {
            now,
            mss: MSS,
            bytes: MSS.into(),
            delivered: self.delivered,
            oldest_sent_at: at,
            newest: Flight {
                at,
                sent: self.sent,
                app_limited: false,
                ..Flight::IDLE
            },
            rtt: (!self.is_repairing).then(|| now - at),
            tsval: (self.clock)(arrival),
        });
        self.steps += u32::from(changes.longer_route);
        self.verdicts.extend(changes.loss);
    }
}

fn smooth(_: f64) -> Fate {
    Fate::default()
}

fn delayed(forward: f64, reverse: f64) -> impl Fn(f64) -> Fate {
    move |_| Fate {
        forward,
        reverse,
        is_lost: false,
    }
}

#[track_caller]
fn assert_ms(actual: Duration, expected: std::ops::RangeInclusive<f64>) {
    assert!(expected.contains(&(seconds(actual) * 1e3)), "{actual}");
}

#[test]
fn a_full_link_shows_its_rate_and_its_queue() {
    let mut wire = Wire::new(milliseconds);
    let idle = wire.send(0.5, 1.0, smooth);
    assert!((idle.rate.mbit() - 4.0).abs() < 0.01, "{idle:?}");
    assert_ms(idle.base_rtt, 59.9..=60.1);
    assert_ms(idle.queue, 0.0..=0.1);
    let full = wire.send(1.25, 0.4, smooth);
    assert!((full.rate.mbit() - LINK.mbit()).abs() < 0.1, "{full:?}");
    assert_ms(full.queue, 95.0..=100.0);
    assert_ms(full.jitter, 0.0..=0.1);
}

#[test]
fn a_fast_flow_that_sends_in_bursts_gets_its_readings() {
    let mut wire = Wire::new(milliseconds);
    for _ in 0..100 {
        let began = wire.time;
        (0..4).for_each(|_| wire.send_one(Fate::default()));
        wire.time = began + 0.005;
    }
    let age =
        wire.time - seconds(wire.estimator.estimate().reading.unwrap().sent_at - Instant::ZERO);
    assert!(age < 0.025, "{age}");
}

#[test]
fn slots_read_as_bunching_and_not_as_a_queue() {
    let slotted = |leaves: f64| delayed(0.04 - leaves % 0.04, 0.0)(leaves);
    let estimate = Wire::new(milliseconds).send(0.8, 3.0, slotted);
    assert_ms(estimate.queue, 0.0..=1.5);
    assert_ms(estimate.bunching, 35.0..=40.0);
    assert!((estimate.rate.mbit() - 6.4).abs() < 0.1, "{estimate:?}");
}

#[test]
fn a_wandering_delay_reads_as_jitter() {
    let mut wire = Wire::new(milliseconds);
    let wander = |leaves: f64| {
        let period = (leaves / 0.01) as u64;
        delayed(0.01 * fastrand::Rng::with_seed(period).f64(), 0.0)(leaves)
    };
    wire.send(0.5, 1.0, wander);
    let estimates = Vec::from_iter((0..200).map(|_| wire.send(0.5, 0.02, wander)));
    let mean = |queue: fn(&Estimate) -> Duration| {
        estimates.iter().map(queue).map(seconds).sum::<f64>() / 200.0
    };
    assert!(mean(Estimate::certain_queue) < mean(|each| each.queue) / 3.0);
    assert_ms(estimates[199].jitter, 2.0..=8.0);
}

#[test]
fn a_queue_on_the_way_back_counts_only_without_a_sound_clock() {
    type Clock = fn(f64) -> Option<u32>;
    let clocks: [(Clock, f64); 4] = [
        (milliseconds, 0.0),
        (|time| Some((time * 1e6) as u32), 0.0),
        (|_| None, 40.0),
        (|time| Some((time * 100.0) as u32), 40.0),
    ];
    for (clock, queue) in clocks {
        let mut wire = Wire::new(clock);
        wire.send(0.5, 2.0, smooth);
        let estimate = wire.send(0.5, 0.5, delayed(0.0, 0.04));
        assert_ms(estimate.queue, queue - 0.1..=queue + 1.1);
    }
}

#[test]
fn a_gateways_clock_that_stalls_now_and_then_still_takes_the_way_back_out() {
    // It stands still for 80 ms in every 400, as it does behind a hole.
    let mut wire = Wire::new(|time| milliseconds(time - time % 0.4 * f64::from(time % 0.4 < 0.08)));
    wire.send(0.5, 2.0, smooth);
    assert_ms(wire.send(0.5, 0.5, delayed(0.0, 0.04)).queue, 0.0..=3.1);
    assert_ms(wire.send(0.5, 0.1, delayed(0.01, 0.04)).queue, 9.0..=13.1);
}

#[test]
fn a_borrowed_clock_that_lags_at_first_makes_no_queue() {
    let mut wire = Wire::new(|time| Some((time * 1e3) as u32 + if time < 0.2 { 0 } else { 20 }));
    assert_ms(wire.send(0.5, 2.0, smooth).queue, 0.0..=0.1);
}

#[test]
fn a_pause_after_a_hole_does_not_discredit_a_borrowed_clock() {
    // The clock stands still behind the hole, and the sender then waits for its window.
    let mut wire = Wire::new(|time| {
        milliseconds(if (1.0..1.2).contains(&time) {
            1.0
        } else {
            time
        })
    });
    wire.send(0.5, 0.9, smooth);
    wire.send(0.5, 0.25, delayed(0.0, 0.001));
    wire.time += 0.2;
    wire.send(0.5, 1.0, smooth);
    assert_ms(wire.send(0.5, 0.5, delayed(0.0, 0.04)).queue, 0.0..=3.1);
}

#[test]
fn an_empty_path_disproves_a_queue_that_the_least_delay_was_thought_to_hold() {
    let mut wire = Wire::new(milliseconds);
    wire.send(0.5, 1.0, smooth);
    wire.estimator.base.discount_forward(duration(0.03));
    wire.send(0.5, 0.1, smooth);
    assert_ms(wire.send(0.5, 0.5, delayed(0.0, 0.04)).queue, 0.0..=2.1);
}

#[test]
fn losses_that_prove_spurious_are_no_overload() {
    for is_undone in [false, true] {
        let mut wire = Wire::new(milliseconds);
        wire.send(0.5, 1.0, smooth);
        (0..20).for_each(|_| wire.estimator.on_lost(MSS.into(), true));
        if is_undone {
            wire.estimator.on_spurious();
        }
        wire.send(0.5, 0.05, smooth);
        assert_eq!(wire.verdicts.is_empty(), is_undone);
    }
}

#[test]
fn a_longer_route_does_not_take_in_the_queue_on_the_way_back() {
    let mut wire = Wire::new(milliseconds);
    wire.send(0.9, 1.0, smooth);
    wire.send(0.9, 0.3, delayed(0.01, 0.08));
    let estimate = wire.send(0.45, 0.2, delayed(0.01, 0.08));
    assert_eq!(wire.steps, 1);
    assert_ms(estimate.base_rtt, 70.0..=90.0);
}

#[test]
fn a_drifting_clock_makes_no_queue() {
    let mut wire = Wire::new(|time| milliseconds(time * 1.000_15));
    assert_ms(wire.send(0.1, 55.0, smooth).queue, 0.0..=0.1);
}

#[test]
fn a_delay_that_ignores_our_rate_is_a_longer_route() {
    let mut wire = Wire::new(milliseconds);
    wire.send(0.9, 1.0, smooth);
    assert_ms(wire.send(0.9, 0.3, delayed(0.02, 0.02)).queue, 19.0..=21.1);
    let estimate = wire.send(0.45, 0.1, delayed(0.02, 0.02));
    assert_eq!(wire.steps, 1);
    assert_ms(estimate.queue, 0.0..=1.1);
    assert_ms(estimate.base_rtt, 99.9..=100.1);
}

#[test]
fn a_queue_that_follows_our_rate_is_no_longer_route() {
    let mut wire = Wire::new(milliseconds);
    for (load, span) in [(0.9, 1.0), (5.0, 0.02), (1.0, 0.5), (0.5, 0.1), (1.0, 0.5)] {
        wire.send(load, span, smooth);
    }
    assert_eq!(wire.steps, 0);
    assert_ms(wire.estimator.estimate().queue, 28.0..=33.0);
}

#[test]
fn a_buffer_that_overflows_is_no_longer_route() {
    let mut wire = Wire::new(milliseconds);
    wire.send(0.9, 1.0, smooth);
    wire.send(5.0, 0.02, smooth);
    // The link takes one packet in two at no cost, as if it had dropped it.
    wire.service = 0.5e-3;
    let mut is_lost = false;
    wire.send(2.0, 0.06, |_| {
        is_lost = !is_lost;
        Fate {
            is_lost,
            ..Fate::default()
        }
    });
    wire.service = 1e-3;
    wire.send(1.0, 0.3, smooth);
    assert_eq!(wire.steps, 0);
}

#[test]
fn a_stall_does_not_pass_for_jitter() {
    let mut wire = Wire::new(milliseconds);
    wire.send(0.5, 1.0, smooth);
    for service in [0.8, 1e-3] {
        wire.service = service;
        wire.send(0.001, 1.0, smooth);
    }
    wire.send(0.5, 0.3, smooth);
    let jitter = wire.estimator.estimate().jitter;
    assert!(jitter < Duration::from_millis(5), "{jitter}");
}

#[test]
fn only_a_link_that_changes_its_rate_swings() {
    let swing = |services: [f64; 2]| {
        let mut wire = Wire::new(milliseconds);
        wire.send(3.0, 0.2, smooth);
        for service in services.into_iter().cycle().take(40) {
            wire.service = service;
            wire.send(1.0, 0.3, smooth);
        }
        wire.estimator.estimate().swing.get()
    };
    let (steady, fading) = (swing([1e-3; 2]), swing([0.5e-3, 1.5e-3]));
    assert!(steady < 0.01 && fading > 0.1, "{steady} {fading}");
}

#[test]
fn losses_that_outlast_a_slower_rate_are_random() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut wire = Wire::new(milliseconds);
    let estimate = wire.send(0.5, 10.0, |_| Fate {
        is_lost: random.f64() < 0.1,
        ..Fate::default()
    });
    assert!(matches!(
        wire.verdicts[..],
        [LossVerdict::Overload(_), LossVerdict::Random]
    ));
    assert!((estimate.random_loss.get() - 0.1).abs() < 0.015);
}

#[test]
fn a_policer_is_found_with_the_rate_that_it_passes() {
    let mut wire = Wire::new(milliseconds);
    let mut count = 0;
    let mut policed = |_| {
        count += 1;
        Fate {
            is_lost: count % 4 == 0,
            ..Fate::default()
        }
    };
    while wire.verdicts.is_empty() {
        wire.send(1.0, 0.001, &mut policed);
    }
    let estimate = wire.send(0.7, 1.0, smooth);
    let [LossVerdict::Overload(arrived)] = wire.verdicts[..] else {
        panic!("{:?}", wire.verdicts);
    };
    assert!((arrived.mbit() - 6.0).abs() < 0.5, "{arrived}");
    assert!(!estimate.is_testing_loss && estimate.random_loss.get() < 0.001);
}

#[test]
fn a_flood_is_an_overload_though_it_gives_no_readings_or_few_holes() {
    for (is_repairing, burst) in [(true, 1), (false, 100), (true, 100)] {
        let mut wire = Wire::new(milliseconds);
        wire.send(0.5, 1.0, smooth);
        (wire.is_repairing, wire.service) = (is_repairing, 0.05e-3);
        let mut count = 0;
        let estimate = wire.send(20.0, 1.0, |_| {
            count += 1;
            Fate {
                is_lost: count % (20 * burst) >= burst,
                ..Fate::default()
            }
        });
        let is_overload = |verdict: &LossVerdict| matches!(verdict, LossVerdict::Overload(_));
        assert!(!wire.verdicts.is_empty(), "{is_repairing} {burst}");
        assert!(wire.verdicts.iter().all(is_overload), "{:?}", wire.verdicts);
        assert!(estimate.random_loss.get() <= 0.25, "{estimate:?}");
    }
}

#[test]
fn an_outage_is_no_overload() {
    let mut wire = Wire::new(milliseconds);
    wire.send(0.9, 3.0, |leaves| Fate {
        is_lost: leaves % 1.0 > 0.7,
        ..Fate::default()
    });
    assert_eq!(wire.verdicts, []);
}

#[test]
fn no_tsvals_can_make_it_panic_or_invent_much_of_a_queue() {
    let mut wire = Wire::new(|time| Some(fastrand::Rng::with_seed(time.to_bits()).u32(..)));
    assert_ms(wire.send(0.5, 2.0, smooth).queue, 0.0..=0.1);
}

#[test]
fn a_rest_keeps_what_is_known_of_the_path_and_forgets_the_flight() {
    let mut wire = Wire::new(milliseconds);
    let busy = wire.send(1.02, 1.0, smooth);
    assert!(!busy.app_limited && wire.estimator.rest());
    let rested = wire.estimator.estimate();
    assert!(rested.app_limited && rested.reading.is_none());
    assert_eq!(
        (rested.queue, rested.base_rtt),
        (Duration::ZERO, busy.base_rtt)
    );
}

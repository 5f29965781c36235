//! What every controller must do, whatever happens to it.

use smoltcp::time::{Duration, Instant};

use super::{Driver, Restart};
use crate::congestion::{Algorithm, Timeout, Window};
use crate::path::{Ack, Changes, Estimate, Flight, LossVerdict, RateSample, Reading, Totals};
use crate::units::{Fraction, Rate};

#[test]
fn every_controller_keeps_its_invariants_under_random_events() {
    for algorithm in defaults_and_papers() {
        for seed in 0..40 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut driver = Driver::of(algorithm.clone());
            let mut totals = Totals::default();
            // Some runs are all losses, and some have next to none.
            let calm = 6 + (1 << rng.u32(0..12));
            for step in 0..2000 {
                let context = (&algorithm, seed, step);
                move_path(&mut driver, &mut rng);
                let event = rng.u32(0..calm);
                apply(&mut driver, event, &mut totals, &mut rng)
                    .unwrap_or_else(|broken| panic!("{broken}: {context:?}"));
                check_state(&driver).unwrap_or_else(|broken| panic!("{broken}: {context:?}"));
            }
        }
    }
}

#[test]
fn every_controller_doubles_in_slow_start_and_grows_after_a_loss() {
    for algorithm in defaults_and_papers() {
        let mut driver = Driver::of(algorithm.clone());
        driver.rounds(3);
        assert_eq!(
            driver.window(),
            8.0 * Window::INITIAL,
            "{}",
            algorithm.name()
        );
        driver.lose();
        let reduced = driver.window();
        driver.rounds(20);
        assert!(driver.window() > reduced + 1.0, "{}", algorithm.name());
    }
}

#[test]
fn no_controller_grows_a_window_that_is_never_used() {
    for algorithm in defaults_and_papers() {
        let mut driver = Driver::of(algorithm.clone());
        let trickle = |ack: &mut Ack| {
            ack.window_limited = false;
            ack.rate = Some(RateSample {
                rate: ack.path.rate(2.0, ack.path.min_rtt),
                app_limited: true,
            });
            ack.segments = 0.2;
        };
        driver.rounds_with(100, trickle);
        driver.lose();
        driver.rounds_with(100, trickle);
        assert!(driver.window() <= Window::INITIAL, "{}", algorithm.name());
    }
}

fn defaults_and_papers() -> Vec<Algorithm> {
    let defaults = Algorithm::all();
    let papers = defaults.iter().filter_map(Algorithm::as_published);
    // `fixed` has no window to speak of.
    let with_window = |algorithm: &Algorithm| !algorithm.is_fixed();
    papers.chain(Algorithm::all()).filter(with_window).collect()
}

fn move_path(driver: &mut Driver, rng: &mut fastrand::Rng) {
    let mut any_time = || Duration::from_micros(rng.u64(..) >> rng.u32(42..64));
    let path = &mut driver.path;
    path.now += any_time();
    path.min_rtt = any_time();
    path.smoothed_rtt = path.min_rtt + any_time();
    let [queue, jitter, bunching] = [(); 3].map(|()| any_time());
    let sent = rng.u64(0..100_000);
    path.flight = Flight {
        at: path.now,
        sent: path.flight.sent + sent,
        in_flight: rng.u32(..) >> rng.u32(0..32),
        ..path.flight
    };
    path.estimate = Estimate {
        reading: rng.bool().then_some(Reading {
            sent_at: path.now - path.min_rtt.min(path.now - Instant::ZERO),
            position: path.flight.sent - sent,
            delivered: 0,
            queue,
            rtt: path.smoothed_rtt,
            app_limited: false,
        }),
        base_rtt: path.min_rtt,
        queue,
        jitter,
        bunching,
        rate: any_rate(rng),
        swing: Fraction::new(rng.f64()),
        is_buffer_full: rng.bool(),
        longest_queue: queue * rng.u32(1..10),
        app_limited: rng.bool(),
        random_loss: Fraction::ZERO,
        is_testing_loss: rng.bool(),
    };
}

fn any_rate(rng: &mut fastrand::Rng) -> Rate {
    Rate::from_bits_per_second(rng.u64(..) >> rng.u32(26..64))
}

fn apply(
    driver: &mut Driver,
    event: u32,
    totals: &mut Totals,
    rng: &mut fastrand::Rng,
) -> Result<(), &'static str> {
    let before = driver.window();
    let no_larger = |driver: &Driver| driver.window() <= before.max(Window::MIN);
    match event {
        0 => {
            driver.lose();
            require(no_larger(driver), "a loss raised the window")?;
            require(
                driver.window() >= 0.45 * before || !driver.follows_loss(),
                "a loss took more than about half",
            )?;
            let ended = !driver.controller.window().in_slow_start();
            let is_random = driver
                .controller
                .internals()
                .level
                .is_some_and(|level| level < 0.2);
            require(
                ended || is_random || !driver.follows_loss(),
                "slow start outlived a loss",
            )
        }
        1 => {
            driver.controller.on_mark(&driver.path);
            require(no_larger(driver), "a mark raised the window")
        }
        2 => {
            driver.controller.on_timeout(if rng.bool() {
                Timeout::Fresh
            } else {
                Timeout::Repeated
            });
            require(
                driver.window() == 1.0,
                "a timeout left more than one segment",
            )
        }
        3 => {
            driver.restart(Restart::Idle(rng.u32(1..=64)));
            require(driver.window() <= before, "a pause raised the window")
        }
        4 => {
            let lost = rng.u64(0..100);
            totals.lost += lost;
            totals.sent += lost + rng.u64(0..1000);
            driver.controller.on_recovered(*totals);
            require(
                driver.window() == before,
                "the end of a recovery moved the window",
            )
        }
        _ => {
            let ack = any_ack(driver, rng);
            let mut twin = driver.controller.snapshot();
            twin.on_ack(&ack);
            driver.controller.on_ack(&ack);
            require(
                twin.window().size() == driver.window(),
                "a snapshot behaves differently",
            )?;
            let is_undone =
                ack.changes.longer_route || ack.changes.loss == Some(LossVerdict::Random);
            let earned = ack.window_limited || is_undone || !driver.follows_loss();
            require(earned || no_larger(driver), "an unused window grew")
        }
    }
}

fn any_ack(driver: &Driver, rng: &mut fastrand::Rng) -> Ack {
    let rate = any_rate(rng);
    let verdicts = [LossVerdict::Overload(rate), LossVerdict::Random];
    Ack {
        changes: Changes {
            reading: rng.bool(),
            longer_route: rng.u8(..) < 8,
            loss: verdicts.get(rng.usize(..40)).copied(),
        },
        segments: 0.001 + rng.f64() * driver.window().min(100.0),
        rtt: rng.bool().then_some(driver.path.smoothed_rtt),
        rate: rng.bool().then_some(RateSample {
            rate,
            app_limited: rng.bool(),
        }),
        starts_round: rng.u8(..) < 32,
        window_limited: rng.u8(..) < 200,
        recovering: rng.u8(..) < 32,
        marked: rng.u8(..) < 32,
        ..driver.ack()
    }
}

fn check_state(driver: &Driver) -> Result<(), &'static str> {
    require(
        driver.window().is_finite() && driver.window() >= 1.0,
        "the window is out of range",
    )?;
    require(
        driver.controller.pacing_rate(&driver.path) > Rate::ZERO,
        "the pacing rate is zero",
    )?;
    let internals = driver.controller.internals();
    let sound = |value: Option<f64>| value.is_none_or(|value| value.is_finite() && value >= 0.0);
    require(
        sound(internals.increase) && sound(internals.fair_share),
        "an internal value is out of range",
    )?;
    require(
        internals
            .level
            .is_none_or(|level| (0.0..=1.0).contains(&level)),
        "the level is out of range",
    )
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), &'static str> {
    holds.then_some(()).ok_or(otherwise)
}

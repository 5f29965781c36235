//! BBR's state machine against the draft, on a path of 100 ms that carries 100 segments in that time.

use smoltcp::time::Duration;

use super::Driver;
use super::equations::assert_near;
use crate::congestion::Timeout;
use crate::path::{Flight, Lost, RateSample, Totals};
use crate::units::Rate;

const LINK: Rate = Rate::from_mbit(8);
const BDP: u32 = 100_000;

impl Driver {
    /// One round trip in which `rate` arrives evenly. Returns the pace at its end, in links.
    fn deliver(&mut self, rate: Rate) -> f64 {
        let segments = self.path.segments(rate, 0.1).round() as u32;
        for _ in 0..segments {
            self.path.now += Duration::from_micros(100_000 / u64::from(segments));
            self.path.flight.delivered += 1000;
            let mut ack = self.ack();
            ack.sent.delivered = ack
                .sent
                .delivered
                .saturating_sub(1000 * u64::from(segments));
            ack.rate = Some(RateSample {
                rate,
                app_limited: false,
            });
            self.controller.on_ack(&ack);
        }
        self.controller.pacing_rate(&self.path).mbit() / LINK.mbit()
    }

    /// Runs until the pace has the draft's `gain`, less its margin. Returns the rounds taken.
    fn until_gain(&mut self, gain: f64) -> usize {
        let has_gain = |_: &usize| (self.deliver(LINK) - 0.99 * gain).abs() < 1e-3;
        (1..200).find(has_gain).expect("the gain is reached")
    }

    /// Loses `segments` single segments of a flight of 120.
    fn lose_scattered(&mut self, segments: u32) {
        let sent = Flight {
            in_flight: 120_000,
            app_limited: false,
            ..self.path.flight
        };
        self.lose();
        for _ in 0..segments {
            self.path.flight.lost += 1000;
            let lost = Lost {
                bytes: 1000,
                sent,
                starts_hole: true,
            };
            self.controller.on_lost(&self.path, &lost);
        }
    }
}

fn cruising() -> Driver {
    let mut bbr = Driver::new("bbr", &[]);
    bbr.path.flight.in_flight = BDP;
    bbr.until_gain(1.0);
    bbr
}

#[test]
fn startup_ends_after_three_flat_rounds_and_drain_when_the_flight_fits() {
    let mut bbr = Driver::new("bbr", &[]);
    bbr.path.flight.in_flight = 2 * BDP;
    assert_near(bbr.deliver(LINK), 2.77 * 0.99, 1e-3);
    assert_eq!(bbr.until_gain(0.5), 3);
    bbr.path.flight.in_flight = BDP;
    assert_eq!(bbr.until_gain(1.0), 1);
    assert_near(bbr.window(), 201.0, 1.0);
}

#[test]
fn it_probes_every_two_to_three_seconds_until_the_rate_stays_flat() {
    let mut bbr = cruising();
    let rounds = bbr.until_gain(1.25);
    assert!((20..=32).contains(&rounds), "{rounds}");
    bbr.path.flight.in_flight = 2 * BDP;
    assert_eq!(bbr.until_gain(0.9), 3);
}

#[test]
fn a_probe_that_loses_over_two_percent_bounds_the_flight() {
    for (lost, gain, window) in [(2, 1.25, 228.0), (3, 1.0, 0.85 * 119.4)] {
        let mut bbr = cruising();
        bbr.until_gain(1.25);
        bbr.lose_scattered(lost);
        assert_near(bbr.deliver(LINK), 0.99 * gain, 1e-3);
        assert_near(bbr.window(), window, 1.5);
    }
}

#[test]
fn losses_while_cruising_lower_the_rate_by_beta_at_most() {
    let mut bbr = cruising();
    bbr.deliver(LINK * 0.5);
    bbr.deliver(LINK * 0.5);
    bbr.lose_scattered(1);
    assert_near(bbr.deliver(LINK * 0.5), 0.7 * 0.99, 1e-3);
}

#[test]
fn the_rtt_is_probed_after_five_seconds_with_half_a_product() {
    let mut bbr = cruising();
    let is_probing = |_: &u32| bbr.deliver(LINK) > 0.0 && bbr.window() == 50.0;
    let rounds = (1..200).find(is_probing).unwrap();
    assert!((44..=50).contains(&rounds), "{rounds}");
    bbr.path.flight.in_flight = BDP / 2;
    let windows = [(); 3].map(|()| (bbr.deliver(LINK), bbr.window()).1);
    assert!(windows[1] == 50.0 && windows[2] > 200.0, "{windows:?}");
}

#[test]
fn the_window_returns_when_a_timeouts_losses_are_repaired() {
    let mut bbr = cruising();
    let before = bbr.window();
    bbr.controller.on_timeout(Timeout::Fresh);
    assert_eq!(bbr.window(), 1.0);
    bbr.controller.on_recovered(Totals::default());
    bbr.hear(|_| {});
    assert_near(bbr.window(), before, 1.5);
}

//! Each rule by itself, on a path of 100 ms. At 8 Mbit/s a segment takes a millisecond.

use smoltcp::time::{Duration, Instant};

use super::bandwidth::{Bandwidth, Level};
use super::competing::HostWindow;
use super::drain::{Drain, Owner};
use super::queue::{Depth, Finding, Queue};
use super::schedule::Schedule;
use super::{Mode, startup};
use crate::path::{Estimate, Flight, Path, Reading};
use crate::units::{Fraction, Rate};

const LINK: Rate = Rate::from_mbit(8);
const RTT: Duration = Duration::from_millis(100);

/// Its latest reading met `queue_ms`, and the flow has sent at the link's rate since.
fn path(queue_ms: u64) -> Path {
    let (queue, now) = (Duration::from_millis(queue_ms), Instant::from_secs(100));
    let reading = Reading {
        sent_at: now - RTT,
        position: 0,
        delivered: 0,
        queue,
        rtt: RTT + queue,
        app_limited: false,
    };
    Path {
        now,
        mss: 1000,
        smoothed_rtt: RTT + queue,
        min_rtt: RTT,
        sack: true,
        flight: Flight {
            sent: 100_000,
            in_flight: 100_000,
            ..Flight::IDLE
        },
        estimate: Estimate {
            reading: Some(reading),
            queue,
            rate: LINK,
            app_limited: false,
            ..Estimate::unmeasured(RTT)
        },
    }
}

fn queue() -> Queue {
    Queue::new(Duration::from_millis(2))
}

fn finding(before: f64, least: f64) -> Finding {
    Finding {
        before,
        least,
        has_base_fallen: false,
    }
}

#[track_caller]
fn assert_near(actual: f64, expected: f64) {
    assert!((actual / expected - 1.0).abs() < 0.01, "{actual}");
}

#[test]
fn the_target_grows_with_jitter_and_swing_and_falls_with_the_rate() {
    let mut path = path(0);
    let target = |path: &Path, mbit| queue().target(path, Rate::from_mbit(mbit)) * 1e3;
    assert_near(target(&path, 100), 2.0);
    assert_near(target(&path, 25), 4.0);
    // Three segments.
    assert_near(target(&path, 1), 24.0);
    path.estimate.jitter = Duration::from_millis(5);
    path.estimate.swing = Fraction::new(0.1);
    assert_near(target(&path, 100), 2.0 + 5.0 + 40.0);
    assert_near(target(&path, 1), 24.0 + 5.0 + 40.0 * 5f64.sqrt());
}

#[test]
fn the_pace_closes_the_gap_in_a_round_trip_and_counts_what_is_under_way() {
    let gain = |path: &Path| queue().pace(path, LINK, 0.01).mbit() / LINK.mbit();
    assert_near(gain(&path(0)), 1.1);
    assert_near(gain(&path(10)), 1.0);
    assert_near(gain(&path(40)), 0.7);
    assert_near(gain(&path(900)), 0.25);
    let mut corrected = path(40);
    corrected.flight.sent -= 30_000;
    assert_near(gain(&corrected), 1.0);
}

#[test]
fn the_window_has_room_for_acks_that_queue_or_bunch() {
    let mut path = path(10);
    let smooth = queue().window(&path, LINK, 0.01);
    path.estimate.bunching = Duration::from_millis(30);
    path.estimate.reading.as_mut().unwrap().rtt += Duration::from_millis(80);
    assert_near(queue().window(&path, LINK, 0.01) - smooth, 60.0 + 90.0);
}

#[test]
fn probes_double_while_the_queue_is_low_and_only_a_full_link_lowers_the_rate() {
    let (mut bandwidth, mut path) = (Bandwidth::default(), path(0));
    let mut reading = path.estimate.reading.unwrap();
    let mut round = |path: &Path, level| {
        bandwidth.on_reading(path, &reading, level);
        reading.sent_at += RTT;
        bandwidth.sending().mbit() / LINK.mbit()
    };
    for expected in [1.0, 1.02, 1.06, 1.14, 1.3, 1.5, 1.5] {
        assert_near(round(&path, Level::Low), expected);
    }
    path.estimate.rate = LINK * 0.5;
    assert_near(round(&path, Level::Low), 1.25);
    assert_near(round(&path, Level::Over), 0.5);
}

#[test]
fn the_longest_queue_tells_how_a_rival_would_show() {
    let depth = |millis| {
        let mut path = path(0);
        path.estimate.longest_queue = Duration::from_millis(millis);
        queue().depth(&path, Rate::from_mbit(100))
    };
    let depths = [Depth::Unseen, Depth::Shallow, Depth::Deep, Depth::Bloated];
    assert_eq!([1, 5, 100, 200].map(depth), depths);
}

#[test]
fn a_drain_sheds_our_queue_and_then_holds_the_links_rate() {
    let mut path = path(40);
    let mut drain = Drain::new(&path, &path.estimate.reading.unwrap(), &queue(), false);
    let mut shed_ms = 0.0;
    for _ in 0..150 {
        let gain = drain.pace(&path, LINK, &queue()).mbit() / LINK.mbit();
        shed_ms += 1.0 - gain;
        path.now += Duration::from_millis(1);
        path.flight.sent += (1000.0 * gain).round() as u64;
    }
    assert_near(shed_ms, 1.25 * 40.0);
}

#[test]
fn a_drain_ends_as_soon_as_a_link_that_has_sped_up_has_taken_the_queue() {
    let mut path = path(400);
    let reading = path.estimate.reading.unwrap();
    let mut drain = Drain::new(&path, &reading, &queue(), false);
    path.flight.in_flight = 50_000;
    assert_eq!(drain.pace(&path, LINK, &queue()), LINK);
    let ends_at = |queue_ms| {
        let later = Reading {
            sent_at: path.now,
            queue: Duration::from_millis(queue_ms),
            ..reading
        };
        let mut copy = drain;
        copy.on_reading(&path, &later, &queue()).is_some()
    };
    assert!(ends_at(30) && !ends_at(100));
}

#[test]
fn the_fall_of_the_queue_tells_whose_it_is() {
    let owner = |before, least| finding(before, least).owner(&path(0), 0.005);
    assert_eq!(owner(0.04, 0.001), Owner::Us);
    assert_eq!(owner(0.006, 0.001), Owner::Unclear);
    assert_eq!(owner(0.04, 0.02), Owner::Shared);
    let came_late = Finding {
        has_base_fallen: true,
        ..finding(0.04, 0.0)
    };
    assert_eq!(came_late.owner(&path(0), 0.005), Owner::Shared);
}

#[test]
fn flows_that_began_at_different_times_drain_together() {
    let drains = |start_ms: i64, level| {
        let (mut schedule, mut path) = (Schedule::default(), path(10));
        let is_due = |millis: &i64| {
            path.now = Instant::from_millis(*millis);
            schedule.on_reading(&path, *millis == start_ms, level);
            let period = schedule.period(&path, Mode::Alone, false, false);
            schedule.is_due(&path, period, Mode::Alone, level) && *millis > 5000
        };
        Vec::from_iter((start_ms..10_000).filter(is_due))
    };
    assert_eq!(drains(100, Level::Full), [6292, 8389]);
    assert_eq!(drains(1777, Level::Full), [6292, 8389]);
    let urgent = drains(555, Level::Long);
    assert!(urgent.len() == 10 && urgent.contains(&6292), "{urgent:?}");
}

#[test]
fn it_backs_off_as_cubic_does_unless_congestion_stays_where_it_was_highest() {
    let mut host = HostWindow::default();
    let kept = [100.0, 100.0, 60.0, 60.0].map(|window| {
        host.move_to(window);
        host.back_off(&path(0), window, super::Rival::Suspected);
        host.size() / window
    });
    assert_eq!(kept, [0.7, 0.85, 0.7, 0.7]);
}

#[test]
fn a_delay_that_no_drain_moves_is_no_rivals() {
    let mut queue = queue();
    let verdicts = [(); 2].map(|()| queue.discount_if_level(&path(30), &finding(0.03, 0.03)));
    assert_eq!((verdicts, queue.standing(&path(30))), ([false, true], 0.0));
}

#[test]
fn a_start_that_left_no_long_queue_was_ended_by_jitter() {
    let was_false = |before| startup::was_false_alarm(&path(0), &finding(before, 0.0));
    assert!(was_false(0.008) && !was_false(0.05));
}

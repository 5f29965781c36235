//! What `manage_downloads` and `background` promise, as medians of three seeds.

use longhaul::congestion::Algorithm;
use longhaul::lab::case::{IDLE_TIME, Sharing};
use longhaul::lab::figures::Figures;
use longhaul::lab::link::Faults;
use longhaul::lab::path::Path;
use longhaul::lab::sim::{Group, Scenario};
use longhaul::units::{Rate, Size};
use smoltcp::time::Duration;

/// What the way in carries, less the headers.
const DOWN_MBIT: f64 = 30.0 * 1448.0 / 1514.0;

fn link() -> Path {
    Path {
        buffer: Some(Size::from_bytes(200_000)),
        inbound_rate: Some(Rate::from_mbit(30)),
        inbound_buffer: Some(Size::from_bytes(900_000)),
        faults: Faults {
            slot: Duration::from_millis(2),
            ..Faults::NONE
        },
        ..Path::clean(Rate::from_mbit(10), Duration::from_millis(20))
    }
}

fn managed(count: usize) -> Group {
    Group::downloads(count, Sharing::Managed)
}

fn uploads(count: usize) -> Group {
    Group {
        start: IDLE_TIME,
        shared_bottleneck: true,
        ..Group::new(Algorithm::auto().beside_downloads(), count)
    }
}

fn outside(count: usize) -> Group {
    Group::downloads(count, Sharing::None)
}

/// The figures of the first `counted` groups, from so many `seconds` to so many.
fn run(groups: &[Group], counted: usize, seconds: [u64; 2]) -> Figures {
    let [warmup, duration] = seconds.map(Duration::from_secs);
    let scenario = Scenario::site(link(), groups.to_vec(), warmup, duration);
    Figures::medians(&[1, 2, 3].map(|seed| {
        let mut outcome = scenario.run(seed);
        outcome.flows.retain(|flow| flow.group < counted);
        scenario.site_figures(&outcome)
    }))
}

#[track_caller]
fn assert_full_without_a_queue(groups: &[Group], seconds: [u64; 2]) -> Figures {
    let got = run(groups, groups.len(), seconds);
    assert!(got.down_mbit > Some(0.92 * DOWN_MBIT), "{got:?}");
    assert!(got.added_p95_ms.is_some_and(|it| it < 25.0), "{got:?}");
    got
}

#[test]
fn downloads_fill_the_link_and_not_its_buffer() {
    assert!(run(&[outside(4)], 1, [5, 15]).added_ms > Some(150.0));
    for (count, timestamps) in [(1, true), (4, true), (32, true), (1, false), (32, false)] {
        assert_full_without_a_queue(
            &[Group {
                timestamps,
                ..managed(count)
            }],
            [5, 15],
        );
    }
}

#[test]
fn they_do_so_beside_uploads() {
    let got = assert_full_without_a_queue(&[managed(4), uploads(4)], [5, 20]);
    assert!(got.up_mbit > Some(8.0), "{got:?}");
}

#[test]
fn near_and_far_servers_share_equally() {
    let far = Group {
        rtt: Some(Duration::from_millis(200)),
        ..managed(2)
    };
    let got = assert_full_without_a_queue(&[managed(2), far], [6, 18]);
    assert!(got.jain > Some(0.97), "{got:?}");
}

#[test]
fn the_queue_does_not_creep_up_as_downloads_join() {
    let joining = Group {
        stagger: Duration::from_millis(500),
        ..managed(12)
    };
    assert_full_without_a_queue(&[joining], [8, 16]);
}

#[test]
fn a_slow_server_leaves_its_share_to_the_others() {
    for timestamps in [true, false] {
        let slow = Group {
            max_rate: Some(Rate::from_mbit(1)),
            timestamps,
            ..managed(3)
        };
        assert_full_without_a_queue(
            &[
                slow,
                Group {
                    timestamps,
                    ..managed(1)
                },
            ],
            [5, 15],
        );
    }
}

#[test]
fn it_lets_go_beside_traffic_that_it_cannot_steer() {
    for start in [1, 5] {
        let rival = Group {
            start: Duration::from_secs(start),
            ..outside(1)
        };
        let [with, without] =
            [managed(2), outside(2)].map(|own| run(&[own, rival.clone()], 1, [6, 36]).down_mbit);
        assert!(
            with > without.map(|it| 0.8 * it),
            "{start}: {with:?} {without:?}"
        );
    }
}

#[test]
fn it_takes_hold_again_when_that_traffic_has_ended() {
    let rival = Group {
        stop: Some(Duration::from_secs(12)),
        ..outside(1)
    };
    assert_full_without_a_queue(&[managed(2), rival], [22, 28]);
}

#[test]
fn a_flow_in_the_background_keeps_a_twentieth_in_either_direction_and_all_when_alone() {
    for own in [managed(1), uploads(1)] {
        let backup = Group {
            background: true,
            ..own.clone()
        };
        let goodput = |groups: &[Group]| {
            let got = run(groups, 1, [5, 15]);
            got.down_mbit.or(got.up_mbit).unwrap()
        };
        let whole = goodput(std::slice::from_ref(&own));
        let share = |groups: &[Group]| goodput(groups) / whole;
        assert!(share(std::slice::from_ref(&backup)) > 0.95);
        assert!(share(&[own.clone(), backup.clone()]) > 0.9);
        assert!((0.04..0.08).contains(&share(&[backup, own])));
    }
}

//! What a shared link and `fixed` promise.

use longhaul::congestion::Algorithm;
use longhaul::lab::link::Policer;
use longhaul::lab::path::Path;
use longhaul::lab::sim::{Bottleneck, FlowOutcome, Group, Outcome, Route, Scenario};
use longhaul::units::{Fraction, Rate, Size, seconds};
use smoltcp::time::Duration;

const LINK: Path = Path::clean(Rate::from_mbit(20), Duration::from_millis(80));
const RTT: f64 = 0.08;
/// The payload that the link carries in a second.
const FULL: f64 = 20e6 / 8.0 * 1448.0 / 1514.0;

#[test]
fn many_flows_fill_the_link_evenly_and_a_short_message_goes_first() {
    for count in [20, 200] {
        let groups = vec![sharing("auto", count), transfers(2000, 5)];
        let outcome = measured(LINK, groups, 4, 14).run(1);
        let bytes: Vec<_> = of(&outcome, 0)
            .map(|flow| flow.tally.delivered_bytes as f64)
            .collect();
        let (sum, squares) = (
            bytes.iter().sum::<f64>(),
            bytes.iter().map(|x| x * x).sum::<f64>(),
        );
        assert!(sum > 0.95 * 10.0 * FULL, "{count}: {sum}");
        assert!(sum * sum / squares / count as f64 > 0.95, "{bytes:?}");
        assert!(lost_share(&outcome) < 0.01);
        assert!(slowest(&outcome, 1) < RTT / 2.0 + 0.015);
    }
}

#[test]
fn the_queue_does_not_creep_up_under_a_crowd_that_outlives_its_least_delays() {
    let crowd = Group {
        stagger: Duration::from_millis(10),
        ..sharing("auto", 200)
    };
    let outcome = measured(LINK, vec![crowd], 140, 150).run(1);
    let tallies = || outcome.flows.iter().map(|flow| flow.tally);
    let queue = tallies().map(|it| seconds(it.queueing)).sum::<f64>()
        / tallies().map(|it| it.sent as f64).sum::<f64>();
    assert!(queue < 0.007, "{queue}");
}

#[test]
fn a_new_flow_starts_at_the_rate_that_a_long_or_a_short_one_has_shown() {
    let long = Group {
        stop: Some(secs(3)),
        ..sharing("auto", 1)
    };
    let short = Group {
        start: secs(0),
        ..transfers(50_000, 5)
    };
    for teacher in [long, short] {
        let outcome = measured(LINK, vec![teacher, transfers(50_000, 3)], 0, 9).run(1);
        assert!(slowest(&outcome, 1) < 1.2 * (RTT / 2.0 + 50_000.0 / FULL));
    }
}

#[test]
fn flows_get_equal_shares_whatever_their_rtt() {
    let group = |millis| Group {
        rtt: Some(Duration::from_millis(millis)),
        ..sharing("auto", 1)
    };
    let outcome = measured(LINK, [80, 150, 400].map(group).into(), 5, 15).run(1);
    for flow in &outcome.flows {
        assert!(share(flow, 10) > 0.3, "{:?}", flow.tally);
    }
}

#[test]
fn a_destination_that_is_ten_times_slower_holds_nobody_back() {
    for algorithm in ["auto", "areno", "bbr"] {
        for (fast_start, slow_start) in [(0, 3), (3, 0)] {
            let fast = Group {
                route: Some(Route { from: 0, to: 1 }),
                start: secs(fast_start),
                ..sharing(algorithm, 1)
            };
            let slow = Group {
                start: secs(slow_start),
                ..sharing(algorithm, 1)
            };
            let mut scenario = measured(LINK, vec![fast, slow], 5, 10);
            scenario.links.push(unchanging(Path {
                buffer: Some(Size::from_bytes(50_000)),
                ..Path::clean(LINK.rate * 0.1, Duration::from_millis(2))
            }));
            let outcome = scenario.run(1);
            let shares = [0, 1].map(|flow| share(&outcome.flows[flow], 5));
            assert!(
                shares[0] > 0.8 && shares[1] > 0.08,
                "{algorithm} {fast_start}: {shares:?}"
            );
        }
    }
}

#[test]
fn a_policer_on_one_flows_own_path_sets_the_link_no_ceiling() {
    let fast = Group {
        route: Some(Route { from: 0, to: 1 }),
        start: secs(4),
        ..sharing("auto", 1)
    };
    let mut scenario = measured(LINK, vec![fast, sharing("auto", 1)], 6, 8);
    let policer = Policer {
        rate: LINK.rate * 0.1,
        burst: Size::from_bytes(20_000),
    };
    scenario.links.push(unchanging(Path {
        policer: Some(policer),
        ..Path::clean(LINK.rate, Duration::from_millis(2))
    }));
    let share = share(&scenario.run(1).flows[0], 2);
    assert!(share > 0.8, "{share}");
}

#[test]
fn a_link_that_loses_most_of_its_rate_stays_full_and_soon_stops_overflowing() {
    let mut scenario = measured(LINK, vec![sharing("auto", 10)], 5, 10);
    let slower = Path {
        rate: LINK.rate * 0.1,
        buffer: Some(Size::from_bytes(200_000)),
        ..LINK
    };
    scenario.links[0].changes = vec![(secs(4), slower)];
    let outcome = scenario.run(1);
    assert!(outcome.flows.iter().map(|flow| share(flow, 5)).sum::<f64>() > 0.09);
    for FlowOutcome { tally, .. } in &outcome.flows {
        assert_eq!((tally.lost, tally.timeouts), (0, 0));
        assert!(
            seconds(tally.queueing) / (tally.sent as f64) < 2.0 * RTT,
            "{tally:?}"
        );
    }
}

#[test]
fn a_cubic_flow_from_outside_keeps_its_half() {
    let scenario = measured(LINK, vec![sharing("auto", 10), Group::of_hosts(1)], 10, 40);
    let mut shares = [1, 2, 3].map(|seed| share(&scenario.run(seed).flows[10], 30));
    shares.sort_by(f64::total_cmp);
    let theirs = shares[1];
    assert!((0.4..0.7).contains(&theirs), "{theirs}");
}

#[test]
fn fixed_keeps_its_rate_through_loss_and_comes_down_if_that_is_too_high() {
    let lossy = Path {
        outbound_loss: Fraction::new(0.05),
        ..LINK
    };
    for (path, times) in [(lossy.clone(), 1.0), (lossy, 5.0), (LINK, 5.0)] {
        let flows = Group {
            max_rate: Some(LINK.rate * times),
            ..Group::new("fixed".parse().unwrap(), 2)
        };
        let outcome = measured(path, vec![flows], 0, 15).run(1);
        assert!(
            outcome
                .flows
                .iter()
                .map(|flow| share(flow, 15))
                .sum::<f64>()
                > 0.85
        );
        assert!(
            lost_share(&outcome) < 0.2,
            "{times}: {}",
            lost_share(&outcome)
        );
    }
}

#[test]
fn fixed_returns_to_its_rate_when_the_link_does() {
    let mut scenario = measured(LINK, vec![Group::new("fixed".parse().unwrap(), 1)], 12, 15);
    let slower = Path {
        rate: LINK.rate * 0.2,
        ..LINK
    };
    scenario.links[0].changes = vec![(secs(2), slower), (secs(6), LINK)];
    assert!(share(&scenario.run(1).flows[0], 3) > 0.98);
}

#[test]
fn a_link_runs_the_algorithm_that_its_rule_names() {
    let lossy = Path {
        outbound_loss: Fraction::new(0.01),
        ..LINK
    };
    for algorithm in Algorithm::all()
        .iter()
        .filter(|it| it.can_share())
        .map(Algorithm::name)
    {
        let [clean, lossy] = [&LINK, &lossy].map(|path| {
            let outcome = measured(path.clone(), vec![sharing(algorithm, 5)], 8, 16).run(1);
            Vec::from_iter(outcome.flows.iter().map(|flow| share(flow, 8)))
        });
        assert!(clean.iter().all(|&it| it > 0.17), "{algorithm}: {clean:?}");
        // One window for all five flows, which random loss keeps small only if it heeds that.
        match algorithm {
            "reno" | "cubic" => assert!(lossy[0] < 0.04, "{algorithm}: {lossy:?}"),
            "auto" | "areno" => assert!(lossy[0] > 0.15, "{algorithm}: {lossy:?}"),
            _ => {}
        }
    }
}

#[test]
fn a_link_is_full_again_soon_after_heavy_loss() {
    for algorithm in ["auto", "areno", "fixed"] {
        let flows = Group {
            shared_bottleneck: algorithm != "fixed",
            ..sharing(algorithm, 4)
        };
        let mut scenario = measured(LINK, vec![flows], 11, 14);
        let stormy = Path {
            outbound_loss: Fraction::new(0.9),
            ..LINK
        };
        scenario.links[0].changes = vec![(secs(4), stormy), (secs(7), LINK)];
        let total: f64 = scenario
            .run(1)
            .flows
            .iter()
            .map(|flow| share(flow, 3))
            .sum();
        assert!(total > 0.8, "{algorithm}: {total}");
    }
}

#[test]
fn a_flow_without_sack_recovers_from_timeouts_as_it_would_alone() {
    let small_buffer = Path {
        buffer: Some(Size::from_bytes(60_000)),
        ..LINK
    };
    let lossy = Path {
        outbound_loss: Fraction::new(0.01),
        ..LINK
    };
    for path in [small_buffer, lossy] {
        for algorithm in ["auto", "areno", "cubic"] {
            let [alone, shared] = [false, true].map(|shared_bottleneck| {
                let flow = Group {
                    sack: false,
                    timestamps: false,
                    shared_bottleneck,
                    ..sharing(algorithm, 1)
                };
                let scenario = measured(path.clone(), vec![flow], 0, 30);
                (1..=3)
                    .map(|seed| share(&scenario.run(seed).flows[0], 30))
                    .sum::<f64>()
            });
            assert!(
                shared > 0.7 * alone,
                "{algorithm}: {shared} against {alone}"
            );
        }
    }
}

#[test]
fn fixed_is_not_tripped_by_late_acks() {
    let loaded = Path {
        download: true,
        inbound_buffer: Some(Size::from_mib(3)),
        ..LINK
    };
    let outcome = measured(loaded, vec![Group::new(Algorithm::fixed(), 4)], 3, 15).run(1);
    let sent: u64 = outcome.flows.iter().map(|flow| flow.tally.sent).sum();
    assert!(sent as f64 * 1448.0 > 0.97 * 12.0 * FULL, "{sent}");
}

#[test]
fn fixed_leaves_a_neighbour_its_share_once_it_has_tripped() {
    let flows = Group {
        max_rate: Some(LINK.rate * 4.0),
        ..Group::new(Algorithm::fixed(), 2)
    };
    let outcome = measured(LINK, vec![flows, Group::of_hosts(1)], 20, 50).run(1);
    let theirs = share(&outcome.flows[2], 30);
    assert!(theirs > 0.3, "{theirs}");
}

fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn sharing(algorithm: &str, count: usize) -> Group {
    Group {
        shared_bottleneck: true,
        ..Group::new(algorithm.parse().unwrap(), count)
    }
}

/// One each second, from the fifth on.
fn transfers(bytes: u64, count: usize) -> Group {
    Group {
        size: Some(Size::from_bytes(bytes)),
        start: secs(5),
        stagger: secs(1),
        ..sharing("auto", count)
    }
}

/// It is measured between two times, in seconds.
fn measured(path: Path, groups: Vec<Group>, from: u64, to: u64) -> Scenario {
    Scenario {
        warmup: secs(from),
        ..Scenario::dumbbell(path, groups, secs(to))
    }
}

fn of(outcome: &Outcome, group: usize) -> impl Iterator<Item = &FlowOutcome> {
    outcome.flows.iter().filter(move |flow| flow.group == group)
}

/// In seconds.
fn slowest(outcome: &Outcome, group: usize) -> f64 {
    let time = |flow: &FlowOutcome| flow.completion.map_or(f64::INFINITY, seconds);
    of(outcome, group).map(time).fold(0.0, f64::max)
}

/// Of what the link carries in so many seconds.
fn share(flow: &FlowOutcome, seconds: u32) -> f64 {
    flow.tally.delivered_bytes as f64 / (f64::from(seconds) * FULL)
}

fn lost_share(outcome: &Outcome) -> f64 {
    let tallies = || outcome.flows.iter().map(|flow| flow.tally);
    tallies().map(|it| it.lost).sum::<u64>() as f64
        / tallies().map(|it| it.sent).sum::<u64>() as f64
}

fn unchanging(path: Path) -> Bottleneck {
    let changes = Vec::new();
    Bottleneck { path, changes }
}

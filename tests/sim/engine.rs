//! Runs whose outcome can be worked out by hand.

use longhaul::lab::figures::Figures;
use longhaul::lab::sim::{Overrides, Scenario};

/// Payload's share of a full frame.
const PAYLOAD: f64 = 1448.0 / 1514.0;

fn scenario(text: &str) -> Scenario {
    let mut experiment = crate::read(text, &Overrides::default()).unwrap();
    experiment.cases.remove(0).scenario
}

/// The figures of each group.
fn run<const GROUPS: usize>(text: &str) -> [Figures; GROUPS] {
    let scenario = scenario(text);
    let outcome = scenario.run(1);
    std::array::from_fn(|group| Figures::of(&scenario, &outcome, Some(group)))
}

#[track_caller]
fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    let error = (measured / expected - 1.0).abs();
    assert!(error <= tolerance, "{measured} is not near {expected}");
}

#[test]
fn a_seed_gives_one_outcome_and_another_seed_another() {
    let scenario = scenario(
        "duration = '5s'
        link = { rate = '10Mbit', rtt = '30ms', loss = '1%', jitter = '2ms', reorder = '1%', queue = 'red' }
        flow = [{ algorithm = 'areno', count = 2 }, { algorithm = 'mr-aimd', from = 1, to = 0 }]",
    );
    assert!(scenario.run(7) == scenario.run(7));
    assert!(scenario.run(7) != scenario.run(8));
}

#[test]
fn reno_fills_a_link_whose_buffer_is_one_product() {
    let [reno] = run("duration = '60s'
        warmup = '5s'
        link = { rate = '10Mbit', rtt = '50ms' }
        flow = { algorithm = 'reno' }");
    assert_near(reno.goodput_mbit, 10.0 * PAYLOAD, 0.01);
    assert_near(reno.max_queueing_ms, 50.0, 0.05);
    // The window spends longer where it is large, so the queue is a little more than half full.
    assert_near(reno.queueing_ms, 50.0 * 5.0 / 9.0, 0.15);
    assert_eq!(reno.timeouts, 0.0);
}

#[test]
fn reno_follows_mathis_formula() {
    for percent in [0.03, 0.1, 0.3] {
        let [reno] = run(&format!(
            "duration = '300s'
            warmup = '30s'
            link = {{ rate = '100Mbit', rtt = '100ms', loss = '{percent}%' }}
            flow = {{ algorithm = 'reno' }}"
        ));
        let loss: f64 = percent / 100.0;
        // Mathis, Semke, Mahdavi and Ott derive the constant 1.31 for random loss.
        assert_near(
            reno.goodput_mbit,
            1448.0 * 8e-6 / 0.1 * 1.31 / loss.sqrt(),
            0.2,
        );
        assert_near(reno.loss, loss, 0.3);
    }
}

#[test]
fn slow_start_takes_a_round_trip_for_each_doubling() {
    // 100 segments go in windows of 10, 20, 40 and 30. The last is paced, and travels one way.
    let [short] = run("duration = '2s'
        link = { rate = '1Gbit', rtt = '20ms' }
        flow = { algorithm = 'reno', size = '144800B', rtt = '100ms' }");
    let seconds = short.completion_s.unwrap();
    assert!((0.35..0.55).contains(&seconds), "{seconds}");
    assert_near(short.goodput_mbit, 144_800.0 * 8e-6 / 2.0, 1e-9);
}

#[test]
fn each_flow_is_bound_by_the_links_on_its_own_route() {
    let [first, second, reverse] = run("duration = '30s'
        warmup = '10s'
        link = [
            { rate = '10Mbit', rtt = '40ms', buffer = '2 BDP' },
            { rate = '4Mbit', rtt = '40ms', buffer = '2 BDP' },
            { rate = '6Mbit', rtt = '40ms', buffer = '2 BDP' },
        ]
        flow = [
            { name = 'first', algorithm = 'reno', to = 1 },
            { name = 'second', algorithm = 'reno', from = 1, to = 2 },
            { name = 'reverse', algorithm = 'reno', from = 3, to = 2 },
        ]");
    for (figures, mbit) in [(first, 10.0), (second, 4.0), (reverse, 6.0)] {
        assert_near(figures.goodput_mbit, mbit * PAYLOAD, 0.02);
    }
}

#[test]
fn a_flow_sends_between_its_start_and_its_stop_at_its_own_rate() {
    let [timed, brief] = run("duration = '20s'
        link = { rate = '100Mbit', rtt = '10ms' }
        flow = [
            { name = 'timed', algorithm = 'reno', start = '5s', stop = '10s', max_rate = '4Mbit' },
            { name = 'brief', algorithm = 'reno', count = 5, stagger = '3s', lifetime = '2s', max_rate = '4Mbit' },
        ]");
    assert_near(timed.goodput_mbit, 1.0, 0.01);
    assert_near(brief.goodput_mbit, 2.0, 0.01);
    assert!(timed.variation.unwrap() < 0.1);
}

#[test]
fn a_link_changes_its_rate_on_time() {
    let [reno] = run("duration = '40s'
        warmup = '10s'
        link = { rate = '10Mbit', rtt = '20ms', change = { at = '20s', rate = '4Mbit' } }
        flow = { algorithm = 'reno' }");
    assert_near(reno.goodput_mbit, 6.0 * PAYLOAD, 0.02);
}

#[test]
fn a_policer_caps_the_rate_and_builds_no_queue() {
    let [reno] = run("duration = '30s'
        warmup = '5s'
        link = { rate = '100Mbit', rtt = '20ms', policer_rate = '5Mbit' }
        flow = { algorithm = 'reno' }");
    assert_near(reno.goodput_mbit, 5.0 * PAYLOAD, 0.05);
    assert!(reno.loss > 0.0 && reno.queueing_ms < 1.0, "{reno:?}");
}

#[test]
fn red_marks_the_flows_with_ecn_and_drops_from_the_others() {
    let [with, without] = run("duration = '40s'
        warmup = '10s'
        link = { rate = '20Mbit', rtt = '40ms', buffer = '4 BDP', queue = 'red' }
        flow = [{ name = 'with', algorithm = 'reno', ecn = true }, { algorithm = 'reno' }]");
    assert_eq!(with.retransmissions, 0.0);
    assert!(without.retransmissions > 5.0);
    assert_near(with.goodput_mbit, without.goodput_mbit, 0.4);
}

#[test]
fn a_dead_link_ends_in_timeouts_and_no_completion() {
    let [lost] = run("link = { rate = '1Mbit', rtt = '20ms', loss = '100%' }
        flow = { algorithm = 'areno', size = '1MB' }");
    assert_eq!((lost.goodput_mbit, lost.loss), (0.0, 1.0));
    assert!(lost.timeouts > 3.0);
    assert_eq!(lost.completion_s, Some(f64::INFINITY));
}

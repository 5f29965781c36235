//! What each algorithm is for, on the named scenarios with fewer seeds and points.

use longhaul::lab::sim::{Figures, NAMED, Overrides};

/// The figures of each of `variants` at `point`: each group's, and last those of all flows.
fn run<const N: usize>(
    name: &str,
    point: Option<&str>,
    seeds: u64,
    variants: [&str; N],
) -> [Vec<Figures>; N] {
    let (_, text) = NAMED.iter().find(|(each, _)| *each == name).unwrap();
    let overrides = Overrides {
        seeds: Some(seeds),
        points: point.into_iter().map(str::to_owned).collect(),
        ..Overrides::default()
    };
    let mut experiment = crate::read(text, &overrides).unwrap();
    experiment
        .cases
        .retain(|case| variants.contains(&&*case.variant));
    let findings = experiment.run(|_| {}).unwrap();
    variants.map(|variant| {
        let finding = findings
            .iter()
            .find(|each| each.case.variant == variant)
            .unwrap();
        [&finding.groups[..], &[finding.total]].concat()
    })
}

/// The figures of all flows together.
fn totals<const N: usize>(
    name: &str,
    point: Option<&str>,
    seeds: u64,
    variants: [&str; N],
) -> [Figures; N] {
    run(name, point, seeds, variants).map(|figures| *figures.last().unwrap())
}

#[track_caller]
fn assert_ratio(ours: f64, renos: f64, range: impl std::ops::RangeBounds<f64>) {
    assert!(range.contains(&(ours / renos)), "{ours} against {renos}");
}

#[test]
fn areno_fills_most_of_a_long_path() {
    let [areno] = totals("areno-alone", None, 1, ["areno"]);
    assert!(areno.goodput_mbit >= 230.0, "{areno:?}");
}

#[test]
fn areno_is_eight_times_reno_on_a_fast_path() {
    let [areno, reno] = totals("areno-fast", Some("1Gbit"), 1, ["areno", "reno"]);
    assert_ratio(areno.goodput_mbit, reno.goodput_mbit, 8.0..);
}

#[test]
fn areno_leaves_reno_its_rate_on_a_link_that_is_not_full() {
    let [areno, reno] = run("areno-loss", Some("1%"), 1, ["areno", "reno"]);
    assert_ratio(areno[1].goodput_mbit, reno[1].goodput_mbit, 0.9..);
}

#[test]
fn aira_resends_less_for_the_same_goodput() {
    for (name, seeds) in [
        ("aira-coexistence", 1),
        ("aira-contention", 4),
        ("aira-rtt", 4),
    ] {
        let [aira, reno] = totals(name, None, seeds, ["aira", "reno"]);
        assert_ratio(aira.retransmissions, reno.retransmissions, ..=0.7);
        assert_ratio(aira.goodput_mbit, reno.goodput_mbit, 0.97..);
    }
}

#[test]
fn aira_is_fairer_to_long_round_trips() {
    let [aira, reno] = totals("aira-rtt", None, 4, ["aira", "reno"]);
    assert!(aira.jain > reno.jain, "{aira:?} against {reno:?}");
}

#[test]
fn mr_aimd_gains_under_random_loss() {
    let [ours, reno] = totals("mr-aimd-wireless", Some("0.3%"), 1, ["mr-aimd", "reno"]);
    assert_ratio(ours.goodput_mbit, reno.goodput_mbit, 1.3..);
}

#[test]
fn mr_aimd_resends_less_among_a_hundred_flows() {
    let [ours, reno] = totals("mr-aimd-wired", Some("100"), 1, ["mr-aimd", "reno"]);
    assert_ratio(ours.retransmissions, reno.retransmissions, ..1.0);
    assert!(ours.jain > Some(0.95), "{ours:?}");
}

#[test]
fn mr_aimd_keeps_a_queue_that_only_marks_short() {
    let [ours] = totals("mr-aimd-marking", None, 1, ["mr-aimd"]);
    // Two round trips, in a buffer of 25.
    assert!(ours.max_queueing_ms < 160.0 && ours.loss == 0.0, "{ours:?}");
    assert!(ours.jain > Some(0.95), "{ours:?}");
}

#[test]
fn taimd_varies_half_as_much_as_reno() {
    let [taimd, reno] = run("taimd-smoothness", Some("10Mbit"), 2, ["taimd", "reno"]);
    assert_ratio(
        taimd[0].variation.unwrap(),
        reno[0].variation.unwrap(),
        ..=0.5,
    );
}

#[test]
fn taimd_shares_with_reno() {
    let [shared] = run("taimd-friendliness", Some("10Mbit"), 2, ["taimd"]);
    assert_ratio(shared[0].goodput_mbit, shared[1].goodput_mbit, 0.7..=1.5);
}

#[test]
fn taimd_converges_sooner_with_the_fast_rule() {
    let [fast, basic] = totals(
        "taimd-convergence",
        Some("10Mbit"),
        3,
        ["fast rule", "basic"],
    );
    assert_ratio(
        fast.convergence_s.unwrap(),
        basic.convergence_s.unwrap(),
        ..1.0,
    );
}

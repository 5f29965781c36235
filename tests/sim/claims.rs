//! The figures of `docs/papers.md`, on the named scenarios with fewer seeds and points.

use longhaul::lab::figures::Figures;
use longhaul::lab::sim::{NAMED, Overrides};

/// The share by which a figure may be worse than the page says. The page rounds its figures and
/// has more seeds, which together cost up to 3%.
const MARGIN: f64 = 0.05;
/// The same for Jain's index and a ratio of equal goodputs, where 5% would hide the whole claim.
const FINE_MARGIN: f64 = 0.01;
/// After the name of a variant, this runs it with `paper = true`.
const PAPER: &str = " as published";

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
    let chosen = variants.map(|variant| {
        let mut cases = experiment.cases.iter();
        let found = cases.find(|case| case.variant == variant.trim_end_matches(PAPER));
        let mut case = found.unwrap().clone();
        if variant.ends_with(PAPER) {
            let tested = &mut case.scenario.groups[0].algorithm;
            *tested = tested.as_published().unwrap();
        }
        case
    });
    experiment.cases = chosen.into();
    let findings = experiment.run(|_| {}).unwrap();
    std::array::from_fn(|case| [&findings[case].groups[..], &[findings[case].total]].concat())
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
fn at_least(measured: f64, claimed: f64, margin: f64) {
    let least = claimed * (1.0 - margin);
    assert!(measured >= least, "{measured}, but the page says {claimed}");
}

#[track_caller]
fn at_most(measured: f64, claimed: f64, margin: f64) {
    let most = claimed * (1.0 + margin);
    assert!(measured <= most, "{measured}, but the page says {claimed}");
}

/// The share of Reno's retransmissions that is saved.
fn saving(ours: &Figures, reno: &Figures) -> f64 {
    1.0 - ours.retransmissions / reno.retransmissions
}

#[track_caller]
fn assert_saves_at_equal_goodput(aira: &Figures, reno: &Figures, claimed: f64) {
    at_least(saving(aira, reno), claimed, MARGIN);
    at_least(aira.goodput_mbit / reno.goodput_mbit, 1.0, FINE_MARGIN);
}

#[test]
fn areno_fills_most_of_a_long_path() {
    let [areno] = totals("areno-alone", None, 1, ["areno"]);
    at_least(areno.goodput_mbit, 274.0, MARGIN);
}

#[test]
fn areno_is_over_ten_times_reno_on_a_fast_path() {
    let [areno, reno] = totals("areno-fast", Some("1Gbit"), 1, ["areno", "reno"]);
    at_least(areno.goodput_mbit, 916.0, MARGIN);
    at_least(areno.goodput_mbit / reno.goodput_mbit, 916.0 / 85.0, MARGIN);
}

#[test]
fn areno_fills_a_lossy_link_and_leaves_reno_its_rate() {
    let [areno, reno] = run("areno-loss", Some("1%"), 1, ["areno", "reno"]);
    at_least(areno[0].goodput_mbit, 88.0, MARGIN);
    at_least(areno[1].goodput_mbit / reno[1].goodput_mbit, 1.0, MARGIN);
}

#[test]
fn areno_as_published_gains_little_under_random_loss() {
    let [published] = run("areno-loss", Some("0.1%"), 1, ["areno as published"]);
    at_most(published[0].goodput_mbit, 7.2, MARGIN);
}

#[test]
fn aira_resends_less_among_ten_flows() {
    let [aira, reno] = totals("aira-coexistence", None, 1, ["aira", "reno"]);
    assert_saves_at_equal_goodput(&aira, &reno, 0.65);
}

#[test]
fn aira_resends_less_as_flows_join_but_hardly_as_published() {
    let variants = ["aira", "aira as published", "reno"];
    let [aira, published, reno] = totals("aira-contention", None, 4, variants);
    assert_saves_at_equal_goodput(&aira, &reno, 0.56);
    at_least(aira.jain.unwrap(), 0.889, FINE_MARGIN);
    assert_saves_at_equal_goodput(&published, &reno, 0.08);
    at_most(saving(&published, &reno), 0.08, MARGIN);
}

#[test]
fn aira_resends_less_and_is_fairer_to_long_round_trips() {
    let [aira, reno] = totals("aira-rtt", None, 4, ["aira", "reno"]);
    assert_saves_at_equal_goodput(&aira, &reno, 0.45);
    at_least(aira.jain.unwrap(), 0.795, FINE_MARGIN);
    at_most(reno.jain.unwrap(), 0.727, FINE_MARGIN);
}

#[test]
fn mr_aimd_gains_under_random_loss() {
    let [ours, reno] = totals("mr-aimd-wireless", Some("0.3%"), 1, ["mr-aimd", "reno"]);
    at_least(ours.goodput_mbit, 41.1, MARGIN);
    at_least(ours.goodput_mbit / reno.goodput_mbit, 41.1 / 22.0, MARGIN);
}

#[test]
fn mr_aimd_resends_less_among_a_hundred_flows() {
    let [ours, reno] = totals("mr-aimd-wired", Some("100"), 1, ["mr-aimd", "reno"]);
    at_most(ours.retransmissions, 6679.0, MARGIN);
    at_least(saving(&ours, &reno), 1.0 - 6679.0 / 59206.0, MARGIN);
    at_least(ours.jain.unwrap(), 0.99, FINE_MARGIN);
}

#[test]
fn mr_aimd_keeps_a_queue_that_only_marks_short() {
    let [ours] = totals("mr-aimd-marking", None, 1, ["mr-aimd"]);
    at_most(ours.queueing_ms, 6.0, MARGIN);
    at_most(ours.max_queueing_ms, 15.0, MARGIN);
    at_least(ours.jain.unwrap(), 0.99, FINE_MARGIN);
    assert_eq!(ours.loss, 0.0);
}

#[test]
fn taimd_varies_less_than_a_third_as_much_as_reno() {
    let [taimd, reno] = run("taimd-smoothness", Some("10Mbit"), 2, ["taimd", "reno"]);
    at_most(taimd[0].variation.unwrap(), 0.09, MARGIN);
    at_least(reno[0].variation.unwrap(), 0.30, MARGIN);
}

#[test]
fn taimd_shares_with_reno() {
    let [shared] = run("taimd-friendliness", Some("10Mbit"), 2, ["taimd"]);
    let ratio = shared[0].goodput_mbit / shared[1].goodput_mbit;
    at_least(ratio, 1.24, MARGIN);
    at_most(ratio, 1.24, MARGIN);
}

#[test]
fn taimd_converges_sooner_with_the_fast_rule() {
    let variants = ["fast rule", "basic"];
    let figures = totals("taimd-convergence", Some("10Mbit"), 3, variants);
    let [fast, basic] = figures.map(|each| each.convergence_s.unwrap());
    at_most(fast, 5.0, MARGIN);
    at_least(basic / fast, 18.2 / 5.0, MARGIN);
}

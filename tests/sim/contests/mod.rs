//! Neither `auto` nor a host's CUBIC beside it may fare much worse than two hosts would.
//! `cargo bench --bench contests` runs all the cases.

mod cases;

use cases::{Contest, FAIR};
use longhaul::lab::link::Policer;
use longhaul::lab::path::Path;
use longhaul::lab::sim::Group;
use longhaul::units::{Rate, Size};
use smoltcp::time::Duration;

fn flow(name: &str) -> Group {
    Group::new(name.parse().unwrap(), 1)
}

/// The slower ones, which take less time to simulate.
fn quick(cases: Vec<Contest>, every: usize) -> Vec<Contest> {
    let is_slow = |case: &Contest| case.path.usable_rate() <= Rate::from_mbit(24);
    cases.into_iter().filter(is_slow).step_by(every).collect()
}

#[track_caller]
fn assert_mostly(cases: &[Contest], holds: impl Fn(&Contest) -> bool) {
    let failed = Vec::from_iter(cases.iter().filter(|case| !holds(case)));
    assert!(
        cases.len() >= 10 && 5 * failed.len() <= cases.len(),
        "{failed:#?}"
    );
}

#[test]
fn auto_is_fair_in_buffers_of_one_to_sixteen_products() {
    assert_mostly(&quick(cases::ccbench(), 7), |case| {
        case.judge(&flow("auto")).is_fair()
    });
}

#[test]
fn auto_is_fair_in_small_buffers_and_under_policers() {
    assert_mostly(&quick(cases::shallow(28, 2), 1), |case| {
        case.judge(&flow("auto")).is_fair()
    });
}

#[test]
fn areno_leaves_a_rival_its_share_in_small_buffers_and_under_policers() {
    assert_mostly(&quick(cases::shallow(28, 2), 1), |case| {
        case.judge(&flow("areno")).rival >= FAIR
    });
}

/// The full bucket lets slow start build a queue once, which must not pass for a deep buffer's.
#[test]
fn areno_leaves_a_rival_its_share_under_a_policer_before_a_slow_wire() {
    for (bucket, is_late) in [(150_000, false), (400_000, false), (400_000, true)] {
        let policer = Some(Policer {
            rate: Rate::from_mbit(8),
            burst: Size::from_bytes(bucket),
        });
        let wire = Path::clean(Rate::from_mbit(12), Duration::from_millis(50));
        let case = Contest {
            path: Path { policer, ..wire },
            is_late,
            seeds: 9,
        };
        let shares = case.judge(&flow("areno"));
        assert!(shares.rival >= FAIR, "{shares:?} in {case:?}");
    }
}

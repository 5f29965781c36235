//! Seeded mixtures of crashes, freezes, detours, aborts and reused ports. `SEEDS=7..8` runs other
//! seeds, and `TRACE=1` prints events and segments. The soak runs the same code for longer.

mod harness;

use std::ops::Range;
use std::sync::LazyLock;

use harness::{Gap, Middle, Tally};

const SCHEDULES: u64 = 3000;

static THROUGH_GATEWAY: LazyLock<Tally> = LazyLock::new(|| harness::run(seeds(), Middle::Gateway));

#[test]
fn no_schedule_delivers_a_foreign_byte_or_breaks_the_relay() {
    println!("{}", *THROUGH_GATEWAY);
    assert!(THROUGH_GATEWAY.is_safe());
}

#[test]
fn no_schedule_loses_a_connection_without_excuse() {
    println!("{}", *THROUGH_GATEWAY);
    assert_eq!(THROUGH_GATEWAY.loss_rate(), 0.0);
}

#[test]
fn the_hosts_and_the_network_alone_do_no_harm() {
    let tally = harness::run(seeds(), Middle::Wire);
    println!("{tally}");
    assert!(tally.is_safe() && tally.loss_rate() == 0.0);
}

/// It keeps to the usual seeds, since a few chosen ones need not reach every situation.
#[test]
fn the_schedules_reach_the_dangerous_situations() {
    let tally = match seeds() == (0..SCHEDULES) {
        true => &*THROUGH_GATEWAY,
        false => &harness::run_quietly(0..SCHEDULES, Middle::Gateway),
    };
    println!("{tally}");
    for gap in [Gap::Crash, Gap::Freeze, Gap::Detour, Gap::Stop] {
        assert!(tally.overlaps(gap) > SCHEDULES / 100, "{gap:?}");
    }
    assert!(tally.whole > SCHEDULES && tally.whole_from_gap > SCHEDULES / 3);
    assert!(tally.relays.rescued_bytes > 100 * SCHEDULES);
    assert!(tally.relays.deaths_in_recovery > SCHEDULES / 100);
    assert!(tally.relays.journal_shortages > 0 && tally.relays.memory_shortages > 0);
}

fn seeds() -> Range<u64> {
    std::env::var("SEEDS").map_or(0..SCHEDULES, |text| {
        let parse = |(low, high): (&str, &str)| Some(low.parse().ok()?..high.parse().ok()?);
        text.split_once("..")
            .and_then(parse)
            .expect("SEEDS is a range, such as 0..5000")
    })
}

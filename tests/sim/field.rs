//! What `auto` and `areno` promise on links as they are in the field, as medians of three seeds.

use longhaul::lab::figures::Figures;
use longhaul::lab::link::Faults;
use longhaul::lab::path::{Path, field_paths};
use longhaul::lab::sim::{Group, Scenario};
use longhaul::units::{Fraction, Rate, Size, seconds};
use smoltcp::time::Duration;

const LENGTH: Duration = Duration::from_secs(30);

fn flow(name: &str) -> Group {
    match name {
        "host" => Group::of_hosts(1),
        _ => Group::new(name.parse().unwrap(), 1),
    }
}

/// The median of `measure`, which gets each group's figures from the last start on.
fn median(path: &Path, groups: &[Group], measure: impl Fn(&[Figures]) -> f64) -> f64 {
    let warmup = groups.iter().map(|group| group.start).max().unwrap();
    let scenario = Scenario {
        warmup,
        ..Scenario::dumbbell(path.clone(), groups.to_vec(), warmup + LENGTH)
    };
    let mut values = [1, 2, 3].map(|seed| {
        let outcome = scenario.run(seed);
        let figures = |group| Figures::of(&scenario, &outcome, Some(group));
        measure(&Vec::from_iter((0..groups.len()).map(figures)))
    });
    values.sort_by(f64::total_cmp);
    values[1]
}

fn goodput(path: &Path, group: Group) -> f64 {
    median(path, &[group], |figures| figures[0].goodput_mbit)
}

fn named(name: &str) -> Path {
    let found = field_paths().into_iter().find(|(each, _)| *each == name);
    found.unwrap().1
}

#[test]
fn auto_and_areno_keep_up_with_a_host_and_with_bbr_on_every_field_path() {
    for (name, path) in field_paths() {
        let [host, bbr, auto, areno] =
            ["host", "bbr", "auto", "areno"].map(|sender| goodput(&path, flow(sender)));
        let context = format!("{name}: host {host}, bbr {bbr}, auto {auto}, areno {areno}");
        assert!(auto >= 0.9 * host && auto >= 0.95 * bbr, "{context}");
        // Our `bbr` is weaker than Linux's under loss, so the link itself is a yardstick too. A
        // start takes a dozen round trips, and a link that fades has less than its mean to give.
        let payload =
            path.usable_rate().mbit() * 1448.0 / 1514.0 * (1.0 - path.outbound_loss.get());
        let possible = payload * (1.0 - 12.0 * seconds(path.rtt) / seconds(LENGTH));
        assert!(auto >= 0.85 * possible, "{context} of {possible}");
        assert!(areno >= 0.5 * possible, "{context} of {possible}");
        assert!(areno >= 0.95 * host && areno >= 0.6 * bbr, "{context}");
    }
}

#[test]
fn auto_keeps_the_queue_short_where_a_host_fills_the_buffer() {
    for (name, most_ms) in [("cable", 10.0), ("cellular", 40.0)] {
        let queue = |sender| median(&named(name), &[flow(sender)], |got| got[0].queueing_ms);
        let (auto, host) = (queue("auto"), queue("host"));
        assert!(auto < most_ms && host > 6.0 * most_ms, "{auto} {host}");
    }
}

#[test]
fn without_timestamps_auto_still_fills_links_that_bunch_wander_or_hand_over() {
    for name in ["leo", "wifi", "jittery"] {
        let blind = Group {
            timestamps: false,
            ..flow("auto")
        };
        let path = named(name);
        let share = goodput(&path, blind) / path.rate.mbit();
        assert!(share > 0.87, "{name}: {share}");
    }
}

#[test]
fn auto_gets_about_half_beside_cubic_whichever_came_first() {
    let path = Path {
        buffer: Some(Size::from_bytes(220_000)),
        faults: Faults {
            slot: Duration::from_millis(3),
            ..Faults::NONE
        },
        ..Path::clean(Rate::from_mbit(24), Duration::from_millis(36))
    };
    for starts in [[0, 0], [0, 10], [10, 0]] {
        let [mut auto, mut host] = ["auto", "host"].map(flow);
        [auto.start, host.start] = starts.map(Duration::from_secs);
        let share = median(&path, &[auto, host], |got| {
            got[0].goodput_mbit / (got[0].goodput_mbit + got[1].goodput_mbit)
        });
        assert!((0.4..=0.62).contains(&share), "{starts:?}: {share}");
    }
}

#[test]
fn auto_gives_the_queue_up_when_its_rival_has_left() {
    let rival = Group {
        stop: Some(Duration::from_secs(15)),
        ..flow("host")
    };
    let scenario = Scenario {
        warmup: Duration::from_secs(22),
        ..Scenario::dumbbell(named("cable"), vec![flow("auto"), rival], LENGTH)
    };
    let tally = scenario.run(1).flows[0].tally;
    assert!(
        seconds(tally.queueing) / (tally.sent as f64) < 0.01,
        "{tally:?}"
    );
}

#[test]
fn areno_drops_little_at_a_policer() {
    let loss = median(&named("policed"), &[flow("areno")], |got| got[0].loss);
    assert!(loss < 0.04, "{loss}");
}

#[test]
fn an_early_random_loss_does_not_leave_areno_crawling_on_a_long_path() {
    let path = Path {
        outbound_loss: Fraction::new(0.008),
        ..Path::clean(Rate::from_mbit(12), Duration::from_millis(550))
    };
    let areno = goodput(&path, flow("areno"));
    assert!(areno > 6.0, "{areno}");
}

#[test]
fn a_random_loss_costs_areno_no_more_than_its_queue() {
    let path = Path {
        outbound_loss: Fraction::new(0.01),
        ..Path::clean(Rate::from_mbit(25), Duration::from_millis(70))
    };
    let share = goodput(&path, flow("areno")) / path.rate.mbit();
    assert!(share > 0.9, "{share}");
}

#[test]
fn areno_fills_a_lossy_link_while_its_acks_queue_behind_a_download() {
    let path = Path {
        inbound_rate: Some(Rate::from_mbit(3)),
        inbound_buffer: Some(Size::from_bytes(80_000)),
        download: true,
        outbound_loss: Fraction::new(0.002),
        inbound_loss: Fraction::new(0.002),
        buffer: Some(Size::from_bytes(250_000)),
        ..Path::clean(Rate::from_mbit(12), Duration::from_millis(50))
    };
    let share = goodput(&path, flow("areno")) / path.rate.mbit();
    assert!(share > 0.82, "{share}");
}

#[test]
fn areno_alone_under_a_policer_is_no_slower_than_a_host() {
    let [areno, host] = ["areno", "host"].map(|it| goodput(&named("policed"), flow(it)));
    assert!(areno > host, "{areno} {host}");
}

#[test]
fn auto_keeps_most_of_a_deep_buffer_that_it_had_first() {
    let path = Path {
        buffer: Some(Size::from_bytes(1_800_000)),
        ..Path::clean(Rate::from_mbit(16), Duration::from_millis(90))
    };
    let newcomer = Group {
        start: Duration::from_secs(6),
        ..flow("host")
    };
    let share = median(&path, &[flow("auto"), newcomer], |got| {
        got[0].goodput_mbit / (got[0].goodput_mbit + got[1].goodput_mbit)
    });
    assert!((0.65..=0.85).contains(&share), "{share}");
}

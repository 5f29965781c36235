//! Each answer and each piece of advice, with counts that provoke it and counts that just do not.

use super::counts::Count::{self, *};
use super::health::Vitals;
use super::*;
use crate::port::{Phase, Protocol};
use crate::relay::Bypass;
use crate::tcp::Limit;
use crate::units::Fraction;
use crate::wire::Side::{Lan, Wan};

const UPLOAD: (Count, f64) = (Accelerated(Lan), 5e6);
const DOWNLOAD: (Count, f64) = (Accelerated(Wan), 5e6);

/// A site whose control group has shown a gain in both directions.
struct Site {
    settings: Settings,
    comparisons: Sides<Comparison>,
}

impl Site {
    fn new() -> Self {
        let mut settings = Settings::default();
        settings.default.control = Fraction::new(0.05);
        Self {
            settings,
            comparisons: Sides::from_fn(|_| comparison(2.0, 30)),
        }
    }

    fn judge<T>(&self, counts: &[(Count, f64)], judge: fn(&Evidence<'_>) -> T) -> T {
        judge(&Evidence {
            settings: &self.settings,
            recent: &counts.iter().copied().collect(),
            comparisons: self.comparisons,
        })
    }

    fn advice(&self, counts: &[(Count, f64)]) -> String {
        Vec::from_iter(self.judge(counts, advice::give).into_iter().map(|it| it.id)).join(" ")
    }
}

fn comparison(ratio: f64, control: u64) -> Comparison {
    Comparison {
        seconds: 10.0,
        seconds_unaided: 10.0 * ratio,
        accelerated: 500,
        control,
    }
}

#[test]
fn a_limit_is_named_if_it_holds_uploads_back_most_of_the_time() {
    let site = Site::new();
    for (limit, id) in [
        (Limit::Receiver, "far_window"),
        (Limit::RateCap, "rate_cap"),
        (Limit::Sender, "little_to_send"),
    ] {
        let held = |upload, seconds| {
            site.advice(&[
                upload,
                (Limited(limit), seconds),
                (Limited(Limit::Window), 10.0),
            ])
        };
        assert_eq!(held(UPLOAD, 25.0), id);
        assert_eq!(held(UPLOAD, 15.0), "");
        assert_eq!(held((Accelerated(Lan), 1e5), 25.0), "");
    }
}

#[test]
fn short_uploads_are_not_said_to_wait_for_their_applications() {
    let counts = [UPLOAD, (Limited(Limit::Sender), 25.0), (Spliced, 10.0)];
    assert_eq!(Site::new().advice(&counts), "");
}

#[test]
fn a_site_that_downloads_is_told_to_manage_them_and_on_a_hard_path_to_add_a_hub() {
    let mut site = Site::new();
    let path = |lost, rtt| {
        [
            DOWNLOAD,
            (Sent(Wan), 5e6),
            (Lost(Wan), lost),
            (RttSum(Wan), rtt),
            (Rounds(Wan), 1.0),
        ]
    };
    assert_eq!(site.advice(&path(0.0, 0.03)), "manage_downloads");
    assert_eq!(site.advice(&[DOWNLOAD, UPLOAD]), "");
    site.settings.default.manage_downloads = true;
    assert_eq!(site.advice(&path(0.0, 0.03)), "");
    assert_eq!(site.advice(&path(5e4, 0.03)), "add_hub");
    assert_eq!(site.advice(&path(0.0, 0.6)), "add_hub");
}

#[test]
fn traffic_that_is_mostly_left_alone_is_named() {
    for (protocol, id) in [
        (Protocol::Udp, "mostly_udp"),
        (Protocol::Tcp, "mostly_bypassed"),
    ] {
        let beside = |bytes| Site::new().advice(&[UPLOAD, (Uncaptured(Lan, protocol), bytes)]);
        assert_eq!((&*beside(11e6), &*beside(9e6)), (id, ""));
    }
}

#[test]
fn the_control_group_must_exist_and_be_large_enough_in_the_busier_direction() {
    let mut site = Site::new();
    site.comparisons.wan = Comparison::default();
    assert_eq!(site.advice(&[UPLOAD]), "");
    assert_eq!(
        site.judge(&[], gain::judge).headline,
        "Yes: uploads are 2.0 times as fast"
    );
    site.comparisons.lan.control = 29;
    assert_eq!(site.advice(&[UPLOAD]), "small_control_group");
    assert!(site.judge(&[], gain::judge).headline.starts_with("So far"));
    site.comparisons.lan = Comparison::default();
    assert_eq!(site.judge(&[], gain::judge).headline, "Too early to tell");
    site.settings = Settings::default();
    assert_eq!(site.advice(&[UPLOAD]), "no_control_group");
}

#[test]
fn harm_in_either_direction_outweighs_a_gain_in_the_other() {
    for (source, id) in [(Lan, "slower_uploads"), (Wan, "slower_downloads")] {
        let with = |comparison| {
            let mut site = Site::new();
            site.comparisons[source] = comparison;
            (
                site.judge(&[], gain::judge).level,
                site.advice(&[]).contains(id),
            )
        };
        assert_eq!(with(comparison(0.8, 30)), (Level::Bad, true));
        assert_eq!(with(comparison(0.9, 30)), (Level::Good, false));
        assert_eq!(with(comparison(0.4, 29)), (Level::Good, false));
    }
}

#[test]
fn each_trouble_takes_the_gateways_health() {
    let well = Vitals {
        phase: Some(Phase::Capturing),
        flows: 1,
        ..Vitals::default()
    };
    let level = |vitals, counts: &[(Count, f64)]| {
        health::judge(
            &vitals,
            &[(Frames, 1e4)].iter().chain(counts).copied().collect(),
        )
        .level
    };
    let unanswered = (Bypassed(Bypass::NoHandshake), 50.0);
    assert_eq!(
        level(well, &[(DroppedFrames, 9.0), unanswered, (Spliced, 9.0)]),
        Level::Good
    );
    for count in [
        (DroppedFrames, 11.0),
        unanswered,
        (Lapses, 1.0),
        (Faults, 1.0),
        (StateShortages, 1.0),
        (Bypassed(Bypass::MaxFlows), 1.0),
    ] {
        assert_eq!(level(well, &[count]), Level::Warning, "{count:?}");
    }
    for (vitals, expected) in [
        (
            Vitals {
                memory: 0.95,
                ..well
            },
            Level::Warning,
        ),
        (
            Vitals {
                lacks_state: true,
                ..well
            },
            Level::Warning,
        ),
        (
            Vitals {
                has_rejected_reload: true,
                ..well
            },
            Level::Warning,
        ),
        (
            Vitals {
                phase: Some(Phase::Down),
                ..well
            },
            Level::Bad,
        ),
        (
            Vitals {
                phase: None,
                ..well
            },
            Level::Bad,
        ),
    ] {
        assert_eq!(level(vitals, &[]), expected, "{vitals:?}");
    }
    let idle = health::judge(&Vitals { flows: 0, ..well }, &Counts::default());
    assert_eq!(idle.level, Level::Neutral);
}

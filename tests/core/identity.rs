//! What it takes, after a crash or a freeze, for held bytes to go to the hosts on their ports.

use crate::support::gateway::Gateway;
use crate::support::storage::Storage;
use longhaul::relay::{End, Settings};
use longhaul::wire::{Framing, Side};

const KEEPALIVE: &str = ". -1 ack 0";
/// Twice the round trip of 101 ms.
const FAST_REPAIR: u64 = 202;

#[test]
fn an_echo_from_before_the_gap_is_proof_at_once() {
    after_each_gap(true, |g, source| {
        assert_eq!(texts(g, source.other(), 0), [KEEPALIVE]);
        g.takes(source.other(), ". 0 ack 1000 ts 2500 1100");
        assert_eq!(texts(g, source, 0), [". -1 ack 1000"]);
        g.takes(source, ". 2000 ack 0 ts 1600 2500");
        assert_eq!(data(g, source.other(), 0), [". 1000:2000 ack 0"]);
    });
}

#[test]
fn the_same_hole_with_an_echo_from_within_the_gap_gets_nothing() {
    after_each_gap(true, |g, source| {
        for clock in (1600..9000).step_by(1000) {
            g.sees(source, &format!(". 2000 ack 0 ts {clock} 2500"));
            g.sees(source.other(), ". 0 ack 1000 ts 2500 1550");
            assert_eq!(data(g, source.other(), 1000), [""; 0]);
        }
        assert_eq!(g.relay.flows(), 0);
    });
}

/// A retransmission that crossed our last ACK has moved the echo.
#[test]
fn an_echo_from_the_first_round_trip_of_the_gap_needs_a_hole_that_lasts() {
    after_each_gap(true, |g, source| {
        let is_paid = |second: &u32| {
            g.sees(
                source,
                &format!(". 2000 ack 0 ts {} 2500", 1630 + 1000 * second),
            );
            g.sees(source.other(), ". 0 ack 1000 ts 2500 1150");
            !data(g, source.other(), 1000).is_empty()
        };
        assert_eq!((0..9).find(is_paid), Some(5));
    });
}

#[test]
fn without_timestamps_a_hole_must_outlast_its_repair() {
    after_each_gap(false, |g, source| {
        assert_eq!(texts(g, source, 0), [KEEPALIVE]);
        g.takes(source, ". 2000 ack 0")
            .passes(source.other(), ". 0 ack 1000");
        assert_eq!(
            texts(g, source.other(), FAST_REPAIR + 1000)[0],
            ". 999 ack 0"
        );
        // A source that sends the missing bytes itself needs none of ours.
        g.passes(source, ". 1000:1500 ack 0")
            .passes(source.other(), ". 0 ack 1000");
        g.sees(source, ". 2000 ack 0");
        assert_eq!(data(g, source.other(), FAST_REPAIR), [""; 0]);
        g.sees(source.other(), ". 0 ack 1000");
        assert_eq!(data(g, source.other(), 0), [". 1000:2000 ack 0"]);
    });
}

#[test]
fn a_source_that_sends_the_missing_bytes_long_after_the_gap_began_is_owed_nothing() {
    after_each_gap(false, |g, source| {
        g.listen(source, 5000);
        g.passes(source, ". 0:1000 ack 0").has_ended(End::Rerouted);
    });
}

/// Our ACK of the second segment was lost, and the destination's go around us.
#[test]
fn a_source_that_has_missed_our_last_ack_is_owed_the_bytes_before_it() {
    after_each_gap(false, |g, source| {
        let mut paid = Vec::new();
        for _ in 0..10 {
            g.sees(source, ". 1000:2000 ack 0");
            paid.extend(data(g, source.other(), 1000));
        }
        paid.dedup();
        assert_eq!(paid, [". 0:1000 ack 0"]);
    });
}

#[test]
fn a_source_that_has_not_sent_the_bytes_is_another_connections() {
    for has_timestamps in [false, true] {
        after_each_gap(has_timestamps, |g, source| {
            for _ in 0..60 {
                g.sees(source, ". 1000 ack 0 ts 1600 2500");
                g.sees(source.other(), ". 0 ack 1000 ts 2500 1600");
                assert_eq!(data(g, source.other(), 1000), [""; 0]);
            }
            assert_eq!(g.relay.flows(), 0);
        });
    }
}

#[test]
fn one_contradiction_ends_the_claim() {
    for stray in [
        ". 9000000 ack -9000000 ts 2500 1600",
        ". 0 ack -9000000 ts 2500 1600",
        ". 0 ack 1000 ts 2000000000 1100",
        "S. 77 ack 0 ts 2500 1100",
    ] {
        after_each_gap(true, |g, source| {
            g.passes(source, ". 2000 ack 0 ts 1600 2500").poll();
            g.passes(source.other(), stray).has_ended(End::Reused);
            g.passes(source.other(), ". 0 ack 1000 ts 2500 1100")
                .wait(60_000);
        });
    }
}

#[test]
fn nothing_goes_to_ports_on_which_a_handshake_is_under_way() {
    after_each_gap(false, |g, source| {
        g.passes(source, "S 70000").wait(9000);
        g.passes(source.other(), "S. 80000 ack 70001")
            .has_ended(End::Reused);
        g.takes(source, ". 70001 ack 80001");
    });
}

#[test]
fn a_sender_that_has_forgotten_the_connection_does_not_keep_its_bytes_from_arriving() {
    after_each_gap(false, |g, source| {
        g.poll();
        g.takes(source, "R 0").listen(source, FAST_REPAIR);
        g.takes(source.other(), ". 0 ack 1000");
        assert_eq!(data(g, source.other(), 0), [". 1000:2000 ack 0"]);
        g.takes(source.other(), ". 0 ack 2000");
        assert_eq!(texts(g, source.other(), 0), ["R. 2000 ack 0"]);
    });
}

#[test]
fn the_answer_of_a_host_in_time_wait_goes_no_further() {
    after_each_gap(true, |g, source| {
        g.poll();
        g.takes(source.other(), ". 1 ack 2001 ts 2500 1600")
            .wait(60_000);
        assert_eq!(g.relay.flows(), 0);
    });
}

#[test]
fn a_fin_whose_ack_is_held_is_not_owed() {
    let (mut g, storage) = crate::state::keeping_state(None);
    g.takes(Side::Wan, ". 0 ack 0")
        .takes(Side::Lan, "F. 0 ack 0")
        .listen(Side::Lan, 100);
    g.restart(&storage, Settings::default());
    assert_eq!((g.relay.flows(), g.relay.stats().dormant), (0, 1));
}

#[test]
fn a_source_that_has_only_just_passed_the_owed_bytes_proves_nothing() {
    after_each_gap(false, |g, source| {
        g.sees(source, ". 1500 ack 0");
        assert_eq!(data(g, source.other(), 3000), [""; 0]);
        g.sees(source, ". 2000 ack 0");
        assert_eq!(data(g, source.other(), FAST_REPAIR - 1), [""; 0]);
        assert!(!data(g, source.other(), 3000).is_empty());
    });
}

#[test]
fn owed_bytes_outlast_an_outage_that_began_in_the_gap() {
    for has_answered in [false, true] {
        after_each_gap(false, |g, source| {
            // With the other direction so far on, the proof takes seconds.
            g.sees(source, ". 2000 ack 900000");
            if has_answered {
                g.sees(source.other(), ". 900000 ack 1000");
            }
            for _ in 0..60 {
                g.listen(source, 10_000);
                if !has_answered {
                    g.sees(source, ". 2000 ack 900000");
                }
            }
            let is_paid = |_| {
                g.sees(source.other(), ". 900000 ack 1000");
                g.sees(source, ". 2000 ack 900000");
                data(g, source.other(), 1000)
                    .iter()
                    .any(|it| it.starts_with(". 1000:"))
            };
            assert!((0..9).any(is_paid));
        });
    }
}

#[test]
fn an_abort_that_no_bytes_stand_before_passes() {
    after_each_gap(false, |g, source| {
        g.passes(source.other(), "R. 0 ack 1000")
            .has_ended(End::Reset);
    });
}

#[test]
fn a_proof_does_not_carry_over_to_a_source_that_is_first_heard_after_it() {
    after_each_gap(true, |g, source| {
        g.poll();
        g.takes(source.other(), ". 0 ack 1000 ts 2500 1100").poll();
        g.sees(source.other(), ". 0 ack 1000 ts 2600 1650");
        g.sees(source, ". 1000:2000 ack 0 ts 1700 2600");
        assert_eq!(data(g, source.other(), 3000), [""; 0]);
    });
}

/// The gateway has not been told of this gap.
#[test]
fn an_echo_of_a_timestamp_that_we_never_sent_stops_the_bytes() {
    for source in Side::BOTH {
        let (mut g, _storage) = in_debt(true, source);
        g.sees(source.other(), ". 0 ack 1000 ts 2500 1600");
        assert_eq!(data(&mut g, source.other(), 3000), [""; 0]);
    }
}

#[test]
fn a_flow_that_owes_bytes_lets_another_connections_segments_pass() {
    for source in Side::BOTH {
        let (mut g, _storage) = in_debt(false, source);
        g.passes(source, ". 9000000:9001000 ack 0")
            .passes(source, ". 2000:3000 ack -9000000");
    }
}

/// Runs `check` for each source, after a crash and after a freeze of half a second.
fn after_each_gap(has_timestamps: bool, check: impl Fn(&mut Gateway, Side)) {
    for (source, is_crash) in Side::BOTH
        .into_iter()
        .flat_map(|it| [(it, true), (it, false)])
    {
        println!("from {source:?}, crash: {is_crash}");
        let (mut g, storage) = in_debt(has_timestamps, source);
        g.now += smoltcp::time::Duration::from_millis(500);
        match is_crash {
            true => assert_eq!(g.restart(&storage, Settings::default()), []),
            false => drop(g.thaw()),
        }
        check(&mut g, source);
    }
}

/// It has acknowledged 2,000 bytes from `source`, whose clock stood at 1100, and the other's at 2000.
fn in_debt(has_timestamps: bool, source: Side) -> (Gateway, Storage) {
    let (mut g, storage) = (Gateway::new(Framing::Ip), Storage::default());
    g.restart(&storage, Settings::default());
    let clocks = |text: &str, option: &str| match has_timestamps {
        true => format!("{text} ts {option}"),
        false => text.to_owned(),
    };
    let [there, back] = if source == Side::Lan {
        [100, 1]
    } else {
        [1, 100]
    };
    g.offers.lan.mss = Some(if has_timestamps { 1012 } else { 1000 });
    g.offers.wan.mss = g.offers.lan.mss;
    g.passes(source, &clocks("S -1", "1000 0")).wait(there);
    g.passes(source.other(), &clocks("S. -1 ack 0", "2000 1000"))
        .wait(back);
    g.takes(source, &clocks(". 0:1000 ack 0", "1100 2000"))
        .poll();
    g.takes(source.other(), &clocks(". 0 ack 0", "2000 1100"));
    g.takes(source, &clocks(". 1000:2000 ack 0", "1100 2000"))
        .listen(source, 30);
    (g, storage)
}

fn texts(g: &mut Gateway, to: Side, millis: u64) -> Vec<String> {
    g.listen(to, millis)
        .into_iter()
        .map(|(_, text)| text)
        .collect()
}

fn data(g: &mut Gateway, to: Side, millis: u64) -> Vec<String> {
    let mut sent = texts(g, to, millis);
    sent.retain(|text| text.contains(':'));
    sent
}

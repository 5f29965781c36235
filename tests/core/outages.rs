//! A host that falls silent while bytes are owed to it, on either side.

use crate::support::gateway::Gateway;
use longhaul::relay::End;
use longhaul::wire::{Framing, Side};

const FIRST: &str = ". 0:1000 ack 0";
const PROBE: &str = ". -1 ack 0";

/// The `silent` host has room for 2000 bytes, and is owed 4000.
fn owing(silent: Side) -> Gateway {
    let mut g = Gateway::spliced();
    owe(&mut g, silent);
    g
}

fn owe(g: &mut Gateway, silent: Side) {
    g.takes(silent, ". 0 ack 0 win 2000");
    for start in [0, 1000, 2000, 3000] {
        g.takes(silent.other(), &format!(". {start}:{} ack 0", start + 1000));
    }
    g.poll();
}

fn data_end(text: &str) -> Option<u32> {
    text.split([':', ' ']).nth(2)?.parse().ok()
}

fn furthest(heard: &[(i64, String)]) -> u32 {
    let ends = heard.iter().filter_map(|(_, text)| data_end(text));
    ends.max().unwrap_or(0)
}

/// Lets time pass until data past the silent host's window has just been sent.
fn overstep(g: &mut Gateway, silent: Side) {
    let has_come = |_| furthest(&g.listen(silent, 100)) > 2000;
    assert!((0..600).any(has_come));
}

#[test]
fn retransmissions_stay_within_the_window_without_a_sign_of_another_way() {
    for silent in Side::BOTH {
        assert_eq!(furthest(&owing(silent).listen(silent, 12_000)), 2000);
    }
}

#[test]
fn they_go_past_it_once_the_source_shows_that_it_hears_the_silent_host() {
    for silent in Side::BOTH {
        let mut g = owing(silent);
        g.listen(silent, 3000);
        g.takes(silent.other(), ". 4000 ack 500");
        assert_eq!(furthest(&g.listen(silent, 1000)), 4000);
    }
}

#[test]
fn silence_behind_a_closed_window_counts_from_the_first_probe_without_an_answer() {
    const CLOSED: &str = ". 0 ack 2000 win 0";
    for silent in Side::BOTH {
        let mut g = owing(silent);
        let await_probe = |g: &mut Gateway| {
            assert!((0..700).any(|_| !g.listen(silent, 100).is_empty()));
        };
        for _ in 0..10 {
            await_probe(g.takes(silent, CLOSED));
        }
        assert_eq!(g.takes(silent, CLOSED).listen(silent, 59_000), []);
        await_probe(&mut g);
        assert_eq!(furthest(&g.listen(silent, 12_000)), 0);
        assert_eq!(furthest(&g.listen(silent, 10_000)), 4000);
    }
}

#[test]
fn one_segment_past_a_closed_window_is_a_probe_and_only_the_next_is_a_sign() {
    for silent in Side::BOTH {
        let (mut g, source) = (owing(silent), silent.other());
        let segment = |start: u32| format!(". {start}:{} ack 0", start + 1000);
        let mut acks = Vec::new();
        for start in (4000..400_000).step_by(1000) {
            g.sees(source, &segment(start));
            acks.extend(g.listen(source, 0));
        }
        let (_, last) = acks.last().unwrap();
        let edge: u32 = last.split(' ').nth(3).unwrap().parse().unwrap();
        assert!(edge < 390_000, "{last}");
        g.listen(silent, 3000);
        g.takes(source, &segment(edge));
        assert_eq!(furthest(&g.listen(silent, 4000)), 2000);
        g.passes(source, &segment(edge + 1000));
        assert!(furthest(&g.listen(silent, 1000)) > 2000);
    }
}

#[test]
fn a_firewalls_reset_for_data_past_the_window_ends_nothing() {
    for silent in Side::BOTH {
        let mut g = owing(silent);
        overstep(&mut g, silent);
        g.takes(silent, "R 0").takes(silent, "R 0");
        assert_eq!(furthest(&g.listen(silent, 200_000)), 2000);
        g.takes(silent, ". 0 ack 2000 win 2000");
        assert!(furthest(&g.listen(silent, 50)) > 2000);
        assert_eq!(g.relay.list(g.now, <_>::default(), 1).0[0].state, "spliced");
    }
}

#[test]
fn a_reset_that_comes_again_within_the_window_is_the_hosts_own() {
    for silent in Side::BOTH {
        let mut g = owing(silent);
        overstep(&mut g, silent);
        g.takes(silent, "R 0").listen(silent, 61_000);
        g.takes(silent, "R 0").has_ended(End::Reset);
    }
}

#[test]
fn probes_find_the_end_of_an_outage_between_two_timeouts() {
    for silent in Side::BOTH {
        let mut g = owing(silent);
        g.listen(silent, 7000);
        let heard = g.listen(silent, 2000);
        assert!(heard.iter().any(|(_, text)| text == PROBE), "{heard:?}");
        let answered_at = g.takes(silent, ". 0 ack 0 win 2000").now.total_millis();
        let heard = g.listen(silent, 1000);
        // The repair goes at once, and again without the outage's backoff if it is lost.
        let repairs = heard.iter().filter(|(_, text)| text.starts_with(". 0:"));
        let waits = Vec::from_iter(repairs.map(|(at, _)| at - answered_at));
        assert!(matches!(waits[..], [0, ..=300, ..]), "{heard:?}");
    }
}

#[test]
fn a_segment_of_any_connection_from_that_address_ends_the_wait() {
    for silent in Side::BOTH {
        let mut g = owing(silent);
        g.listen(silent, 8000);
        g.connection = 1;
        g.passes(silent.other(), FIRST);
        assert_eq!(furthest(&g.listen(silent, 0)), 0);
        g.passes(silent, ". 0 ack 1000");
        assert!(furthest(&g.listen(silent, 0)) > 0);
        // A flow whose own packets are dropped is not driven on by every segment of the others.
        g.passes(silent, ". 0 ack 1000");
        assert_eq!(furthest(&g.listen(silent, 0)), 0);
    }
}

#[test]
fn the_backoff_does_not_outlive_the_outage() {
    for silent in Side::BOTH {
        let mut g = Gateway::spliced();
        g.takes(silent.other(), ". 0:1 ack 0")
            .listen(silent, 10_000);
        g.takes(silent, ". 0 ack 1").listen(silent, 500);
        let heard = g.takes(silent.other(), ". 1:2 ack 0").listen(silent, 400);
        assert_eq!(heard.len(), 2, "{heard:?}");
    }
}

#[test]
fn a_host_that_misses_our_acks_beside_a_hole_has_the_other_asked_for_a_frame() {
    for deaf in Side::BOTH {
        let mut g = Gateway::spliced();
        for data in [FIRST, ". 1000:2000 ack 0", ". 3000:4000 ack 0"] {
            g.takes(deaf, data);
        }
        g.poll();
        g.takes(deaf.other(), ". 0 ack 2000").poll();
        g.takes(deaf, FIRST);
        let heard = g.listen(deaf.other(), 1);
        assert!(
            heard.iter().any(|(_, text)| text == ". 1999 ack 0"),
            "{heard:?}"
        );
    }
}

#[test]
fn a_host_that_probes_is_not_sent_data_past_its_window() {
    for deaf in Side::BOTH {
        let mut g = owing(deaf);
        for _ in 0..30 {
            assert!(furthest(&g.listen(deaf, 2000)) <= 2000);
            g.takes(deaf, ". -1 ack 0 win 2000");
        }
    }
}

#[test]
fn after_data_past_its_window_a_host_is_acknowledged_once_it_has_caught_up() {
    for silent in Side::BOTH {
        let mut g = Gateway::new(Framing::Ip);
        g.passes(Side::Lan, "S -1 win 2000").wait(100);
        g.passes(Side::Wan, "S. -1 ack 0 win 2000").wait(1);
        g.takes(Side::Lan, ". 0 ack 0 win 2000").poll();
        owe(&mut g, silent);
        overstep(&mut g, silent);
        g.listen(silent, 1000);
        let acks = |g: &mut Gateway| {
            let heard = g.listen(silent, 100);
            heard.iter().any(|(_, text)| text.contains("ack 500"))
        };
        assert!(!acks(g.takes(silent, ". 0:500 ack 1000 win 2000")));
        assert!(acks(g.takes(silent, ". 500 ack 3000 win 2000")));
    }
}

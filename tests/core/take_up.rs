//! Which connections are spliced in mid-stream, and which are left alone.

use std::collections::VecDeque;
use std::sync::Arc;

use smoltcp::time::Duration;

use crate::state::keeping_state;
use crate::support::ended;
use crate::support::gateway::Gateway;
use crate::support::storage::Storage;
use longhaul::relay::{End, Policy, Settings};
use longhaul::wire::{Framing, Side};

#[test]
fn data_that_is_in_flight_is_acknowledged_when_its_destination_has_it() {
    let mut gateway = restarted();
    gateway.passes(Side::Lan, ". 500000:501000 ack 0");
    gateway.passes(Side::Wan, ". 0 ack 499000");
    assert_eq!(gateway.relay.flows(), 1);
    gateway
        .takes(Side::Lan, ". 501000:502000 ack 0")
        .expect(&[". 0 ack 499000 sack 501000:502000"], &[]);
    gateway
        .takes(Side::Wan, ". 0 ack 501000")
        .expect(&[". 0 ack 502000"], &[". 501000:502000 ack 0"]);
}

#[test]
fn a_connection_whose_handshake_nobody_saw_is_left_alone() {
    let mut gateway = restarted();
    gateway.connection = 1;
    assert!(!is_taken_up(&mut gateway, 0, 0));
}

#[test]
fn numbers_that_a_new_connection_could_have_are_left_alone() {
    const AFTER_TIME_WAIT: u64 = 65_537;
    const BY_THE_CLOCK: u64 = 15_625 * 2500;
    // What each direction had carried, and how much further on it is found.
    for (carried, lan, wan, is_same) in [
        (0, 900_000_000, 0, true),
        (0, 100, 900_000_000, true),
        (0, AFTER_TIME_WAIT, AFTER_TIME_WAIT, false),
        (0, AFTER_TIME_WAIT, BY_THE_CLOCK, false),
        (0, 100, 1_100_000_000, false),
        (5_000_000, 2_000_000, 3_000_000, true),
        (50_000, AFTER_TIME_WAIT, BY_THE_CLOCK, false),
        (5_000_000, 700_000_000, 3_000_000, false),
    ] {
        let (mut gateway, storage) = bypassed();
        gateway.now += Duration::from_secs(2);
        for position in (0..=carried).step_by(50_000) {
            assert!(!is_taken_up(&mut gateway, position, position));
        }
        gateway.now += Duration::from_secs(1);
        gateway.restart(&storage, Settings::default());
        let found = is_taken_up(&mut gateway, carried + lan, carried + wan);
        assert_eq!(found, is_same, "{carried} {lan} {wan}");
    }
}

#[test]
fn terms_are_forgotten_at_a_new_syn_a_reset_both_fins_or_numbers_that_do_not_fit() {
    let strays = [(Side::Lan, ". 80000000 ack 80000000")];
    let fins = [(Side::Lan, "F. 0 ack 0"), (Side::Wan, "F. 0 ack 1")];
    for segments in [
        &[(Side::Lan, "S 77")][..],
        &[(Side::Wan, "R 0")],
        &fins,
        &strays,
    ] {
        let mut gateway = restarted();
        assert_eq!(gateway.relay.stats().dormant, 1);
        for &(from, text) in segments {
            gateway.passes(from, text);
        }
        assert_eq!(gateway.relay.stats().dormant, 0, "{segments:?}");
        assert!(!is_taken_up(&mut gateway, 0, 0));
    }
}

#[test]
fn a_reload_that_ends_a_bypass_takes_its_connections_up() {
    let (mut gateway, _storage) = bypassed();
    assert!(!is_taken_up(&mut gateway, 0, 0));
    gateway
        .relay
        .reload(Arc::new(Policy::new(Settings::default())));
    gateway.wait(1000);
    assert!(is_taken_up(&mut gateway, 300_000, 0));
}

#[test]
fn handshakes_that_are_followed_only_for_their_terms_leave_the_others_room() {
    let (mut gateway, _storage) = bypassed();
    gateway.connection = 1;
    gateway.passes(Side::Lan, "S -1").connection = 2;
    let mut settings = Settings::default();
    settings.limits.max_handshakes = 1;
    gateway.relay.reload(Arc::new(Policy::new(settings)));
    gateway.open();
}

#[test]
fn an_evicted_flow_returns_when_there_is_room() {
    let (mut gateway, _storage) = keeping_state(None);
    let mut settings = Settings::default();
    settings.limits.max_flows = 1;
    gateway.relay.reload(Arc::new(Policy::new(settings)));
    gateway.wait(31_000).connection = 1;
    gateway.open();
    gateway.connection = 0;
    assert!(!is_taken_up(&mut gateway, 0, 0));
    gateway.wait(31_000);
    assert!(is_taken_up(&mut gateway, 0, 0));
    assert_eq!(ended(&gateway.relay, End::Evicted), 2);
}

#[test]
fn a_route_that_keeps_flapping_is_taken_up_ever_more_rarely() {
    let (mut gateway, _storage) = keeping_state(None);
    let mut waits = Vec::new();
    for _ in 0..4 {
        gateway.thaw();
        gateway.poll();
        let seconds =
            (0..).find(|_| is_taken_up(&mut gateway, 0, 0) || gateway.wait(1000).poll().len() > 1);
        waits.extend(seconds);
    }
    assert_eq!(waits, [0, 1, 3, 7]);
}

#[test]
fn a_flow_that_has_missed_a_fin_does_not_stay_for_ever() {
    let mut gateway = restarted();
    assert!(is_taken_up(&mut gateway, 0, 1));
    closes_unseen(&mut gateway, 1);
}

#[test]
fn a_keepalives_garbage_byte_does_not_hide_a_fin_that_was_missed() {
    let mut gateway = restarted();
    gateway.passes(Side::Lan, ". 0 ack 1");
    gateway.passes(Side::Wan, ". 0:1 ack 0");
    closes_unseen(&mut gateway, 1);
}

#[test]
fn a_fin_that_was_last_seen_above_a_hole_is_not_forgotten() {
    let (mut gateway, _storage) = keeping_state(None);
    gateway.takes(Side::Wan, "F. 100:200 ack 0").poll();
    gateway.thaw().poll();
    assert!(is_taken_up(&mut gateway, 0, 201));
    closes_unseen(&mut gateway, 201);
}

/// Its ACKs come too early to be trusted, so RACK is blind, and only the timer can find the loss.
#[test]
fn a_loss_is_repaired_though_the_rtt_has_fallen_during_the_gap() {
    const RTT_NOW: i64 = 60;
    let (mut gateway, storage) = (Gateway::new(Framing::Ip), Storage::default());
    (gateway.offers.lan.scale, gateway.offers.wan.scale) = (Some(7), Some(7));
    gateway.restart(&storage, Settings::default());
    gateway.open();
    gateway.restart(&storage, Settings::default());
    gateway.passes(Side::Lan, ". 900000 ack 0");
    gateway.passes(Side::Wan, ". 0 ack 0");
    for start in (0..800_000).step_by(1000) {
        gateway.takes(Side::Lan, &format!(". {start}:{} ack 0", start + 1000));
    }
    let (began, mut copies, mut sacks) = (gateway.now, 0, VecDeque::new());
    while copies < 2 {
        assert!(gateway.now < began + Duration::from_secs(1));
        for (at, sent) in gateway.listen(Side::Wan, 1) {
            match sent.split(' ').find_map(|word| word.split_once(':')) {
                Some(("0", _)) => copies += 1,
                Some((_, end)) => sacks.push_back((at + RTT_NOW, format!("1000:{end}"))),
                None => {}
            }
        }
        let now = gateway.now.total_millis();
        while let Some((_, block)) = sacks.pop_front_if(|(at, _)| *at <= now) {
            gateway.takes(Side::Wan, &format!(". 0 ack 0 sack {block}"));
        }
    }
}

#[test]
fn without_state_nothing_is_taken_up() {
    let mut gateway = Gateway::spliced();
    gateway.thaw();
    gateway.poll();
    assert!(!is_taken_up(&mut gateway, 0, 0));
}

fn restarted() -> Gateway {
    let (mut gateway, storage) = keeping_state(None);
    gateway.restart(&storage, Settings::default());
    gateway
}

/// Its one connection has been opened under a rule that bypasses it.
fn bypassed() -> (Gateway, Storage) {
    let (mut gateway, storage) = (Gateway::new(Framing::Ip), Storage::default());
    let mut settings = Settings::default();
    settings.default.algorithm = None;
    gateway.restart(&storage, settings);
    gateway.passes(Side::Lan, "S -1").wait(100);
    gateway.passes(Side::Wan, "S. -1 ack 0");
    (gateway, storage)
}

/// The WAN host's FIN lies just before `end`. The LAN host closes too, and the flow must then leave.
fn closes_unseen(gateway: &mut Gateway, end: u64) {
    gateway.takes(Side::Lan, &format!("F. 0 ack {end}")).poll();
    gateway.takes(Side::Wan, &format!(". {end} ack 1")).poll();
    gateway.wait(2001).has_ended(End::Evicted);
}

/// Shows an ACK from each host, which have sent so much.
fn is_taken_up(gateway: &mut Gateway, lan: u64, wan: u64) -> bool {
    let before = gateway.relay.stats().taken_up;
    for (from, own, other) in [(Side::Lan, lan, wan), (Side::Wan, wan, lan)] {
        gateway.sees(from, &format!(". {own} ack {other}"));
    }
    gateway.relay.stats().taken_up > before
}

//! What a relay keeps for the next, and what the next makes of state that it cannot trust.

use smoltcp::time::Duration;

use crate::common::frames::Packet;
use crate::support::gateway::Gateway;
use crate::support::storage::Storage;
use crate::support::stream;
use longhaul::relay::{End, PAGE, Settings, Unusable};
use longhaul::wire::{Framing, Side};

#[test]
fn a_host_that_closes_last_is_kept_from_forgetting_the_connection_while_bytes_are_owed() {
    let (mut gateway, storage) = in_debt();
    gateway.takes(Side::Wan, "F. 0 ack 0").poll();
    gateway.takes(Side::Lan, "F. 2000 ack 1").poll();
    let mut heard = gateway.listen(Side::Lan, 5000);
    gateway.restart(&storage, Settings::default());
    gateway
        .passes(Side::Lan, "F. 2000 ack 1")
        .listen(Side::Lan, 500);
    gateway.takes(Side::Wan, ". 1 ack 0");
    gateway.takes(Side::Lan, "F. 2000 ack 1");
    heard.extend(gateway.listen(Side::Lan, 5000));
    assert!(
        heard.iter().all(|(_, it)| it.contains("ack 2000")),
        "{heard:?}"
    );
    gateway
        .takes(Side::Wan, ". 1 ack 2001")
        .expect(&[". 1 ack 2001"], &[]);
    gateway.has_ended(End::Closed);
}

#[test]
fn a_fin_that_may_have_passed_during_one_crash_still_counts_after_the_next() {
    for (crashes, position) in [(1, 1), (1, 500), (2, 1), (3, 500)] {
        let mut gateway = after_crashes(position, crashes);
        assert!(!acknowledges_fin(&mut gateway, position), "{crashes}");
    }
}

#[test]
fn a_held_fin_is_acknowledged_once_the_other_host_shows_that_it_has_not_closed() {
    let mut gateway = after_crashes(500, 1);
    assert!(!acknowledges_fin(&mut gateway, 500));
    gateway.takes(Side::Wan, ". 500:600 ack 0");
    assert!(acknowledges_fin(&mut gateway, 600));
}

#[test]
fn a_host_that_stood_still_during_a_crash_is_not_taken_to_have_closed() {
    assert!((1..=3).all(|crashes| acknowledges_fin(&mut after_crashes(0, crashes), 0)));
}

#[test]
fn a_flow_that_is_now_bypassed_is_paid_first() {
    let (mut gateway, storage) = in_debt();
    let mut settings = Settings::default();
    settings.default.algorithm = None;
    gateway.restart(&storage, settings);
    assert!(gateway.relay.holds_bypassed_flows());
    assert_eq!(answer(&mut gateway), Outcome::Delivered);
    gateway.takes(Side::Wan, ". 0 ack 2000").poll();
    gateway.has_ended(End::Policy);
}

#[test]
fn no_damage_to_the_state_makes_it_deliver_a_wrong_byte() {
    let whole = in_debt().1.bytes();
    let used = |at: &usize| whole[at / 16 * 16..][..16] != [0; 16];
    let mut seen = Vec::new();
    for at in (0..whole.len()).filter(used) {
        let (mut gateway, storage) = in_debt();
        storage.content().files[0][at] ^= 1 << (at % 8);
        let unusable = gateway.restart(&storage, Settings::default());
        let outcome = answer(&mut gateway);
        assert!(
            outcome == Outcome::Delivered || !unusable.is_empty(),
            "byte {at}"
        );
        seen.push(outcome);
    }
    assert!(seen.contains(&Outcome::Reset) && seen.contains(&Outcome::Nothing));
}

#[test]
fn state_that_is_cut_short_stale_foreign_or_of_another_version_is_named_and_not_delivered() {
    type Spoil = fn(&mut Gateway, &Storage);
    let cases: [(Spoil, _, _); 4] = [
        (
            |_, it| it.content().files[0].truncate(2 * PAGE + 9),
            Unusable::Partly(15),
            Outcome::Reset,
        ),
        (
            |it, _| it.now += Duration::from_secs(16 * 60),
            Unusable::Stale,
            Outcome::Reset,
        ),
        (
            |_, it| it.content().origin = "another boot",
            Unusable::Foreign,
            Outcome::Nothing,
        ),
        (
            |_, it| it.content().files[0][8] = 2,
            Unusable::Version(2),
            Outcome::Nothing,
        ),
    ];
    for (spoil, cause, outcome) in cases {
        let (mut gateway, storage) = in_debt();
        spoil(&mut gateway, &storage);
        assert_eq!(gateway.restart(&storage, Settings::default()), [cause]);
        assert_eq!(answer(&mut gateway), outcome, "{cause}");
    }
}

#[test]
fn a_journal_of_the_first_version_can_still_be_read() {
    let (mut gateway, storage) = in_debt();
    storage.content().files[0] = include_bytes!("journal-1.bin").into();
    assert_eq!(gateway.restart(&storage, Settings::default()), []);
    assert_eq!(answer(&mut gateway), Outcome::Delivered);
}

#[test]
fn a_second_crash_loses_nothing_though_the_directory_has_no_room_for_a_copy() {
    for pages in 0..5 {
        let (mut gateway, storage) = in_debt();
        storage.content().room = Some(pages * PAGE);
        for _ in 0..3 {
            assert_eq!(gateway.restart(&storage, Settings::default()), []);
            gateway.poll();
        }
        gateway.restart(&storage, Settings::default());
        assert_eq!(answer(&mut gateway), Outcome::Delivered, "{pages}");
        gateway.takes(Side::Wan, ". 0 ack 2000").poll();
        let files = &storage.content().files;
        assert!(files[..files.len() - 1].iter().all(Vec::is_empty));
    }
}

#[test]
fn without_room_only_delivered_bytes_are_acknowledged() {
    let (mut gateway, _storage) = keeping_state(Some(2 * PAGE));
    gateway.takes(Side::Lan, "P. 0:1000 ack 0");
    let to_wan = gateway.listen(Side::Lan, 99);
    assert!(
        to_wan.iter().all(|(_, it)| it.contains("ack 0")),
        "{to_wan:?}"
    );
    gateway.takes(Side::Wan, ". 0 ack 1000");
    assert_eq!(gateway.listen(Side::Lan, 5).len(), 1);
    assert_eq!(gateway.relay.stats().journal_shortages, 1);
}

#[test]
fn bytes_that_a_near_host_acknowledges_at_once_are_never_copied() {
    let storage = Storage::default();
    let mut gateway = Gateway::new(Framing::Ip);
    gateway.restart(&storage, Settings::default());
    gateway.passes(Side::Lan, "S -1").wait(100);
    gateway.passes(Side::Wan, "S. -1 ack 0");
    gateway.takes(Side::Lan, ". 0 ack 0").poll();
    gateway
        .takes(Side::Wan, "P. 0:500 ack 0")
        .expect(&[". 0:500 ack 0"], &[]);
    gateway
        .takes(Side::Lan, ". 0 ack 500")
        .expect(&[], &[". 0 ack 500"]);
    assert!(!holds_traffic(&storage));
}

#[test]
fn delivered_bytes_are_wiped_and_an_ended_flow_leaves_next_to_nothing() {
    let (mut gateway, storage) = in_debt();
    assert!(holds_traffic(&storage));
    assert_eq!(gateway.relay.stats().journal_bytes, 2 * PAGE as u64);
    gateway.takes(Side::Wan, ". 0 ack 2000").poll();
    gateway.takes(Side::Lan, "R. 2000 ack 0").poll();
    for _ in 0..3 {
        gateway.wait(1000).poll();
    }
    assert!(!holds_traffic(&storage));
    assert_eq!(storage.bytes().len(), 2 * PAGE);
    gateway.restart(&storage, Settings::default());
    assert_eq!(
        (gateway.relay.flows(), gateway.relay.stats().dormant),
        (0, 0)
    );
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Delivered,
    Reset,
    Nothing,
}

pub fn keeping_state(room: Option<usize>) -> (Gateway, Storage) {
    let (mut gateway, storage) = (Gateway::new(Framing::Ip), Storage::default());
    storage.content().room = room;
    gateway.restart(&storage, Settings::default());
    gateway.open();
    (gateway, storage)
}

/// It has acknowledged 2,000 bytes from the LAN, and the WAN host has acknowledged none.
fn in_debt() -> (Gateway, Storage) {
    let (mut gateway, storage) = keeping_state(None);
    gateway.takes(Side::Wan, ". 0 ack 0");
    gateway.takes(Side::Lan, ". 0:1000 ack 0").poll();
    gateway.takes(Side::Lan, "P. 1000:2000 ack 0").poll();
    gateway.listen(Side::Lan, 10);
    (gateway, storage)
}

/// The same after `crashes`, in the first of which the WAN host has sent up to `position` unseen.
fn after_crashes(position: u32, crashes: u32) -> Gateway {
    let (mut gateway, storage) = in_debt();
    for _ in 0..crashes {
        gateway.restart(&storage, Settings::default());
        for (from, text) in [
            (Side::Lan, format!(". 2000 ack {position}")),
            (Side::Wan, format!(". {position} ack 0")),
        ] {
            gateway.sees(from, &text);
            gateway.listen(Side::Lan, 500);
        }
    }
    gateway
}

/// The LAN host closes, and the WAN host takes nothing. Says whether the FIN is acknowledged all the same.
fn acknowledges_fin(gateway: &mut Gateway, ack: u32) -> bool {
    gateway.poll();
    gateway.takes(Side::Lan, &format!("F. 2000 ack {ack}"));
    let heard = gateway.listen(Side::Lan, 5000);
    heard.iter().any(|(_, it)| it.contains("ack 2001"))
}

/// Lets both hosts answer, and checks every byte that the relay then sends.
fn answer(gateway: &mut Gateway) -> Outcome {
    let mut sent = gateway.poll();
    for (from, text) in [(Side::Lan, ". 2000 ack 0"), (Side::Wan, ". 0 ack 0")] {
        gateway.sees(from, text);
        sent.extend(gateway.poll());
        gateway.now += Duration::from_millis(210);
    }
    let (mut payload, mut resets) = (Vec::new(), Vec::new());
    for (to, parcel) in sent {
        let packet = Packet::parse(&parcel.bytes).unwrap();
        payload.extend(packet.payload);
        resets.extend(packet.segment.flags.rst.then_some(to));
    }
    match (payload.is_empty(), &resets[..]) {
        (true, []) => Outcome::Nothing,
        (true, [Side::Lan, Side::Wan]) => Outcome::Reset,
        _ => {
            assert!(payload == stream(0..2000) && resets.is_empty());
            Outcome::Delivered
        }
    }
}

fn holds_traffic(storage: &Storage) -> bool {
    let sample = stream(100..132);
    storage.bytes().windows(sample.len()).any(|it| it == sample)
}

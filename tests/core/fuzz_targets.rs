//! The fuzz targets, on random input without a fuzzer's guidance, and what they have found.

use crate::common::frames::Packet;
use crate::common::fuzz;
use fastrand::Rng;
use longhaul::wire::Side::Lan;
use smoltcp::time::Duration;

use crate::support::gateway::Gateway;

#[test]
fn arbitrary_frames_break_no_rule() {
    inputs().for_each(|input| fuzz::frames(&input));
}

#[test]
fn arbitrary_events_break_no_rule() {
    inputs().for_each(|input| fuzz::flow(&input));
}

#[test]
fn arbitrary_captures_give_figures_that_can_be() {
    inputs().for_each(|input| fuzz::capture(&input));
}

#[test]
fn a_bystander_borrows_no_timestamp_that_was_not_agreed() {
    let mut g = Gateway::spliced();
    g.takes(Lan, ". 0:1000 ack 0").poll();
    g.thaw();
    g.passes(Lan, ". 1000 ack 0 ts 1 2");
    let sent = (0..30).flat_map(|_| {
        g.now += Duration::from_millis(100);
        g.poll()
    });
    let mut segments = sent.map(|(_, it)| Packet::parse(&it.bytes).expect("a sound frame").segment);
    let segment = segments
        .find(|it| it.len > 0)
        .expect("the debt is sent again");
    assert_eq!((segment.len, segment.timestamp), (1000, None));
}

fn inputs() -> impl Iterator<Item = Vec<u8>> {
    (0..200).map(|seed| {
        let mut input = vec![0; 1000];
        Rng::with_seed(seed).fill(&mut input);
        input
    })
}

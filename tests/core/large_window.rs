//! Recovery at the size of a long, fat path.

use crate::support::long_flight::LongFlight;

#[test]
fn thousands_of_holes_in_50_000_segments_are_each_repaired_once() {
    let flight = LongFlight {
        window: 50_000,
        length: 150_000,
    };
    let acks = flight.record();
    let before_any_repair = acks.iter().filter(|(_, ack)| ack.ack == acks[0].1.ack);
    assert!(
        before_any_repair.count() >= 47_500,
        "the window was not full"
    );

    let counters = flight.replay(&acks).sender.take_counters();
    assert_eq!(counters.delivered_bytes, 150_000_000);
    assert_eq!(counters.retransmitted_segments, flight.losses());
    assert_eq!(counters.timeouts, 0);
}

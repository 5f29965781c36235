//! What a leg keeps about its data stays small, however finely a peer cuts that data up.

use crate::support::exchange::Exchange;

/// For a window of 64 KiB or less.
const MOST_BYTES: u64 = 96 << 10;

#[track_caller]
fn stays_small(work: impl FnOnce()) {
    let peak = allocation_counter::measure(work).bytes_max;
    assert!(peak <= MOST_BYTES, "{peak} bytes");
}

fn ten_in_flight(sack: bool) -> Exchange {
    let reno = longhaul::congestion::Algorithm::reno().controller();
    let mut t = Exchange::with_controller(reno, |setup| setup.sack = sack);
    t.write(10).sends(0..10).wait(100);
    t
}

#[test]
fn tiny_segments_above_a_hole() {
    let mut t = Exchange::new(|_| ());
    stays_small(|| {
        for at in (1..60_000).step_by(2) {
            t.feed(&format!(". {at}:{} ack 0", at + 1)).poll();
        }
    });
    t.feed(". 0:60000 ack 0");
    assert_eq!(t.leg.receiver.next() - t.leg.receiver.acked(), 60_000);
}

#[test]
fn a_fin_that_found_no_room_is_taken_when_it_comes_again() {
    let mut t = Exchange::new(|_| ());
    for at in (1..400).step_by(2) {
        t.feed(&format!(". {at}:{} ack 0", at + 1)).poll();
    }
    t.feed("F. 1000 ack 0").feed(". 0:1000 ack 0").poll();
    t.feed("F. 1000 ack 0").expect(&[". 0 ack 1001"]);
}

#[test]
fn tiny_writes() {
    let mut t = Exchange::new(|_| ());
    let start = t.leg.sender.next();
    stays_small(|| {
        for end in start..start + 10_000 {
            t.leg.sender.offer(end, false);
            t.poll();
        }
    });
}

#[test]
fn tiny_sack_blocks() {
    let mut t = ten_in_flight(true);
    stays_small(|| {
        for at in (1..10_000).step_by(2) {
            t.feed(&format!(". 0 ack 0 sack {at}:{}", at + 1)).poll();
        }
    });
    t.ack(10, &[]).wait(10_000);
}

#[test]
fn tiny_partial_acks() {
    let mut t = ten_in_flight(false);
    t.ack(1, &[]).ack(1, &[]).ack(1, &[]).ack(1, &[]).sends([1]);
    stays_small(|| {
        for at in 1001..10_000 {
            t.feed(&format!(". 0 ack {at}")).poll();
        }
    });
    t.ack(10, &[]).wait(10_000);
}

#[test]
fn a_window_that_reopens_byte_by_byte_over_lost_data() {
    let mut t = ten_in_flight(true);
    t.feed(". 0 ack 0 win 0").leg.sender.resend_all();
    stays_small(|| {
        for window in 1..10_000 {
            t.now += smoltcp::time::Duration::from_micros(10);
            t.feed(&format!(". 0 ack 0 win {window}")).poll();
        }
    });
    t.ack(10, &[]).wait(10_000);
}

#[test]
fn a_path_mtu_that_falls_byte_by_byte() {
    let mut t = Exchange::new(|_| ());
    t.write(10).sends(0..10);
    stays_small(|| {
        for mss in (512..1000).rev() {
            t.leg.sender.set_mss(mss);
            t.leg.sender.resend_all();
            t.now += smoltcp::time::Duration::from_micros(10);
            t.poll();
        }
    });
}

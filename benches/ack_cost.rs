//! What an ACK costs the sender, with what it sends in answer, in a small and a large window.
//! One segment in twenty is lost, so the holes grow in number with the window.

#[path = "../tests/core/support/long_flight.rs"]
mod long_flight;

use std::time::Instant;

use long_flight::LongFlight;

const SEGMENTS: u64 = 400_000;
/// The fastest of these counts, as the one least disturbed by other work.
const RUNS: usize = 15;

fn main() {
    let [small, large] = [500, 50_000].map(|window| {
        let nanos = nanos_per_ack(LongFlight {
            window,
            length: SEGMENTS,
        });
        println!("{window:>6} segments in flight: {nanos:.0} ns per ACK");
        nanos
    });
    println!("100 times the window: {:.2} times the cost", large / small);
}

fn nanos_per_ack(flight: LongFlight) -> f64 {
    let acks = flight.record();
    let run = |_| {
        let start = Instant::now();
        let counters = flight.replay(&acks).sender.take_counters();
        assert_eq!(counters.retransmitted_segments, flight.losses());
        start.elapsed().as_nanos() as f64 / acks.len() as f64
    };
    (0..RUNS).map(run).fold(f64::INFINITY, f64::min)
}

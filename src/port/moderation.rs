//! Fewer wake-ups under a stream of small frames, as a network card moderates its interrupts.
//!
//! Waking costs far more than a frame does. While frames come thick and fast, and all belong to
//! flows with a long round trip, the loop sleeps a moment and takes them together.

use std::time::Duration;

/// A nap is at most this long, and at most this part of the shortest round trip.
const LONGEST_NAP: Duration = Duration::from_micros(200);
const PART_OF_RTT: u32 = 100;
/// A shorter nap would save nothing.
const SHORTEST_NAP: Duration = Duration::from_micros(40);

#[derive(Debug, Default)]
pub struct Moderation {
    /// How long the loop last had to wait.
    waited: Duration,
}

impl Moderation {
    pub fn on_wait(&mut self, waited: Duration) {
        self.waited = waited;
    }

    /// `shortest_rtt` is that of the frames since the last wait or nap, if there were any.
    pub fn nap(&self, shortest_rtt: Option<smoltcp::time::Duration>) -> Option<Duration> {
        let nap = (Duration::from(shortest_rtt?) / PART_OF_RTT).min(LONGEST_NAP);
        (nap >= SHORTEST_NAP && self.waited < nap / 2).then_some(nap)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_busy_loop_with_distant_flows_naps() {
        let rtt = |micros| Some(smoltcp::time::Duration::from_micros(micros));
        let mut moderation = Moderation::default();
        moderation.on_wait(Duration::from_micros(10));
        assert_eq!(moderation.nap(rtt(80_000)), Some(LONGEST_NAP));
        assert_eq!(moderation.nap(rtt(5_000)), Some(Duration::from_micros(50)));
        assert_eq!(
            (moderation.nap(rtt(500)), moderation.nap(None)),
            (None, None)
        );
        moderation.on_wait(Duration::from_millis(1));
        assert_eq!(moderation.nap(rtt(80_000)), None);
    }
}

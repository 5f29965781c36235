//! A sender that takes over in mid-stream, where the peer may have had some of its data from others.

use super::sequence::SendSpace;
use super::{Feedback, Sender};
use crate::path::Capacity;
use crate::tcp::{Offset, Setup};
use crate::units::{Duration, Instant};

/// What others have sent is acknowledged within this many round trips, unless it waits behind a hole.
const ROUND_TRIPS: u32 = 2;
/// It stands in for an RTT that is not known.
const LONGEST_RTT: Duration = Duration::from_secs(1);

/// An ACK for another's copy of our data would make the path seem shorter than it is.
#[derive(Debug)]
pub struct Overlap {
    least_rtt: Duration,
    /// It lasts until this is acknowledged, and until this time.
    until: (Offset, Instant),
}

impl Overlap {
    /// Whether data that has been acknowledged after so short a time may have been another's.
    pub fn explains(&self, rtt: Duration) -> bool {
        rtt < self.least_rtt
    }

    pub fn is_over(&self, now: Instant, acked: Offset) -> bool {
        acked >= self.until.0 && now >= self.until.1
    }
}

impl Sender {
    /// Keeps only what is known of the path. Others may have sent all up to `sent_by_others`.
    pub(in crate::tcp) fn realign(&mut self, now: Instant, setup: &Setup, sent_by_others: Offset) {
        self.space = SendSpace {
            start: self.space.start,
            largest_window: self.space.largest_window.max(setup.send_window),
            ..SendSpace::new(setup.send_start, setup.send_window)
        };
        self.board.reset();
        self.silence.reset();
        (self.forced, self.timers, self.dupacks, self.tlp) = Default::default();
        (self.rto, self.recovery) = Default::default();
        if let Some(member) = &mut self.member {
            member.leave_line();
        }
        let least_rtt = setup.rtt.unwrap_or(LONGEST_RTT);
        self.overlap = Some(Box::new(Overlap {
            least_rtt,
            until: (sent_by_others, now + least_rtt * ROUND_TRIPS),
        }));
    }

    /// Goes on from the `window` that the flow had before, by Careful Resume.
    pub fn regain(&mut self, now: Instant, window: f64) {
        let rtt = self.rtt.min();
        let rate = self.path(now).rate(window, rtt);
        self.resume.regain(Capacity { rate, rtt, at: now });
    }

    /// The peer has all before `ack`, which is more than we have sent. The owner has offered that much.
    pub fn skip_to(&mut self, now: Instant, ack: Offset) {
        let window = self.space.edge.saturating_sub(self.space.acked);
        let unsent = ack.min(self.space.data_end).saturating_sub(self.space.next);
        self.space.next = ack;
        let feedback = Feedback {
            ack,
            window: Some(window),
            ..Feedback::default()
        };
        self.on_ack(now, &feedback);
        self.stats.counters.delivered_bytes -= unsent;
    }
}

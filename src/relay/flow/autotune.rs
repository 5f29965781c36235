//! How much a source may send beyond what has already gone on to its destination.
//!
//! Too little, and the sender runs dry while a window update travels. Too much, and a fast source
//! queues seconds of data here. So it follows the rate at which the data leaves.

use crate::path::MovingRate;
use crate::tcp::{Leg, Offset};
use crate::units::{Duration, Instant, Rate};

/// Added to the source's RTT, for the time that it or we may take to get a processor.
const SLACK: Duration = Duration::from_millis(5);
/// The most that the slack may add. It keeps a very fast source's window above Linux's largest send
/// buffer of 4 MiB. A source on this machine that waited for our ACKs would do its sending within
/// our writes, on our processor.
const MAX_SLACK_BYTES: u64 = 6 << 20;
/// A window takes a round trip to act, and slow start doubles both before and during it.
const HEADROOM: u64 = 4;
/// A cautious window is this share of what the path holds. It is the gain with which BBR probes.
const CAUTIOUS_PERCENT: u64 = 125;
/// The rate that an operator sees is a mean over this time: half the interval of `flows --watch`.
const RATE_SPAN: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct WindowAutotuner {
    /// The window grows slowly, and shrinks again if more than a short queue forms.
    pub is_cautious: bool,
    bytes: u64,
    period_start: (Instant, Offset),
    forwarding: MovingRate,
}

impl WindowAutotuner {
    pub fn new(now: Instant, start: Offset) -> Self {
        Self {
            is_cautious: false,
            bytes: 0,
            period_start: (now, start),
            forwarding: MovingRate::default(),
        }
    }

    /// At which the data has gone on lately.
    pub fn rate(&self, now: Instant) -> Rate {
        self.forwarding.get(now, RATE_SPAN)
    }

    /// `forwarded` is the end of what has been sent on of the data that comes in by `leg`.
    pub fn update(&mut self, now: Instant, forwarded: Offset, leg: &Leg) -> u64 {
        let (rtt, min_rtt) = (leg.receive_rtt(), leg.sender.min_rtt());
        let (since, from) = self.period_start;
        let period = rtt + SLACK;
        let elapsed = (now - since).max(period);
        let in_time = |span: Duration| {
            let bytes = u128::from(HEADROOM * (forwarded - from)) * u128::from(span.total_micros());
            (bytes / u128::from(elapsed.total_micros())) as u64
        };
        // Far above its least, the RTT may be the window's own queue, which would then feed itself.
        let path = rtt.min(min_rtt * 4);
        let needed = match self.is_cautious {
            true => in_time(min_rtt + SLACK) / HEADROOM * CAUTIOUS_PERCENT / 100,
            false => in_time(path) + in_time(period - path).min(MAX_SLACK_BYTES),
        };
        if now >= since + period {
            self.period_start = (now, forwarded);
            self.forwarding.add(now, forwarded - from, RATE_SPAN);
            // A pause for a repair says nothing about the rate that will follow it.
            if forwarded > from {
                self.bytes -= self.bytes / 16;
            }
        }
        self.bytes = self.bytes.max(needed);
        self.bytes
    }
}

//! Whether a sender has run out of data.
//!
//! Its last segment before it does is short and pushed. That alone shows little: a tunnel's full
//! segments look short to whoever has missed the handshake, and some hosts end a segment at each
//! write however much waits behind it. A sender with a backlog shows it by sending when an ACK comes.

use std::ops::RangeInclusive;

use crate::units::{Duration, Instant};
use crate::wire::Segment;

/// The payload of a full segment is usually one of these: on Ethernet and PPPoE, with and without
/// timestamps, over IPv4 and IPv6.
const USUAL_MSS: [u32; 6] = [1448, 1460, 1428, 1440, 1452, 1420];
/// In a tunnel it may be any of these.
const PLAUSIBLE_MSS: RangeInclusive<u32> = 1086..=1460;
/// Segments that are closer than this left in one burst.
const BURST_GAP: Duration = Duration::from_micros(200);
/// An ACK has released the data that follows it this soon, after a wait of so many times as long.
const RELEASE: (Duration, u32) = (Duration::from_millis(1), 4);
/// The verdict on a backlog can turn after this many short segments.
const MOST_EVIDENCE: i8 = 4;

#[derive(Debug, Default)]
pub struct Supply {
    /// From the handshake, if it was seen.
    pub mss: Option<u32>,
    /// The size that its frames have been multiples of.
    guessed_mss: Option<u32>,
    previous_length: u32,
    /// When the latest segment went by, if it was short and pushed.
    short_at: Option<Instant>,
    /// When the latest ACK came, unless it carried data that an application might answer.
    ack_at: Option<Instant>,
    /// How much more often an ACK has ended the pause after a short segment than anything else has.
    backlog: i8,
}

impl Supply {
    pub fn mss(&self) -> u32 {
        self.mss.or(self.guessed_mss).unwrap_or(USUAL_MSS[0])
    }

    pub fn has_begun(&self) -> bool {
        self.previous_length > 0
    }

    pub fn on_ack(&mut self, now: Instant, segment: &Segment) {
        self.ack_at = (segment.len == 0).then_some(now);
    }

    /// Takes in a segment with new data, and says whether that was all the sender had.
    pub fn runs_dry(&mut self, now: Instant, segment: &Segment) -> bool {
        if let Some(since) = self.short_at.filter(|&at| now - at > BURST_GAP) {
            let is_release = |at: Instant| {
                at > since && now - at <= RELEASE.0 && at - since >= (now - at) * RELEASE.1
            };
            let is_released = self.ack_at.is_some_and(is_release);
            let vote = if is_released { 1 } else { -1 };
            self.backlog = (self.backlog + vote).clamp(-MOST_EVIDENCE, MOST_EVIDENCE);
        }
        let previous = std::mem::replace(&mut self.previous_length, segment.len);
        let is_short = self.is_short(segment.len, gcd(segment.len, previous));
        self.short_at = (segment.flags.psh && is_short).then_some(now);
        self.short_at.is_some() && self.backlog <= 0
    }

    /// A merged frame holds several full segments, and the path may allow less than the handshake
    /// did. So the `common` divisor of two frames' lengths tells the size of a segment.
    fn is_short(&mut self, length: u32, common: u32) -> bool {
        if PLAUSIBLE_MSS.contains(&common) {
            self.guessed_mss = Some(common);
        }
        let usual = USUAL_MSS.into_iter().filter(|_| self.mss.is_none());
        let mut sizes = usual.chain(self.mss).chain(self.guessed_mss);
        !sizes.any(|mss| length.is_multiple_of(mss))
    }
}

/// One, if there is no `other` yet.
fn gcd(mut one: u32, mut other: u32) -> u32 {
    if other == 0 {
        return 1;
    }
    while other > 0 {
        (one, other) = (other, one % other);
    }
    one
}

//! The timestamp option (RFC 7323), for a TCP that has no clock of its own to put in it.

use crate::units::{Duration, Instant};
use crate::wire::Timestamp;

/// TS.Recent goes stale after this long. The RFC's 24 days assume ticks of a millisecond, and
/// some hosts tick every microsecond.
const RECENT_LIFETIME: Duration = Duration::from_secs(30 * 60);

pub fn is_older(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

#[derive(Debug)]
pub struct Timestamps {
    /// Our TSval: the latest one of the host that we stand in for.
    clock: u32,
    /// TS.Recent.
    recent: u32,
    recent_at: Instant,
    /// The peer's latest TSval that has come in order.
    latest: u32,
    last_sent: u32,
    /// The clock stands half way to its next value until the peer has echoed it.
    is_bridging: bool,
}

impl Timestamps {
    /// `handshake` is the option as we would send it after the handshake.
    pub fn new(now: Instant, handshake: Timestamp) -> Self {
        Self {
            clock: handshake.value,
            recent: handshake.echo,
            recent_at: now,
            latest: handshake.echo,
            last_sent: handshake.value,
            is_bridging: false,
        }
    }

    pub fn clock(&self) -> u32 {
        self.clock
    }

    /// The peer's latest TSval.
    pub fn latest(&self) -> u32 {
        self.latest
    }

    pub fn set_clock(&mut self, tsval: u32) {
        self.clock = tsval;
    }

    /// After a long silence a clock may have run so far that it seems to have gone back. The peer
    /// would refuse that, since our segments with the old value have kept its TS.Recent fresh. So
    /// such a jump is made in two steps, each of which is forward.
    pub fn follow(&mut self, other_leg: &Self) {
        if self.is_bridging {
            return;
        }
        let jump = other_leg.latest.wrapping_sub(self.clock);
        self.is_bridging = is_older(other_leg.latest, self.clock);
        let step = if self.is_bridging { jump / 2 } else { jump };
        self.clock = self.clock.wrapping_add(step);
    }

    /// Echoes zero, which gives no RTT sample, until the next segment has come in order.
    pub fn forget_recent(&mut self) {
        self.recent = 0;
    }

    /// PAWS (section 5.3, R1).
    pub fn rejects(&self, now: Instant, value: u32) -> bool {
        is_older(value, self.recent) && self.is_binding(now)
    }

    /// Section 4.3. `at_left_edge` is SEG.SEQ <= Last.ACK.sent.
    pub fn on_segment(&mut self, now: Instant, option: Timestamp, at_left_edge: bool) {
        let value = option.value;
        self.is_bridging &= option.echo != self.clock;
        if is_older(self.latest, value) || !self.is_binding(now) {
            self.latest = value;
        }
        if at_left_edge {
            self.recent = value;
            self.recent_at = now;
        }
    }

    /// The option for the next segment, and whether its TSval is a new one.
    pub fn on_send(&mut self) -> (Timestamp, bool) {
        let option = Timestamp {
            value: self.clock,
            echo: self.recent,
        };
        let last = std::mem::replace(&mut self.last_sent, self.clock);
        (option, last != self.clock)
    }

    /// Some hosts send a TSval of 0 in the handshake, and their real clock only afterwards.
    fn is_binding(&self, now: Instant) -> bool {
        self.recent != 0 && now < self.recent_at + RECENT_LIFETIME
    }
}

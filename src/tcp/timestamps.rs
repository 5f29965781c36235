//! The timestamp option (RFC 7323), for a TCP that has no clock of its own to put in it.

use smoltcp::time::{Duration, Instant};

use super::segment::Timestamp;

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
    /// The peer's latest TSval, in order or not.
    latest: u32,
    /// A TSval whose echo is awaited, and when it was first sent.
    timed: Option<(u32, Instant)>,
    last_sent: u32,
}

impl Timestamps {
    /// `handshake` is the option as we would send it after the handshake.
    pub fn new(now: Instant, handshake: Timestamp) -> Self {
        Self {
            clock: handshake.value,
            recent: handshake.echo,
            recent_at: now,
            latest: handshake.echo,
            timed: None,
            last_sent: handshake.value,
        }
    }

    pub fn clock(&self) -> u32 {
        self.clock
    }

    pub fn set_clock(&mut self, tsval: u32) {
        self.clock = tsval;
    }

    pub fn follow(&mut self, other_leg: &Self) {
        self.clock = other_leg.latest;
    }

    /// PAWS (section 5.3, R1).
    pub fn rejects(&self, now: Instant, value: u32) -> bool {
        is_older(value, self.recent) && !self.is_stale(now)
    }

    /// Section 4.3. `at_left_edge` is SEG.SEQ <= Last.ACK.sent.
    pub fn on_segment(&mut self, now: Instant, value: u32, at_left_edge: bool) {
        if is_older(self.latest, value) || self.is_stale(now) {
            self.latest = value;
        }
        if at_left_edge {
            self.recent = value;
            self.recent_at = now;
        }
    }

    /// The RTT as a receiver sees it: from sending a TSval until data echoes it.
    pub fn time_echo(&mut self, now: Instant, echo: u32) -> Option<Duration> {
        let (_, sent_at) = self.timed.take_if(|(value, _)| !is_older(echo, *value))?;
        Some(now - sent_at)
    }

    /// Only a segment that `invites_data` is timed, or we would measure our own closed window.
    pub fn on_send(&mut self, now: Instant, invites_data: bool) -> Timestamp {
        if self.clock != self.last_sent && invites_data {
            self.timed.get_or_insert((self.clock, now));
        }
        self.last_sent = self.clock;
        Timestamp {
            value: self.clock,
            echo: self.recent,
        }
    }

    fn is_stale(&self, now: Instant) -> bool {
        now >= self.recent_at + RECENT_LIFETIME
    }
}

//! Hastens a WAN source without SACK that has lost many segments of one window.
//!
//! NewReno repairs one of them in each round trip. RFC 3782, section 4, offers an Impatient variant,
//! which soon times out and resends in slow start. Linux lacks it, so one partial ACK is withheld.

use crate::tcp::{Leg, Offset};
use crate::units::{Duration, Instant};

/// What a timeout costs: Linux's least RTO, and the round trips of a slow start to 1,000 segments.
const TIMEOUT_COST: (Duration, u32) = (Duration::from_millis(200), 10);
/// So many repairs in a row that are a round trip apart show NewReno. Slow start can have one.
const SLOW_REPAIRS: u8 = 2;

#[derive(Debug, Clone, Copy, Default)]
pub enum GoBackN {
    #[default]
    Idle,
    /// When the latest repair came, and how many slow ones in a row it ends.
    Watching(Instant, u8),
    /// Nothing past this is acknowledged until the source resends it.
    Withholding(Offset),
    /// The source goes back already, until no hole is left.
    Underway,
}

impl GoBackN {
    /// To be called once `leg` has taken in data that began at `start`, when it expected `next`.
    pub fn on_data(&mut self, now: Instant, leg: &Leg, start: Offset, next: Offset) {
        let (rtt, missing) = (leg.sender.min_rtt(), leg.receiver.unreported_segments());
        // With a longer gap the link may be so slow that NewReno fills it.
        let is_slow = |last| (rtt * 3 / 4..rtt * 5 / 4).contains(&(now - last));
        let pays = rtt * missing > TIMEOUT_COST.0 + rtt * TIMEOUT_COST.1;
        *self = match *self {
            _ if missing == 0 => Self::Idle,
            _ if start < next => Self::Underway,
            _ if start > next => *self,
            Self::Watching(last, slow) if is_slow(last) && pays => match slow + 1 {
                SLOW_REPAIRS => Self::Withholding(leg.receiver.acked()),
                slow => Self::Watching(now, slow),
            },
            Self::Idle | Self::Watching(..) => Self::Watching(now, 0),
            Self::Withholding(_) | Self::Underway => *self,
        };
    }
}

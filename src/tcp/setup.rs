//! What a leg begins with.

use super::Offset;
use crate::units::Duration;
use crate::wire::Timestamp;

/// What the handshake settled, from the point of view of one leg.
#[derive(Debug, Clone, Copy)]
pub struct Setup {
    pub send_start: Offset,
    pub send_window: u64,
    pub send_scale: u8,
    pub receive_start: Offset,
    pub receive_window: u64,
    pub receive_scale: u8,
    /// Payload bytes in a full segment, after the options that every segment carries.
    pub mss: u32,
    /// An [`Emission`](super::Emission) may hold several segments, up to this many bytes, for the owner to cut up.
    pub max_burst: u32,
    pub sack: bool,
    pub ecn: bool,
    /// The option as this leg would send it.
    pub timestamp: Option<Timestamp>,
    pub rtt: Option<Duration>,
    pub ack_delay: Duration,
}

/// What a leg must know besides its [`Setup`] if it begins in mid-stream.
#[derive(Debug, Clone, Copy)]
pub struct Midstream {
    /// The furthest that the peer may have been allowed to send.
    pub promised: Offset,
    /// The last of what it has sent was its FIN.
    pub is_finished: bool,
    /// Its largest segment so far.
    pub segment_size: u32,
    /// It may have had our data up to here from others.
    pub sent_by_others: Offset,
}

/// The options that the peer has agreed to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Terms {
    /// Of the windows that it sends.
    pub scale: u8,
    /// That which it applies to the windows that it is sent.
    pub reading_scale: u8,
    pub sack: bool,
    pub ecn: bool,
    /// Its latest TSval, if timestamps are in use.
    pub tsval: Option<u32>,
}

impl Terms {
    /// The most that this host makes of a `window` of the `other`'s, if it gets that unchanged. That is
    /// more than was meant if a gateway has offered it a larger scale than the other's.
    pub fn reads(&self, window: u64, other: &Self) -> u64 {
        window << self.reading_scale.saturating_sub(other.scale)
    }

    pub fn of(setup: &Setup) -> Self {
        Self {
            scale: setup.send_scale,
            reading_scale: setup.receive_scale,
            sack: setup.sack,
            ecn: setup.ecn,
            tsval: setup.timestamp.map(|option| option.echo),
        }
    }
}

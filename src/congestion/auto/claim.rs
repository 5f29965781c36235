//! What a flow that had the link first takes back from a newcomer.
//!
//! A host in its place would have filled the buffer, and the newcomer's slow start would have ended
//! early. Behind a short queue it goes much further, so the flow has to catch up.

use super::NEGLIGIBLE;
use crate::path::{Ack, Path};
use crate::units::{Rate, seconds};

/// The share of the link that is claimed. The first of two CUBIC hosts keeps 60 to 95% of a deep
/// buffer for a minute, and this is within a fifth of most of that range for either of them.
const SHARE: f64 = 0.7;
/// The overflows through which the flow holds on. They bring a CUBIC rival down to a quarter.
const OVERFLOWS: u8 = 4;
/// The share of the wire and the buffer that it holds meanwhile, so that the rival keeps losing.
const HELD: f64 = 0.9;

#[derive(Debug, Clone, Copy, Default)]
pub struct Claim {
    /// The link's.
    rate: Rate,
    overflows: u8,
    /// The flow's, by what it had in flight and by what has arrived. The first is the sooner to
    /// know, but counts what an overflow drops.
    sent: Rate,
    delivered: Rate,
}

impl Claim {
    pub fn new(rate: Rate) -> Self {
        Self {
            rate,
            ..Self::default()
        }
    }

    pub fn on_ack(&mut self, ack: &Ack) {
        if let Some(rtt) = ack.rtt {
            self.sent = Rate::of(ack.sent.in_flight.into(), rtt);
        }
        self.delivered = ack.rate.map_or(self.delivered, |it| it.rate);
    }

    pub fn is_met(&self) -> bool {
        self.sent > self.rate * SHARE
    }

    /// The window to hold through an overflow, unless it is time to back off.
    pub fn on_overflow(&mut self, path: &Path) -> Option<f64> {
        self.overflows += 1;
        let full = path.estimate.base_rtt + path.estimate.longest_queue;
        // What has arrived is a round trip old, and the share has risen since.
        let is_short = !self.is_met() || self.delivered < self.rate * (SHARE - NEGLIGIBLE);
        (is_short && self.overflows <= OVERFLOWS)
            .then(|| HELD * path.segments(self.rate, seconds(full)))
    }
}

//! A flow that closes its senders' windows and delivers what it owes, in order to step aside.

use crate::relay::flow::{Flow, Mode};
use crate::relay::stats::End;
use crate::units::Instant;
use crate::wire::{Side, Sides};

#[derive(Debug, Clone, Copy)]
pub struct Leaving {
    reason: End,
    /// Data that was SACKed beyond a hole counts as owed, and is not left for the source to resend.
    pub keeps_sacked: bool,
    pub modes: Sides<Mode>,
}

impl Leaving {
    pub fn new(reason: End) -> Self {
        Self {
            reason,
            // For any other reason, the hole may be one that we can never fill.
            keeps_sacked: matches!(reason, End::Shutdown | End::Policy),
            modes: Sides::from_fn(|_| Mode::Closing),
        }
    }

    /// When it stops waiting for a hole to be filled.
    pub fn deadline(&self, flow: &Flow) -> Option<Instant> {
        Some(flow.expiry().filter(|_| self.keeps_sacked)?.0)
    }

    /// Goes over to end-to-end ACKs where all has been paid. Returns the reason once both are so.
    pub fn advance(&mut self, now: Instant, flow: &Flow) -> Option<End> {
        self.keeps_sacked &= self.deadline(flow).is_none_or(|at| now < at);
        for source in Side::BOTH {
            let receiver = &flow.legs[source].receiver;
            let promised = match self.keeps_sacked {
                true => receiver.highest(),
                false => receiver.next(),
            };
            if flow.delivered(source) >= promised {
                self.modes[source] = Mode::EndToEnd;
            }
        }
        (self.modes == Sides::from_fn(|_| Mode::EndToEnd)).then_some(self.reason)
    }
}

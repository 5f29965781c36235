//! A flow that closes its senders' windows and delivers what it owes, in order to step aside.

use crate::relay::flow::{Flow, Mode};
use crate::relay::stats::End;
use crate::wire::frame::{Side, Sides};

#[derive(Debug, Clone, Copy)]
pub struct Leaving {
    reason: End,
    pub modes: Sides<Mode>,
}

impl Leaving {
    pub fn new(reason: End) -> Self {
        let modes = Sides::from_fn(|_| Mode::Closing);
        Self { reason, modes }
    }

    /// Goes over to end-to-end ACKs where all has been paid. Returns the reason once both are so.
    pub fn advance(&mut self, flow: &Flow) -> Option<End> {
        for source in Side::BOTH {
            let receiver = &flow.legs[source].receiver;
            // For any other reason, the hole below SACKed data may be one that we can never fill.
            let promised = match self.reason {
                End::Shutdown | End::Policy => receiver.highest(),
                _ => receiver.next(),
            };
            if flow.legs[source.other()].sender.acked() >= promised {
                self.modes[source] = Mode::EndToEnd;
            }
        }
        (self.modes == Sides::from_fn(|_| Mode::EndToEnd)).then_some(self.reason)
    }
}

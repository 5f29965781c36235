//! The states of a connection. docs/architecture.md draws the moves between them.

use super::dormant::Dormant;
use super::leaving::Leaving;
use super::resetting::Reset;
use super::verification::Verification;
use crate::relay::flow::{Flow, Mode};
use crate::relay::handshake::Handshake;
use crate::tcp::earliest;
use crate::units::Instant;
use crate::wire::Sides;

#[derive(Debug, Default)]
pub enum State {
    /// Its packets pass, and nothing is known that could splice it.
    #[default]
    Bypassed,
    Opening(Box<Handshake>),
    Spliced(Box<Flow>),
    /// It delivers what it owes in order to step aside.
    Leaving(Box<Flow>, Leaving),
    /// A host has reset it. The other is still owed what we acknowledged before that.
    Resetting(Box<Flow>, Reset),
    /// It owes bytes, and its ports may have been used anew unseen.
    Unproven(Box<Flow>, Box<Verification>),
    /// Its hosts talk directly, and we only pay what we still owe.
    Repaying(Box<Flow>, Box<Verification>),
    /// Its packets pass, and it could be spliced again.
    Dormant(Box<Dormant>),
}

/// Matches the states that have a flow.
macro_rules! with_flow {
    ($flow:ident) => {
        State::Spliced($flow)
            | State::Leaving($flow, _)
            | State::Resetting($flow, _)
            | State::Unproven($flow, _)
            | State::Repaying($flow, _)
    };
}

impl State {
    pub fn flow(&self) -> Option<&Flow> {
        let with_flow!(flow) = self else { return None };
        Some(flow)
    }

    pub fn flow_mut(&mut self) -> Option<&mut Flow> {
        let with_flow!(flow) = self else { return None };
        Some(flow)
    }

    pub fn into_flow(self) -> Option<Box<Flow>> {
        let with_flow!(flow) = self else { return None };
        Some(flow)
    }

    /// Carries the flow over into the next state.
    pub fn enter(&mut self, next: impl FnOnce(Box<Flow>) -> Self) {
        let flow = std::mem::take(self).into_flow();
        *self = flow.map_or(Self::Bypassed, next);
    }

    /// How the flow acknowledges each source, while it relays.
    pub fn modes(&self) -> Sides<Mode> {
        match self {
            Self::Leaving(_, leaving) => leaving.modes,
            Self::Resetting(_, reset) => reset.modes(),
            _ => Mode::SPLICED,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let or_relaying = |flow: &Flow, own| earliest([flow.deadline(self.modes()), own]);
        match self {
            Self::Bypassed => None,
            Self::Opening(handshake) => Some(handshake.expiry()),
            Self::Spliced(flow) => or_relaying(flow, flow.expiry().map(|(at, _)| at)),
            Self::Leaving(flow, leaving) => or_relaying(flow, leaving.deadline(flow)),
            Self::Resetting(flow, reset) => or_relaying(flow, reset.deadline()),
            Self::Unproven(_, verification) => Some(verification.next_round()),
            Self::Repaying(flow, verification) => verification.repayment_deadline(flow),
            Self::Dormant(dormant) => Some(dormant.expiry()),
        }
    }

    /// What a listing of the flows calls it.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Spliced(_) | Self::Unproven(..) => "spliced",
            Self::Resetting(..) => "resetting",
            _ => "leaving",
        }
    }
}

//! What a wire does to packets besides delaying them all alike.

use crate::units::{Duration, Fraction, Instant};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Faults {
    /// Each packet is delayed by up to this much more, and holds up those behind it.
    pub jitter: Duration,
    /// A further delay of up to this much, which lasts about as long before it changes.
    pub wander: Duration,
    /// Packets arrive together, at moments that are this far apart on average.
    pub slot: Duration,
    /// Of a flow's plain ACKs that arrive together, only the last is delivered.
    pub thin_acks: bool,
    pub handovers: Handovers,
    /// The mean number of packets in a run of losses. At 1, losses are independent.
    pub loss_burst: f64,
    /// The share of packets that arrive `reorder_delay` late, and are overtaken.
    pub reorder: Fraction,
    pub reorder_delay: Duration,
}

/// Regular changes of route, as from one low-orbit satellite to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Handovers {
    /// Zero means that there are none.
    pub every: Duration,
    /// Each route adds up to this much to the round trip, half of it in each direction.
    pub shift: Duration,
    /// Every packet is lost for this long.
    pub gap: Duration,
}

/// A fault that cannot have the effect that its user expects.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Contradiction {
    /// The setting that mends it.
    pub key: &'static str,
    pub problem: &'static str,
}

impl Faults {
    pub const NONE: Self = Self {
        jitter: Duration::ZERO,
        wander: Duration::ZERO,
        slot: Duration::ZERO,
        thin_acks: false,
        handovers: Handovers::NONE,
        loss_burst: 1.0,
        reorder: Fraction::ZERO,
        reorder_delay: Duration::ZERO,
    };

    pub fn check(&self) -> Result<(), Contradiction> {
        let Handovers { every, gap, .. } = self.handovers;
        let wrong = |key, problem| Err(Contradiction { key, problem });
        if every == Duration::ZERO && self.handovers != Handovers::NONE {
            let problem =
                "a handover's shift and gap mean nothing until you say how often it happens";
            wrong("handover_every", problem)
        } else if every > Duration::ZERO && gap >= every {
            let problem =
                "a handover's gap lasts until the next one, so nothing would arrive; shorten it";
            wrong("handover_gap", problem)
        } else if self.thin_acks && self.slot == Duration::ZERO {
            let problem = "only ACKs that share a slot can be thinned; set the slot too";
            wrong("slot", problem)
        } else {
            Ok(())
        }
    }

    /// The most that they all add to a packet's delay.
    pub fn longest_delay(&self) -> Duration {
        self.jitter + self.wander + self.slot * 2 + self.handovers.shift + self.reorder_delay
    }

    /// Gilbert's model: the chance of a loss that keeps the overall rate at `loss`.
    pub(super) fn loss_chance(&self, loss: Fraction, after_loss: bool) -> f64 {
        let loss = loss.get();
        if self.loss_burst <= 1.0 || loss == 0.0 || loss == 1.0 {
            loss
        } else if after_loss {
            1.0 - 1.0 / self.loss_burst
        } else {
            loss / (self.loss_burst * (1.0 - loss))
        }
    }
}

impl Handovers {
    pub const NONE: Self = Self {
        every: Duration::ZERO,
        shift: Duration::ZERO,
        gap: Duration::ZERO,
    };

    /// How many there have been by `now`.
    pub(super) fn count(&self, now: Instant) -> Option<u64> {
        (now.total_micros() as u64).checked_div(self.every.total_micros())
    }

    pub(super) fn is_in_gap(&self, now: Instant) -> bool {
        self.count(now).is_some_and(|count| {
            let since = now.total_micros() as u64 - count * self.every.total_micros();
            count > 0 && since < self.gap.total_micros()
        })
    }
}

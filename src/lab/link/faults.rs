//! What a wire does to packets besides delaying them all alike.

use smoltcp::time::Duration;

use crate::units::Fraction;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Faults {
    /// Each packet is delayed by up to this much more, and holds up those behind it.
    pub jitter: Duration,
    /// The mean number of packets in a run of losses. At 1, losses are independent.
    pub loss_burst: f64,
    /// The share of packets that arrive `reorder_delay` late, and are overtaken.
    pub reorder: Fraction,
    pub reorder_delay: Duration,
}

impl Faults {
    pub const NONE: Self = Self {
        jitter: Duration::ZERO,
        loss_burst: 1.0,
        reorder: Fraction::ZERO,
        reorder_delay: Duration::ZERO,
    };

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

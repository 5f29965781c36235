//! BBR's model of the rate and of the volume in flight that the path bears.

use smart_default::SmartDefault;

use super::delivery_rate;
use crate::path::Ack;
use crate::units::{Instant, Rate};

/// BBR.Headroom: the share of `inflight_longterm` that cruising leaves to others.
const HEADROOM: f64 = 0.15;

#[derive(Debug, Clone, SmartDefault)]
pub struct Model {
    /// The highest rate of this ProbeBW cycle and of the one before.
    max_bw: [Rate; 2],
    #[default(f64::INFINITY)]
    pub inflight_longterm: f64,
    /// BBR.bw_shortterm and BBR.inflight_shortterm. `None` is the draft's infinity.
    shortterm: Option<(Rate, f64)>,
    /// BBR.bw_latest and BBR.inflight_latest.
    latest: (Rate, f64),
    #[default(Instant::ZERO)]
    loss_round_began: Instant,
    is_loss_round_over: bool,
    has_loss: bool,
}

impl Model {
    /// UpdateLatestDeliverySignals and UpdateMaxBw.
    pub fn on_ack(&mut self, ack: &Ack, app_limited: bool) {
        let (rate, delivered) = signals(ack);
        self.latest = (self.latest.0.max(rate), self.latest.1.max(delivered));
        self.is_loss_round_over = ack.sent.at >= self.loss_round_began;
        if rate >= self.max_bw() || !app_limited {
            self.max_bw[0] = self.max_bw[0].max(rate);
        }
    }

    pub fn start_from(&mut self, rate: Rate) {
        self.max_bw = [rate, Rate::ZERO];
    }

    /// AdvanceLatestDeliverySignals.
    pub fn advance(&mut self, ack: &Ack) {
        if self.is_loss_round_over {
            (self.latest, self.loss_round_began) = (signals(ack), ack.path.now);
        }
    }

    /// AdvanceMaxBwFilter. A cycle without a sample leaves the filter as it is.
    pub fn end_cycle(&mut self) {
        if self.max_bw[0] > Rate::ZERO {
            self.max_bw = [Rate::ZERO, self.max_bw[0]];
        }
    }

    /// NoteLoss.
    pub fn note_loss(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.has_loss, true) {
            self.loss_round_began = now;
        }
    }

    pub fn note_timeout(&mut self) {
        self.has_loss = true;
    }

    pub fn is_loss_round_over(&self) -> bool {
        self.is_loss_round_over
    }

    /// Whether the round had a loss.
    pub fn take_loss(&mut self) -> bool {
        std::mem::take(&mut self.has_loss)
    }

    /// InitLowerBounds and LossLowerBounds.
    pub fn lower(&mut self, beta: f64, cwnd: f64) {
        let (bw, inflight) = self.shortterm.unwrap_or((self.max_bw(), cwnd));
        let latest = self.latest;
        self.shortterm = Some((latest.0.max(bw * beta), latest.1.max(inflight * beta)));
    }

    /// ResetCongestionSignals.
    pub fn reset_signals(&mut self) {
        (self.has_loss, self.latest) = (false, (Rate::ZERO, 0.0));
    }

    /// ResetShortTermModel.
    pub fn reset_shortterm(&mut self) {
        self.shortterm = None;
    }

    pub fn max_bw(&self) -> Rate {
        self.max_bw[0].max(self.max_bw[1])
    }

    /// BoundBWForModel.
    pub fn bw(&self) -> Rate {
        let max_bw = self.max_bw();
        self.shortterm.map_or(max_bw, |(bw, _)| bw.min(max_bw))
    }

    pub fn inflight_latest(&self) -> f64 {
        self.latest.1
    }

    pub fn inflight_shortterm(&self) -> f64 {
        self.shortterm.map_or(f64::INFINITY, |(_, volume)| volume)
    }

    /// InflightWithHeadroom.
    pub fn inflight_with_headroom(&self, mss: f64) -> f64 {
        (self.inflight_longterm * (1.0 - HEADROOM)).min(self.inflight_longterm - mss)
    }
}

/// RS.delivery_rate and RS.delivered.
fn signals(ack: &Ack) -> (Rate, f64) {
    let delivered = ack.path.flight.delivered.saturating_sub(ack.sent.delivered);
    (delivery_rate(ack), delivered as f64)
}

//! The tail loss probe (RFC 8985, section 7).

use crate::path::RttEstimator;
use crate::tcp::{Offset, Span};
use crate::units::Duration;

/// The RFC's TLP.max_ack_delay.
const MAX_ACK_DELAY: Duration = Duration::from_millis(200);
/// On a LAN two round trips are shorter than a busy host's scheduling delay.
const MIN_TIMEOUT: Duration = Duration::from_millis(10);
/// Section 7.2, for a sender without an RTT sample.
const INITIAL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct TailLossProbe {
    pending: Option<Probe>,
    /// The RTT has not been sampled since the last probe. A probe that is a retransmission spoils a
    /// sample, so one for each message would hide a longer RTT for ever (section 7.3).
    awaits_sample: bool,
}

/// A probe whose fate is not known yet.
#[derive(Debug, Clone, Copy)]
struct Probe {
    end: Offset,
    is_repeat: bool,
}

impl TailLossProbe {
    /// Section 7.2. The peer may delay the ACK of a lone segment.
    pub fn timeout(rtt: &RttEstimator, is_lone_segment: bool) -> Duration {
        if !rtt.is_measured() {
            return INITIAL_TIMEOUT;
        }
        let ack_delay = match is_lone_segment {
            true => MAX_ACK_DELAY,
            false => Duration::ZERO,
        };
        (rtt.smoothed() * 2 + ack_delay).max(MIN_TIMEOUT)
    }

    pub fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    pub fn is_allowed(&self) -> bool {
        !self.awaits_sample
    }

    pub fn allow(&mut self) {
        self.awaits_sample = false;
    }

    /// The probe was due during a recovery, which will deal with any loss that it reveals.
    pub fn on_due_in_recovery(&mut self) {
        self.awaits_sample = true;
    }

    pub fn on_sent(&mut self, end: Offset, is_repeat: bool) {
        (self.pending, self.awaits_sample) = (Some(Probe { end, is_repeat }), true);
    }

    pub fn cancel(&mut self) {
        self.pending = None;
    }

    /// Section 7.4.2. Returns whether the probe has filled a hole, and so hidden a loss.
    pub fn on_ack(&mut self, ack: Offset, first_block: Option<&Span>, is_duplicate: bool) -> bool {
        let Some(probe) = self.pending.filter(|probe| ack >= probe.end) else {
            return false;
        };
        let was_needless = match first_block {
            Some(block) => block.end == probe.end,
            None => is_duplicate && ack == probe.end,
        };
        let is_harmless = !probe.is_repeat || was_needless;
        let has_repaired = !is_harmless && ack > probe.end;
        if is_harmless || has_repaired {
            self.pending = None;
        }
        has_repaired
    }
}

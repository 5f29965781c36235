//! HyStart++ (RFC 9406): leaves slow start when delay rises, before the queue overflows.

use smart_default::SmartDefault;

use crate::path::Ack;
use crate::units::Duration;

// Section 4.3.
const MIN_RTT_THRESH: Duration = Duration::from_millis(4);
const MAX_RTT_THRESH: Duration = Duration::from_millis(16);
const MIN_RTT_DIVISOR: u32 = 8;
const N_RTT_SAMPLE: u32 = 8;
const CSS_GROWTH_DIVISOR: f64 = 4.0;
const CSS_ROUNDS: u32 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Standard,
    /// Conservative slow start: delay has risen, but that may yet prove to be jitter.
    Cautious,
    Finished,
}

impl Step {
    /// The segments that the window gains for each one that is acknowledged.
    pub fn gain(self) -> f64 {
        match self {
            Self::Cautious => 1.0 / CSS_GROWTH_DIVISOR,
            Self::Standard | Self::Finished => 1.0,
        }
    }
}

/// A round without samples has a minimum of `Duration::MAX`, the RFC's "infinity".
#[derive(Debug, Clone, SmartDefault)]
pub struct HyStart {
    #[default(Duration::MAX)]
    last_round_min: Duration,
    #[default(Duration::MAX)]
    round_min: Duration,
    samples: u32,
    /// The RTT that began conservative slow start.
    baseline: Option<Duration>,
    cautious_rounds: u32,
}

impl HyStart {
    pub fn is_cautious(&self) -> bool {
        self.baseline.is_some()
    }

    pub fn on_ack(&mut self, ack: &Ack) -> Step {
        if ack.starts_round {
            self.last_round_min = std::mem::replace(&mut self.round_min, Duration::MAX);
            self.samples = 0;
            self.cautious_rounds += u32::from(self.is_cautious());
        }
        if self.cautious_rounds >= CSS_ROUNDS {
            return Step::Finished;
        }
        if let Some(rtt) = ack.rtt {
            self.sample(rtt);
        }
        if self.is_cautious() {
            Step::Cautious
        } else {
            Step::Standard
        }
    }

    fn sample(&mut self, rtt: Duration) {
        let current = self.round_min.min(rtt);
        self.round_min = current;
        self.samples = self.samples.saturating_add(1);
        if self.samples < N_RTT_SAMPLE {
            return;
        }
        if let Some(baseline) = self.baseline {
            if current < baseline {
                self.baseline = None;
                self.cautious_rounds = 0;
            }
        } else if self.last_round_min < Duration::MAX {
            let last = self.last_round_min;
            let threshold = (last / MIN_RTT_DIVISOR).clamp(MIN_RTT_THRESH, MAX_RTT_THRESH);
            self.baseline = (current >= last + threshold).then_some(current);
        }
    }
}

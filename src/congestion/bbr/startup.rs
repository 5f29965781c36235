//! The two signs that the pipe is full: a rate that has stopped growing, and heavy loss.

use crate::path::{Lost, Path};
use crate::units::Rate;

/// The rate has reached a plateau if it has not grown by this factor in this many rounds.
const PLATEAU_GROWTH: f64 = 1.25;
const PLATEAU_ROUNDS: u8 = 3;
/// BBRStartupFullLossCnt.
const LEAST_HOLES: u32 = 6;

#[derive(Debug, Clone, Default)]
pub struct FullPipe {
    /// BBR.full_bw and BBR.full_bw_count.
    baseline: Rate,
    flat_rounds: u8,
    /// BBR.full_bw_reached.
    was_reached: bool,
}

impl FullPipe {
    /// CheckFullBWReached.
    pub fn on_round(&mut self, rate: Rate) {
        if self.is_full_now() {
            return;
        }
        if rate >= self.baseline * PLATEAU_GROWTH {
            return self.restart_at(rate);
        }
        self.flat_rounds += 1;
        self.was_reached |= self.is_full_now();
    }

    /// ResetFullBW, with a new baseline.
    pub fn restart_at(&mut self, rate: Rate) {
        (self.baseline, self.flat_rounds) = (rate, 0);
    }

    pub fn declare_reached(&mut self) {
        self.was_reached = true;
    }

    /// BBR.full_bw_now.
    pub fn is_full_now(&self) -> bool {
        self.flat_rounds >= PLATEAU_ROUNDS
    }

    pub fn was_reached(&self) -> bool {
        self.was_reached
    }
}

#[derive(Debug, Clone, Default)]
pub struct StartupLoss {
    holes: u32,
}

impl StartupLoss {
    pub fn on_lost(&mut self, lost: &Lost) {
        self.holes = self.holes.saturating_add(lost.starts_hole.into());
    }

    /// CheckStartupHighLoss, a round trip after the round's first loss.
    pub fn end_round(&mut self, path: &Path, too_high: bool) -> bool {
        let holes = std::mem::take(&mut self.holes);
        if path.sack {
            too_high && holes >= LEAST_HOLES
        } else {
            holes > 0
        }
    }
}

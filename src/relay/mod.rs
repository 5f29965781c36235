//! The gateway's core: frames and the time go in, frames and the next deadline come out.

mod frame;
mod settings;
mod stats;

use smoltcp::time::Instant;

pub use frame::{Frame, Framing, Link, Offload, Outgoing, Side, Sides, Sink, Verdict};
pub use settings::{Limits, Rule, Settings};
pub use stats::{Bypass, DestinationStats, Discard, End, LegStats, Reason, Stats, Tally};

/// Drive it in a loop: [`receive`](Self::receive) each frame of a batch, [`poll`](Self::poll)
/// once, then wait for more frames or for [`deadline`](Self::deadline). Time must not run backwards.
pub struct Relay {
    stats: Stats,
}

impl Relay {
    pub fn new(_settings: Settings, _link: Link) -> Self {
        Self {
            stats: Stats::default(),
        }
    }

    pub fn receive(
        &mut self,
        _now: Instant,
        _from: Side,
        _frame: Frame<'_>,
        _sink: &mut impl Sink,
    ) -> Verdict {
        Verdict::Pass
    }

    /// Runs the timers that are due and sends what can be sent.
    pub fn poll(&mut self, _now: Instant, _sink: &mut impl Sink) {}

    /// When `poll` next has work. It may lie in the past.
    pub fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Takes up a change of the interface's MTU.
    pub fn set_link(&mut self, _link: Link) {}

    /// Splices no more connections, and lets each flow step aside as soon as it owes nothing.
    pub fn drain(&mut self) {}

    /// To be called before anything else when frames may have gone around the relay for a while.
    pub fn missed_frames(&mut self) {}

    /// Lets go of every flow now. Those that still owe bytes are reset at both ends.
    pub fn abort(&mut self, _now: Instant, _sink: &mut impl Sink) {}

    /// The number of spliced flows.
    pub fn flows(&self) -> usize {
        0
    }

    pub fn stats(&self) -> Stats {
        self.stats.clone()
    }
}

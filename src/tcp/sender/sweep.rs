//! Sending without hearing ACKs.
//!
//! If the return path has moved around the gateway, the peer's ACKs go straight to the real
//! source, which no longer has the bytes that we acknowledged. Nobody else can deliver them, so
//! after some timeouts in silence each timeout sends them all. The first ACK ends it.

use std::ops::RangeInclusive;

use smoltcp::time::Instant;

use super::{Sender, Transmit};
use crate::congestion::Window;
use crate::tcp::timers::Timer;

/// The timeouts in silence that each begin a sweep. With the backoff they span a few minutes.
const SWEEPS: RangeInclusive<u32> = 3..=10;

impl Sender {
    /// Timeouts and window probes since the peer was last heard.
    pub fn unanswered(&self) -> u32 {
        self.unanswered
    }

    /// The peer has been silent for so long that its ACKs may be going elsewhere.
    pub fn is_unheard(&self) -> bool {
        self.unanswered >= *SWEEPS.start()
    }

    /// All has been sent blind at least twice.
    pub fn has_swept(&self) -> bool {
        self.unanswered > *SWEEPS.start() + 1
    }

    pub fn has_swept_enough(&self) -> bool {
        self.unanswered > *SWEEPS.end()
    }

    pub(super) fn on_unanswered(&mut self) {
        self.unanswered += 1;
        self.sweeping = self.sweeps && SWEEPS.contains(&self.unanswered);
    }

    /// The lost data and then the unsent, past both windows, at half the rate from before the
    /// silence. So a flow that fell silent because of congestion adds next to nothing to it.
    pub(super) fn poll_sweep(&mut self, now: Instant, tsval: Option<u32>) -> Option<Transmit> {
        let span = self.board.first_lost().unwrap_or(self.unsent());
        if span.is_empty() {
            self.sweeping = false;
            return None;
        }
        self.timers.set(Timer::Persist, None);
        self.restart_retransmit_timer(now);
        let window = self
            .controller
            .window()
            .threshold()
            .clamp(Window::MIN, self.flight_limit());
        let rate = self.path(now).rate(window, self.rtt.smoothed());
        match self.pacer.allowance(now, rate, 0) {
            Ok(burst) => {
                let budget = self.whole_segments(burst.min(self.max_burst));
                Some(self.send(now, span, budget, tsval))
            }
            Err(at) => {
                self.timers.set(Timer::Pace, Some(at));
                None
            }
        }
    }

    /// Half the peer's largest window, in segments: the bound where no loss has set a threshold.
    fn flight_limit(&self) -> f64 {
        ((self.largest_window / 2 / self.mss) as f64).max(Window::MIN)
    }
}

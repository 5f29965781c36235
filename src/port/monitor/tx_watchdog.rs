//! Noticing that the frames which the gateway puts back do not leave the interface.
//!
//! A write to a TAP succeeds whatever becomes of the frame, so the evidence is in the interface's
//! counters. A link that has failed can look the same, and then flows that owe bytes are better off
//! if the gateway stays. So while there are flows, only drops that the device counts are evidence.

use std::time::{Duration, Instant};

use smart_default::SmartDefault;

/// How long frames must go missing. Some drivers bring their counters up to date only every 2 s.
const PATIENCE: Duration = Duration::from_millis(2100);
/// The fewest missing frames that count: a SYN and its first two repeats.
const FEWEST_FRAMES: u64 = 3;

/// How long the gateway stays out of the path at first. Each try at coming back that fails costs
/// connections a few seconds, so the pause grows by `BACKOFF` up to `LONGEST_PAUSE`.
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const BACKOFF: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// Totals at one moment.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reading {
    /// Frames that the gateway has written for the WAN.
    pub written: u64,
    pub interface: Transmissions,
    pub has_flows: bool,
}

/// What a device says of all frames that it was given, the gateway's among them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Transmissions {
    pub sent: u64,
    /// Drops and errors.
    pub failed: u64,
}

/// The evidence on which the gateway leaves the path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, derive_more::Display)]
#[display("the gateway gave it {written} frames, while it sent {} and dropped {}", interface.sent, interface.failed)]
pub struct Loss {
    written: u64,
    interface: Transmissions,
}

#[derive(Debug, SmartDefault)]
pub struct TxWatchdog {
    #[default(State::Starting)]
    state: State,
    #[default(FIRST_PAUSE)]
    next_pause: Duration,
}

#[derive(Debug, Clone, Copy)]
enum State {
    /// There is nothing to compare with yet.
    Starting,
    Trusting(Reading),
    /// With the time at which the suspicion began, and the flows' progress then.
    Suspecting(Reading, (Instant, u64)),
    Withdrawn {
        until: Instant,
        /// The first counters that were read after leaving.
        before: Option<Transmissions>,
    },
    /// The device drops frames without the gateway too, and has sent none since it had these totals.
    LinkAtFault(Transmissions),
}

impl TxWatchdog {
    /// Forgets the readings, which do not compare across attachments or a time without a carrier.
    pub fn restart(&mut self) {
        if !matches!(self.state, State::LinkAtFault(_)) {
            self.state = State::Starting;
        }
    }

    /// Says whether the gateway must leave the path, and for how long. `progress` gives a number
    /// that changes whenever a flow is spliced or delivers bytes, which proves that frames get out.
    /// `is_explained` is asked last, and says that the frames' destinations are unreachable.
    pub fn judge(
        &mut self,
        now: Instant,
        reading: Reading,
        progress: impl FnOnce() -> u64,
        is_explained: impl FnOnce() -> bool,
    ) -> Option<(Loss, Duration)> {
        let (before, suspicion) = match self.state {
            State::LinkAtFault(before) if before.sent == reading.interface.sent => return None,
            State::Trusting(before) => (before, None),
            State::Suspecting(before, suspicion) => (before, Some(suspicion)),
            _ => (reading, None),
        };
        let loss = Loss {
            written: reading.written.saturating_sub(before.written),
            interface: reading.interface.since(before.interface),
        };
        if !loss.is_suspect(reading.has_flows) {
            if loss.written > 0 && reading.has_flows && loss.interface.failed == 0 {
                self.next_pause = FIRST_PAUSE;
            }
            self.state = State::Trusting(reading);
            return None;
        }
        let Some((since, earlier_progress)) = suspicion else {
            self.state = State::Suspecting(before, (now, progress()));
            return None;
        };
        if now < since + PATIENCE || loss.written < FEWEST_FRAMES {
            return None;
        }
        if progress() != earlier_progress || is_explained() {
            self.state = State::Trusting(reading);
            return None;
        }
        let pause = self.next_pause;
        self.state = State::Withdrawn {
            until: now + pause,
            before: None,
        };
        Some((loss, pause))
    }

    pub fn is_suspecting(&self) -> bool {
        matches!(self.state, State::Suspecting(..))
    }

    pub fn is_withdrawn(&self) -> bool {
        matches!(self.state, State::Withdrawn { .. })
    }

    /// Ends a withdrawal when its time is up, or as soon as the link shows itself at fault.
    pub fn reconsider(&mut self, now: Instant, interface: Transmissions) {
        let State::Withdrawn { until, before } = &mut self.state else {
            return;
        };
        let meanwhile = interface.since(*before.get_or_insert(interface));
        if meanwhile.sent == 0 && meanwhile.failed > 0 {
            self.state = State::LinkAtFault(interface);
        } else if now >= *until {
            // Only frames that left without the gateway speak against it.
            if meanwhile.sent > 0 {
                self.next_pause = (self.next_pause * BACKOFF).min(LONGEST_PAUSE);
            }
            self.state = State::Starting;
        }
    }
}

impl Transmissions {
    fn since(self, before: Self) -> Self {
        Self {
            sent: self.sent.saturating_sub(before.sent),
            failed: self.failed.saturating_sub(before.failed),
        }
    }
}

impl Loss {
    /// The totals are not read at one instant, and the device counts other traffic too. So the
    /// question is only what became of most frames.
    fn is_suspect(self, has_flows: bool) -> bool {
        let is_most = |frames: u64| frames > self.written / 2;
        let vanished = !has_flows && !is_most(self.interface.sent);
        self.written > 0 && (is_most(self.interface.failed) || vanished)
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/port/monitor/tx_watchdog.rs"]
mod tests;

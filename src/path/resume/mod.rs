//! Careful Resume (RFC 9959): the one way in which a sender goes on at a rate that it has not
//! just measured. A new flow, a flow that is taken up, one that has paused and a shared link use it.
//!
//! ```text
//! Reconnaissance --> Unvalidated --> Validating --> normal
//!                    ^    |              |            ^
//!            a pause-+    +--------------+--> Safe Retreat
//! ```
//!
//! It departs from the RFC in one way: a lone loss counts as congestion only at a full buffer,
//! since a lossy link would otherwise end nearly every resumption. Windows are in segments.

use std::sync::Arc;

use smoltcp::time::{Duration, Instant};

use super::{Ack, Capacity, HostEntry, INITIAL_WINDOW, LossVerdict, Path};
use crate::units::seconds;

/// A window is trusted after a pause of up to this length: RFC 7661's non-validated period.
pub const RESUME_WITHIN: Duration = Duration::from_secs(300);
/// An RTT that has changed by this factor means another path (section 4.2.1).
const PATH_CHANGE: u32 = 2;
/// The share of PipeSize that a retreat ends with: CUBIC's Beta (section 3.5).
const BETA: f64 = 0.7;
/// So many timeouts take any window down to the initial one.
const MOST_TIMEOUTS: u32 = 64;

/// What the controller is asked to do.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Restart {
    /// Its window is out of date, after a pause of this many retransmission timeouts.
    Idle(u32),
    /// Go on after a pause at the rate that it had.
    Continue,
    /// Go on with slow start from this window.
    Jump(f64),
    /// The path bears this window and no more.
    Retreat(f64),
    /// The RTT has changed by this factor, and the rate has not.
    Scale(f64),
}

#[derive(Debug, Default)]
pub struct Resume {
    /// Where the sender finds and leaves the path's capacity.
    host: Option<Arc<HostEntry>>,
    phase: Option<Box<Phase>>,
}

#[derive(Debug, Clone, Copy)]
enum Phase {
    /// Until an initial window has been acknowledged. Without a capacity, the cache's is taken then.
    Reconnaissance { acked: f64, saved: Option<Capacity> },
    /// `pipe` is PipeSize. Packets that were sent from `since` on are unvalidated.
    Unvalidated {
        pipe: f64,
        since: Instant,
        cause: Cause,
    },
    /// Packets that were sent up to `until` are unvalidated.
    Validating {
        pipe: f64,
        until: Instant,
        cause: Cause,
    },
    SafeRetreat {
        pipe: f64,
        until: Instant,
        window: f64,
    },
}

#[derive(Debug, Clone, Copy)]
enum Cause {
    Jump,
    /// With the least and the most RTT that the same path can have.
    Pause(Duration, Duration),
}

impl Resume {
    /// A new flow may use what earlier ones to its `host` have measured.
    pub fn recall(&mut self, host: Arc<HostEntry>) {
        if host.is_known() {
            self.reconnoitre(None);
        }
        self.host = Some(host);
    }

    /// The sender itself has had this capacity before.
    pub fn regain(&mut self, saved: Capacity) {
        self.reconnoitre(Some(saved));
    }

    /// Sending resumes after `pause`. Only a sender that paces `may_continue` (RFC 7661, 4.4.2).
    pub fn on_pause(
        &mut self,
        path: &Path,
        pause: Duration,
        timeout: Duration,
        may_continue: bool,
    ) -> Option<Restart> {
        let timeouts = pause.total_micros() / timeout.total_micros().max(1);
        if timeouts == 0 {
            return None;
        }
        if !may_continue || pause > RESUME_WITHIN {
            return Some(Restart::Idle(timeouts.min(MOST_TIMEOUTS.into()) as u32));
        }
        if !matches!(self.phase.as_deref(), Some(Phase::Reconnaissance { .. })) {
            let cause = Cause::Pause(path.min_rtt / PATH_CHANGE, path.smoothed_rtt * PATH_CHANGE);
            let (pipe, since) = (INITIAL_WINDOW, path.now);
            self.phase = Some(Phase::Unvalidated { pipe, since, cause }.into());
        }
        Some(Restart::Continue)
    }

    /// `window` is the controller's, after it has had the ACK.
    pub fn on_ack(&mut self, ack: &Ack, window: f64) -> Option<Restart> {
        if let Some(host) = self.host.as_ref().filter(|_| ack.changes.reading) {
            host.observe(&ack.path);
        }
        let (Phase::Reconnaissance { acked: count, .. }
        | Phase::Unvalidated { pipe: count, .. }
        | Phase::Validating { pipe: count, .. }
        | Phase::SafeRetreat { pipe: count, .. }) = self.phase.as_deref_mut()?;
        *count += ack.segments;
        if ack.marked || matches!(ack.changes.loss, Some(LossVerdict::Overload(_))) {
            return self.on_congestion(ack.path.now, window);
        }
        let (next, restart) = self.advance(*self.phase.as_deref()?, ack, window);
        match (&mut self.phase, next) {
            (Some(phase), Some(next)) => **phase = next,
            _ => self.phase = None,
        }
        restart
    }

    pub fn on_loss(&mut self, path: &Path, window: f64) -> Option<Restart> {
        // After a pause the window is the controller's own, and so is the answer to a lone loss.
        let (Phase::Unvalidated {
            cause: Cause::Jump, ..
        }
        | Phase::Validating {
            cause: Cause::Jump, ..
        }
        | Phase::Reconnaissance { .. }) = self.phase.as_deref()?
        else {
            return None;
        };
        if path.sack && !path.estimate.is_buffer_full {
            return None;
        }
        self.on_congestion(path.now, window)
    }

    /// Section 3.6.
    pub fn on_timeout(&mut self) {
        self.phase = None;
    }

    /// The most that may be in flight, whatever the controller says.
    pub fn limit(&self) -> f64 {
        match self.phase.as_deref() {
            Some(Phase::SafeRetreat { window, .. }) => window.max(1.0),
            _ => f64::INFINITY,
        }
    }

    fn reconnoitre(&mut self, saved: Option<Capacity>) {
        self.phase = Some(Phase::Reconnaissance { acked: 0.0, saved }.into());
    }

    fn advance(&self, phase: Phase, ack: &Ack, window: f64) -> (Option<Phase>, Option<Restart>) {
        let (path, now) = (&ack.path, ack.path.now);
        let flight = f64::from(path.flight.in_flight) / f64::from(path.mss);
        match phase {
            // Section 3.2. The jump waits until the flow has a use for it.
            Phase::Reconnaissance { acked, saved }
                if acked >= INITIAL_WINDOW && ack.window_limited =>
            {
                let saved = saved.or_else(|| self.host.as_ref()?.claim(now));
                let jump = saved
                    .map(|it| jump_window(&it, path))
                    .filter(|&it| it > window);
                let (pipe, since, cause) = (flight, now, Cause::Jump);
                (
                    jump.and(Some(Phase::Unvalidated { pipe, since, cause })),
                    jump.map(Restart::Jump),
                )
            }
            // Section 3.3.
            Phase::Unvalidated { pipe, since, cause } if ack.sent.at >= since => {
                let validating = Some(Phase::Validating {
                    pipe,
                    until: now,
                    cause,
                });
                match cause {
                    Cause::Pause(least, most)
                        if ack.rtt.is_some_and(|rtt| rtt < least || rtt > most) =>
                    {
                        (None, Some(Restart::Idle(MOST_TIMEOUTS)))
                    }
                    Cause::Pause(..) => (validating, None),
                    Cause::Jump if flight > pipe => (validating, Some(Restart::Jump(flight))),
                    Cause::Jump => (None, Some(Restart::Jump(pipe.max(INITIAL_WINDOW)))),
                }
            }
            // Sections 3.4 and 3.5.
            Phase::Validating { until, .. } if ack.sent.at >= until => (None, None),
            Phase::SafeRetreat { pipe, until, .. } if ack.sent.at >= until => {
                (None, Some(Restart::Retreat(BETA * pipe)))
            }
            _ => (Some(phase), None),
        }
    }

    fn on_congestion(&mut self, now: Instant, window: f64) -> Option<Restart> {
        let phase = self
            .phase
            .take_if(|it| !matches!(**it, Phase::SafeRetreat { .. }))?;
        let (Phase::Unvalidated { pipe, .. } | Phase::Validating { pipe, .. }) = *phase else {
            return None;
        };
        self.host.iter().for_each(|host| host.forget());
        let (until, window) = (now, (pipe / 2.0).min(window));
        self.phase = Some(
            Phase::SafeRetreat {
                pipe,
                until,
                window,
            }
            .into(),
        );
        Some(Restart::Retreat(window))
    }
}

/// Half of the saved window, or nothing if the RTT shows another path.
fn jump_window(saved: &Capacity, path: &Path) -> f64 {
    if path.min_rtt <= saved.rtt / PATH_CHANGE || path.min_rtt >= saved.rtt * PATH_CHANGE {
        return 0.0;
    }
    path.segments(saved.rate, seconds(saved.rtt.min(path.min_rtt))) / 2.0
}

#[cfg(test)]
#[path = "../../../tests/unit/path/resume.rs"]
mod tests;

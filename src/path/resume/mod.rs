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

use super::{Ack, Capacity, HostEntry, INITIAL_WINDOW, LossVerdict, Path};
use crate::units::{Duration, Instant, seconds};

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
    under_way: Option<Box<Resumption>>,
}

#[derive(Debug, Clone, Copy)]
struct Resumption {
    phase: Phase,
    /// The segments that have been acknowledged. From the jump on, this is PipeSize.
    pipe: f64,
}

#[derive(Debug, Clone, Copy)]
enum Phase {
    /// Until an initial window has been acknowledged. Without a capacity, the cache's is taken then.
    Reconnaissance(Option<Capacity>),
    /// Packets that were sent from this time on are unvalidated.
    Unvalidated(Instant, Cause),
    /// Packets that were sent up to this time are unvalidated.
    Validating(Instant, Cause),
    SafeRetreat {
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
            self.enter(Phase::Reconnaissance(None), 0.0);
        }
        self.host = Some(host);
    }

    /// The sender itself has had this capacity before.
    pub fn regain(&mut self, saved: Capacity) {
        self.enter(Phase::Reconnaissance(Some(saved)), 0.0);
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
        if !matches!(self.phase(), Some(Phase::Reconnaissance(_))) {
            let cause = Cause::Pause(path.min_rtt / PATH_CHANGE, path.smoothed_rtt * PATH_CHANGE);
            self.enter(Phase::Unvalidated(path.now, cause), INITIAL_WINDOW);
        }
        Some(Restart::Continue)
    }

    /// `window` is the controller's, after it has had the ACK.
    pub fn on_ack(&mut self, ack: &Ack, window: f64) -> Option<Restart> {
        if let Some(host) = self.host.as_ref().filter(|_| ack.changes.reading) {
            host.observe(&ack.path);
        }
        self.under_way.as_mut()?.pipe += ack.segments;
        if ack.marked || matches!(ack.changes.loss, Some(LossVerdict::Overload(_))) {
            return self.on_congestion(ack.path.now, window);
        }
        self.advance(ack, window)
    }

    pub fn on_loss(&mut self, path: &Path, window: f64) -> Option<Restart> {
        // After a pause the window is the controller's own, and so is the answer to a lone loss.
        let (Phase::Unvalidated(_, Cause::Jump)
        | Phase::Validating(_, Cause::Jump)
        | Phase::Reconnaissance(_)) = self.phase()?
        else {
            return None;
        };
        (!path.sack || path.estimate.is_buffer_full)
            .then(|| self.on_congestion(path.now, window))?
    }

    /// Section 3.6.
    pub fn on_timeout(&mut self) {
        self.under_way = None;
    }

    /// The most that may be in flight, whatever the controller says.
    pub fn limit(&self) -> f64 {
        match self.phase() {
            Some(Phase::SafeRetreat { window, .. }) => window.max(1.0),
            _ => f64::INFINITY,
        }
    }

    fn phase(&self) -> Option<Phase> {
        Some(self.under_way.as_ref()?.phase)
    }

    fn enter(&mut self, phase: Phase, pipe: f64) {
        self.under_way = Some(Resumption { phase, pipe }.into());
    }

    fn advance(&mut self, ack: &Ack, window: f64) -> Option<Restart> {
        let (path, now) = (&ack.path, ack.path.now);
        let flight = f64::from(path.flight.in_flight) / f64::from(path.mss);
        // A phase that is over has the normal one after it, unless it names another.
        let is_over = |it: &mut Box<Resumption>| match it.phase {
            // The jump waits until the flow has a use for it.
            Phase::Reconnaissance(_) => it.pipe >= INITIAL_WINDOW && ack.window_limited,
            Phase::Unvalidated(at, _) | Phase::Validating(at, _) => ack.sent.at >= at,
            Phase::SafeRetreat { until, .. } => ack.sent.at >= until,
        };
        let Resumption { phase, pipe } = *self.under_way.take_if(is_over)?;
        let is_outside = |least, most| ack.rtt.is_some_and(|rtt| rtt < least || rtt > most);
        match phase {
            // Section 3.2.
            Phase::Reconnaissance(saved) => {
                let saved = saved.or_else(|| self.host.as_ref()?.claim(now))?;
                let jump = Some(jump_window(&saved, path)).filter(|&it| it > window)?;
                self.enter(Phase::Unvalidated(now, Cause::Jump), flight);
                Some(Restart::Jump(jump))
            }
            // Section 3.3.
            Phase::Unvalidated(_, Cause::Pause(least, most)) if is_outside(least, most) => {
                Some(Restart::Idle(MOST_TIMEOUTS))
            }
            Phase::Unvalidated(_, Cause::Jump) if flight <= pipe => {
                Some(Restart::Jump(pipe.max(INITIAL_WINDOW)))
            }
            Phase::Unvalidated(_, cause) => {
                self.enter(Phase::Validating(now, cause), pipe);
                matches!(cause, Cause::Jump).then_some(Restart::Jump(flight))
            }
            // Sections 3.4 and 3.5.
            Phase::Validating(..) => None,
            Phase::SafeRetreat { .. } => Some(Restart::Retreat(BETA * pipe)),
        }
    }

    fn on_congestion(&mut self, now: Instant, window: f64) -> Option<Restart> {
        let is_new = |it: &mut Box<Resumption>| !matches!(it.phase, Phase::SafeRetreat { .. });
        let Resumption { phase, pipe } = *self.under_way.take_if(is_new)?;
        if matches!(phase, Phase::Reconnaissance(_)) {
            return None;
        }
        self.host.iter().for_each(|host| host.forget());
        let (until, window) = (now, (pipe / 2.0).min(window));
        self.enter(Phase::SafeRetreat { until, window }, pipe);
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

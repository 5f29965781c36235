//! A link that all the flows of a rule cross, with one pace for them all.
//!
//! ```text
//! flow --ticket--> scheduler <--pace-- max_rate, and a macroflow if there is one
//!   |                                                      ^
//!   +--------------------- sends and ACKs -----------------+
//! ```
//!
//! Each flow has a [`Member`], through which it waits for its turns and reports its ACKs. Workers
//! share a link under one lock. All bytes here count their headers, as the link itself does.

mod baseline;
mod circuit_breaker;
mod delays;
mod holdback;
mod inward;
mod macroflow;
mod member;
mod narrow_path;
mod probe_rtt;
mod reductions;
mod send_log;
mod sole_flow;
mod trains;

use parking_lot::{Mutex, MutexGuard};
use smart_default::SmartDefault;

use crate::congestion::Algorithm;
use crate::path::{FRAME, HEADERS, Pace, Scheduler};
use crate::units::{Duration, Instant, Rate};
use circuit_breaker::CircuitBreaker;
use holdback::Sample;
use inward::{Finding, Hold};
use macroflow::Macroflow;

pub use inward::{FRESH_WINDOW, Grants, HoldState, QueueSignal};
pub use member::{Member, Priority};
pub use narrow_path::ByteCounts;

/// The way in is idle if less than a frame arrives in this time.
const IDLE_AFTER: Duration = Duration::from_secs(1);

/// What sets a link's pace.
#[derive(Debug, Clone, PartialEq)]
pub enum Pacing {
    /// Each flow's own controller, within the rule's `max_rate`.
    Cap,
    /// The rule's `max_rate`, until the circuit breaker trips.
    Fixed,
    /// One controller for all flows, within the rule's `max_rate`.
    Shared(Algorithm),
    /// `auto` for all downloads while they need holding, within the rule's `max_download_rate`.
    Inward,
}

impl Pacing {
    /// That of a rule with these settings, if its flows take turns.
    pub fn of(algorithm: &Algorithm, shared_bottleneck: bool, is_capped: bool) -> Option<Self> {
        match algorithm {
            Algorithm::Fixed(_) => Some(Self::Fixed),
            _ if shared_bottleneck => Some(Self::Shared(algorithm.clone())),
            _ => is_capped.then_some(Self::Cap),
        }
    }
}

/// The two ways across a shared link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Outward,
    /// What it sends is window, which a server may use late or never. So only what has arrived and
    /// what was granted in the last round trip count as sent.
    Inward,
}

/// A link at one moment.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct LinkReport {
    /// Zero until it has been measured.
    pub rate: Rate,
    /// The smoothed mean of its flows'.
    pub rtt: Duration,
    /// Since the link was made.
    pub counts: ByteCounts,
    /// The queue that stands at the link.
    pub queue: Duration,
    /// How long a busy flow waits in the gateway for its turn.
    pub wait: Duration,
    /// Far less has arrived than `fixed` was set to send.
    pub is_tripped: bool,
    /// On the way in, what is being done about the downloads. The rate is then that which arrives.
    pub hold: Option<HoldState>,
}

#[derive(Debug)]
pub struct SharedLink {
    pacing: Pacing,
    state: Mutex<State>,
}

#[derive(Debug, SmartDefault)]
struct State {
    /// The latest time that any worker has given.
    #[default(Instant::ZERO)]
    now: Instant,
    max_rate: Option<Rate>,
    scheduler: Scheduler,
    counts: ByteCounts,
    members_so_far: u64,
    members: usize,
    /// When a flow last left it.
    #[default(Instant::ZERO)]
    left_at: Instant,
    /// That of the flow of the latest ACK, with empty queues.
    latest_rtt: Duration,
    /// The queue that the packet of the latest ACK has met.
    latest_queue: Duration,
    /// From the first flow's data on, and under `fixed` while the breaker is tripped.
    macroflow: Option<Box<Macroflow>>,
    /// What an earlier process measured.
    recalled: Rate,
    /// Only `fixed` has one.
    breaker: Option<CircuitBreaker>,
    /// Only the way in has one.
    hold: Option<Hold>,
}

impl SharedLink {
    pub fn new(pacing: Pacing, max_rate: Option<Rate>) -> Self {
        let state = State {
            max_rate,
            breaker: (pacing == Pacing::Fixed).then(CircuitBreaker::default),
            hold: (pacing == Pacing::Inward).then(Hold::default),
            ..State::default()
        };
        Self {
            pacing,
            state: Mutex::new(state),
        }
    }

    pub fn pacing(&self) -> &Pacing {
        &self.pacing
    }

    pub fn members(&self) -> usize {
        self.lock().members
    }

    /// When a flow last left it.
    pub fn left_at(&self) -> Instant {
        self.lock().left_at
    }

    pub fn set_max_rate(&self, max_rate: Option<Rate>) {
        let mut state = self.lock();
        if std::mem::replace(&mut state.max_rate, max_rate) != max_rate {
            state.breaker = state.breaker.take().map(|_| CircuitBreaker::default());
        }
    }

    /// Zero until it has been measured or recalled.
    pub fn known_rate(&self) -> Rate {
        let state = self.lock();
        let measured = state.macroflow.as_ref().map_or(Rate::ZERO, |it| it.rate());
        match measured {
            Rate::ZERO => state.recalled,
            _ => measured,
        }
    }

    /// The first flows will venture half of this `rate`, by Careful Resume.
    pub fn recall(&self, rate: Rate) {
        self.lock().recalled = rate;
    }

    pub fn report(&self, now: Instant) -> LinkReport {
        let state = self.at(now);
        let (rate, rtt, queue) = match &state.macroflow {
            Some(it) => (it.rate(), it.smoothed_rtt(), it.estimate().queue),
            None => (
                state.max_rate.unwrap_or(state.recalled),
                state.latest_rtt + state.latest_queue,
                state.latest_queue,
            ),
        };
        let arriving = state.hold.as_ref().map(|it| it.arriving(now));
        let is_idle = arriving.map_or(state.scheduler.is_idle(), |it| {
            it.bytes_in(IDLE_AFTER) < FRAME.into()
        });
        let rate = arriving.unwrap_or(rate);
        let pace = (rate == Rate::ZERO).then(|| state.pace().rate);
        LinkReport {
            hold: state.hold.as_ref().map(Hold::state),
            rate,
            rtt,
            counts: state.counts,
            queue: if is_idle { Duration::ZERO } else { queue },
            wait: state.scheduler.wait(pace.unwrap_or(rate)),
            is_tripped: state.breaker.is_some() && state.macroflow.is_some(),
        }
    }

    fn on_new_download(&self, now: Instant) {
        let state = &mut *self.lock();
        if let Some((hold, macroflow)) = state.hold.as_mut().zip(state.macroflow.as_mut())
            && hold.on_new_flow(now)
        {
            macroflow.on_idle(now);
        }
    }

    /// Whether windows are granted in turns and in which state, and the queue on the way in.
    fn rationing(&self, now: Instant) -> (Option<HoldState>, Duration) {
        let state = self.at(now);
        let hold = state.hold.as_ref().map_or(HoldState::Open, Hold::state);
        let is_rationed = hold != HoldState::Open || state.max_rate.is_some();
        let queue = state.macroflow.as_ref().map(|it| it.estimate().queue);
        (is_rationed.then_some(hold), queue.unwrap_or_default())
    }

    /// Locks the link, and brings it up to `now`.
    fn at(&self, now: Instant) -> MutexGuard<'_, State> {
        let mut state = self.lock();
        state.advance(now);
        state
    }

    /// A flow that panics is ended, and the others go on with what it left.
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}

impl State {
    fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
        if matches!(&self.breaker, Some(it) if !it.is_tripped(self.now)) {
            self.macroflow = None;
        }
        let pace = self.pace();
        self.scheduler.advance(self.now, &pace);
        if let Some(macroflow) = &mut self.macroflow {
            macroflow.advance(self.now, self.scheduler.is_blocked());
        }
        if let Some(hold) = &mut self.hold {
            hold.advance(self.now, self.scheduler.has_backlog());
        }
    }

    fn pace(&self) -> Pace {
        let most = self.max_rate.unwrap_or(Rate::UNLIMITED);
        let own = match self.hold.as_ref().map(|it| (it.state(), it.closing_pace())) {
            Some((HoldState::Open | HoldState::Yielding, _)) => None,
            Some((HoldState::Closing, rate)) => Some(Pace::UNLIMITED.within(rate)),
            Some((HoldState::Holding, _)) | None => {
                self.macroflow.as_ref().map(|it| it.pace(self.now))
            }
        };
        own.unwrap_or(Pace::UNLIMITED).within(most)
    }

    /// A flow of this `rtt` is about to take a ticket.
    fn wake(&mut self, pacing: &Pacing, rtt: Duration) {
        self.make_macroflow(pacing, rtt);
        if let Some(macroflow) = self.macroflow.as_mut().filter(|_| self.scheduler.is_idle()) {
            macroflow.wake(self.now, rtt);
        }
    }

    fn make_macroflow(&mut self, pacing: &Pacing, rtt: Duration) {
        let (algorithm, direction) = match (pacing, &self.macroflow) {
            (Pacing::Shared(algorithm), None) => (algorithm.clone(), Direction::Outward),
            (Pacing::Inward, None) => (Algorithm::auto(), Direction::Inward),
            _ => return,
        };
        let mut macroflow = Macroflow::new(self.now, direction, algorithm, rtt);
        macroflow.regain(self.now, self.recalled);
        self.macroflow = Some(macroflow.into());
    }

    fn on_arrival(&mut self, sample: Sample, is_rationed: bool) {
        self.on_ack(sample);
        let Some((hold, macroflow)) = self.hold.as_mut().zip(self.macroflow.as_mut()) else {
            return;
        };
        hold.on_arrival(self.now, sample.bytes, is_rationed);
        if hold.state() != HoldState::Holding {
            macroflow.assume_same_route();
        }
        match hold.review(self.now, macroflow.estimate(), macroflow.is_contested()) {
            Some(Finding::Emptied) => macroflow.on_emptied(self.now),
            Some(Finding::TakeOver(rate)) => macroflow.take_over(self.now, rate),
            None => {}
        }
    }

    fn on_ack(&mut self, sample: Sample) {
        self.counts.delivered += sample.bytes;
        self.latest_rtt = sample.base_rtt;
        self.latest_queue = sample.delay.map_or(self.latest_queue, |it| it.queue);
        if let Some(macroflow) = &mut self.macroflow {
            macroflow.on_ack(self.now, sample, self.scheduler.wait(macroflow.rate()));
        }
        let Some((breaker, set)) = self.breaker.as_mut().zip(self.max_rate) else {
            return;
        };
        let (rtt, is_busy) = (sample.base_rtt, self.scheduler.has_backlog());
        if let Some(arrived) = breaker.on_delivery(self.now, self.counts, rtt, set, is_busy) {
            let mut macroflow =
                Macroflow::new(self.now, Direction::Outward, Algorithm::auto(), rtt);
            macroflow.retreat(self.now, set, arrived);
            self.macroflow = Some(macroflow.into());
        }
    }
}

/// `payload` with the headers of its segments.
fn on_the_wire(payload: u64, mss: u64) -> u64 {
    payload + payload.div_ceil(mss) * HEADERS
}

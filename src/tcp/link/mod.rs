//! A link that all the flows of a rule cross, with one pace for them all.
//!
//! ```text
//! flow --ticket--> scheduler <--pace-- macroflow (shared_bottleneck) or circuit breaker (fixed)
//!   |                                      ^
//!   +------------- sends and ACKs ---------+
//! ```
//!
//! Each flow has a [`Member`], through which it waits for its turns and reports its ACKs. Workers
//! share a link under one lock. All bytes here count their headers, as the link itself does.

mod baseline;
mod calibration;
mod circuit_breaker;
mod macroflow;
mod member;
mod narrow_path;
mod scheduler;
mod send_log;
mod trains;
mod witness;

use std::sync::{Mutex, MutexGuard, PoisonError};

use smoltcp::time::{Duration, Instant};

use crate::congestion::{Algorithm, auto};
use crate::path::HEADERS;
use crate::units::{Rate, duration, seconds};
use circuit_breaker::CircuitBreaker;
use macroflow::{Macroflow, Sample};
use narrow_path::Fates;
use scheduler::{Pace, Scheduler};
use send_log::{Gap, SendLog};

pub use member::Member;

/// The bytes of a full Ethernet frame.
const FRAME: u32 = 1514;
/// The flows' mean RTT is taken over the bytes of two round trips, and at least this many.
const LEAST_RTT_MEMORY: f64 = 32.0 * FRAME as f64;

/// What sets a link's pace.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Governor {
    /// `auto`, with these constants.
    Measured(auto::Tuning),
    /// The rule's `max_rate`.
    Fixed,
}

impl Governor {
    /// That of a rule with this algorithm, if its flows share a link.
    pub fn of(algorithm: &Algorithm, shared_bottleneck: bool) -> Option<Self> {
        match algorithm {
            Algorithm::Fixed(_) => Some(Self::Fixed),
            Algorithm::Auto(tuning) if shared_bottleneck => Some(Self::Measured(*tuning)),
            _ => shared_bottleneck.then(|| Self::Measured(auto::Tuning::default())),
        }
    }
}

/// A link at one moment.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct LinkReport {
    /// Zero until it has been measured.
    pub rate: Rate,
    /// The queue that stands at the link.
    pub queue: Duration,
    /// How long a busy flow waits in the gateway for its turn.
    pub wait: Duration,
    /// Far less has arrived than `fixed` was set to send.
    pub is_tripped: bool,
}

#[derive(Debug)]
pub struct SharedLink {
    governor: Governor,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    /// The latest time that any worker has given.
    now: Instant,
    max_rate: Option<Rate>,
    scheduler: Scheduler,
    log: SendLog,
    fates: Fates,
    members_so_far: u64,
    /// What the next send comes after.
    gap: Option<Gap>,
    /// The mean of the flows' least RTTs, weighted by their bytes, in seconds.
    rtt: f64,
    /// The queue that the packet of the latest ACK has met.
    latest_queue: Duration,
    /// Absent until the first flow has data, and under `fixed`.
    macroflow: Option<Box<Macroflow>>,
    /// What an earlier process measured.
    recalled: Rate,
    breaker: CircuitBreaker,
}

impl SharedLink {
    pub fn new(governor: Governor, max_rate: Option<Rate>) -> Self {
        let state = State {
            now: Instant::ZERO,
            max_rate,
            scheduler: Scheduler::default(),
            log: SendLog::default(),
            fates: Fates::default(),
            members_so_far: 0,
            gap: None,
            rtt: 0.0,
            latest_queue: Duration::ZERO,
            macroflow: None,
            recalled: Rate::ZERO,
            breaker: CircuitBreaker::default(),
        };
        Self {
            governor,
            state: Mutex::new(state),
        }
    }

    pub fn governor(&self) -> Governor {
        self.governor
    }

    pub fn set_max_rate(&self, max_rate: Option<Rate>) {
        let mut state = self.lock();
        if std::mem::replace(&mut state.max_rate, max_rate) != max_rate {
            state.breaker = CircuitBreaker::default();
        }
    }

    /// Zero until it has been measured or recalled.
    pub fn known_rate(&self) -> Rate {
        let state = self.lock();
        state
            .macroflow
            .as_ref()
            .map_or(state.recalled, |it| it.rate())
    }

    /// The first flows will venture half of this `rate`, as in Careful Resume.
    pub fn recall(&self, rate: Rate) {
        self.lock().recalled = rate;
    }

    pub fn report(&self, now: Instant) -> LinkReport {
        let state = self.at(now);
        let (rate, queue) = match (&state.macroflow, state.max_rate) {
            (Some(macroflow), _) => (macroflow.rate(), macroflow.estimate().queue),
            (None, Some(set)) => (state.breaker.rate(set), state.latest_queue),
            (None, None) => (state.recalled, state.latest_queue),
        };
        let is_idle = state.scheduler.is_idle();
        LinkReport {
            rate,
            queue: if is_idle { Duration::ZERO } else { queue },
            wait: state.scheduler.wait(state.pace().rate),
            is_tripped: state.breaker.is_tripped(),
        }
    }

    /// Locks the link, and brings it up to `now`.
    fn at(&self, now: Instant) -> MutexGuard<'_, State> {
        let mut state = self.lock();
        state.advance(now);
        state
    }

    /// A flow that panics is ended, and the others go on with what it left.
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
        let pace = self.pace();
        self.scheduler.advance(self.now, &pace);
        if self.scheduler.is_blocked() {
            self.gap.get_or_insert(Gap::FullWindow);
        }
        if let Some(macroflow) = &mut self.macroflow {
            macroflow.release(self.now, &self.log);
        }
    }

    fn pace(&self) -> Pace {
        let most = self.max_rate.unwrap_or(Rate::UNLIMITED);
        let Some(macroflow) = &self.macroflow else {
            let rate = self.breaker.pace(most);
            return Pace {
                rate,
                peak: rate,
                room: f64::INFINITY,
                trickle: rate,
            };
        };
        let pace = macroflow.pace(self.now, &self.log);
        Pace {
            rate: pace.rate.min(most),
            peak: pace.peak.min(most),
            ..pace
        }
    }

    /// A flow of this `rtt` is about to take a ticket.
    fn wake(&mut self, governor: Governor, rtt: Duration) {
        if !self.scheduler.is_idle() {
            return;
        }
        self.gap = Some(Gap::NoData);
        let pause = self.now - self.log.last_send().unwrap_or(Instant::ZERO);
        if seconds(pause) >= self.rtt {
            self.rtt = seconds(rtt);
        }
        if let Governor::Measured(tuning) = governor {
            let begin = || Box::new(Macroflow::new(self.now, tuning, rtt));
            let macroflow = self.macroflow.get_or_insert_with(begin);
            macroflow.wake(self.now, duration(self.rtt), &self.log);
            let recalled = std::mem::take(&mut self.recalled);
            if recalled > Rate::ZERO {
                macroflow.raise_to(self.now, recalled * 0.5, &self.log);
            }
        }
    }

    fn on_send(&mut self, now: Instant, bytes: u64, rtt: Duration) {
        // The flow will know the packet by its own time, so the log must not have a later one.
        let at = now.max(self.log.last_send().unwrap_or(now));
        self.log.on_send(at, bytes, self.gap.take());
        let memory = (2.0 * self.pace().rate.bytes_per_second() * self.rtt).max(LEAST_RTT_MEMORY);
        self.rtt += (bytes as f64 / memory).min(1.0) * (seconds(rtt) - self.rtt);
        if let Some(macroflow) = &mut self.macroflow {
            macroflow.on_send(duration(self.rtt), &self.log);
        }
    }

    /// How much later a packet left its `queue` than one that was sent after it, and how much of that
    /// may be noise. `None` under `fixed`, whose flows have no controller to fall back on.
    fn lag(&self, sent_at: Instant, queue: Duration) -> Option<(Duration, Duration)> {
        let estimate = self.macroflow.as_ref()?.estimate();
        let lag = self
            .log
            .longest_wait(sent_at)
            .map_or(Duration::ZERO, |most| queue.max(most) - most);
        Some((lag, (estimate.jitter + estimate.bunching) * 2))
    }

    fn on_ack(&mut self, sample: Sample) {
        self.fates.delivered += sample.bytes;
        if let Some(delay) = sample.delay {
            self.latest_queue = delay.queue;
            self.log.note_queue(sample.sent_at, delay.queue);
        }
        match (&mut self.macroflow, self.max_rate) {
            (Some(macroflow), _) => {
                macroflow.on_ack(self.now, sample, &self.log);
                let cycle = self.scheduler.wait(macroflow.rate());
                macroflow.calibrate(self.now, cycle, &self.log);
            }
            (None, Some(set)) => {
                let rtt = duration(self.rtt);
                self.breaker
                    .on_delivery(self.now, sample.bytes, &self.log, rtt, set);
            }
            (None, None) => {}
        }
    }
}

/// `payload` with the headers of its segments.
fn on_the_wire(payload: u64, mss: u64) -> u64 {
    payload + payload.div_ceil(mss) * HEADERS
}

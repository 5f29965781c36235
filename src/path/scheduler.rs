//! The order in which flows send that share a pace: `max_rate`, `fixed` or `shared_bottleneck`.
//!
//! A flow takes a ticket for its next few segments, waits until the link's pace has served all the
//! bytes that were booked before, and only then takes another. So busy flows take turns, and what
//! one leaves goes to the others. Tickets count bytes and not time, so a change of pace acts at
//! once on all that wait. Sparse flows have a line of their own, as in FQ-CoDel (RFC 8290), and so
//! have flows in the background.

use smart_default::SmartDefault;

use super::{FRAME, INITIAL_WINDOW};
use crate::units::{Duration, Instant, Rate, duration, seconds};

/// One turn lasts this long at the link's rate, as a burst of a flow's own pacer does.
const TURN: Duration = Duration::from_micros(500);
/// It holds at least this many segments, so that the receiver does not delay its ACK.
const LEAST_SEGMENTS: u64 = 2;
/// A flow that is this many turns from its own wakes only for that, and not earlier to check.
const NEAR_TURNS: u64 = 8;
/// Pace that nobody has used is kept for this long, which makes good a timer that fires late, and
/// up to an initial window, which a short message may send at once.
const SPARE_TIME: Duration = Duration::from_millis(2);
const SPARE_BYTES: f64 = INITIAL_WINDOW * FRAME as f64;
/// More bytes than any flow can save up. A long pause adds no more to the fair share, whose later
/// steps would be lost to rounding.
const MOST_FAIR_STEP: f64 = 1e6;
/// The most of the pace that sparse flows get while others wait.
const SPARSE_SHARE: f64 = 0.75;
/// The share of the pace that flows in the background keep while others wait.
const BACKGROUND_SHARE: f64 = 0.05;
/// While the window is full, a flow asks again after this part of the time for which it has been,
/// within these bounds. The ACK that opens it may be for another flow, in another worker.
const RETRY_DIVISOR: u32 = 8;
const LEAST_RETRY: Duration = Duration::from_micros(250);
const LONGEST_RETRY: Duration = Duration::from_millis(50);

/// How fast the link may be served.
#[derive(Debug, Clone, Copy)]
pub struct Pace {
    pub rate: Rate,
    /// The most that `rate` may soon become.
    pub peak: Rate,
    /// The bytes that the link's window has room for.
    pub room: f64,
    /// The rate while it has none. Its ACKs reopen a window that a dead host has filled.
    pub trickle: Rate,
}

impl Pace {
    pub const UNLIMITED: Self = Self {
        rate: Rate::UNLIMITED,
        peak: Rate::UNLIMITED,
        room: f64::INFINITY,
        trickle: Rate::UNLIMITED,
    };

    pub fn within(self, most: Rate) -> Self {
        Self {
            rate: self.rate.min(most),
            peak: self.peak.min(most),
            ..self
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Sparse,
    Bulk,
    Background,
}

/// A place in a line: the bytes that were booked before it.
#[derive(Debug, Clone, Copy)]
pub struct Ticket {
    class: Class,
    place: f64,
}

#[derive(Debug, Default, Clone, Copy)]
struct Line {
    booked: f64,
    served: f64,
}

#[derive(Debug, SmartDefault)]
pub struct Scheduler {
    sparse: Line,
    bulk: Line,
    background: Line,
    /// Tickets that have not been handed in.
    waiting: u32,
    waiting_in_background: u32,
    #[default(SPARE_BYTES)]
    spare: f64,
    /// The bytes that a flow which was always busy would have got so far.
    fair_share: f64,
    #[default(Instant::ZERO)]
    updated: Instant,
    blocked_since: Option<Instant>,
    #[default(true)]
    is_idle: bool,
}

impl Scheduler {
    /// The payload of one turn at this `rate`.
    pub fn turn(rate: Rate, mss: u64) -> u64 {
        (rate.bytes_in(TURN) / mss).max(LEAST_SEGMENTS) * mss
    }

    pub fn fair_share(&self) -> f64 {
        self.fair_share
    }

    /// The link has gone unused for want of data since the last booking.
    pub fn is_idle(&self) -> bool {
        self.is_idle
    }

    /// The sparse line is not bound by the window, so a crowd of new flows must not all join it.
    pub fn is_crowded(&self) -> bool {
        self.sparse.backlog() > SPARE_BYTES
    }

    pub fn has_backlog(&self) -> bool {
        self.bulk.backlog() + self.background.backlog() > 0.0
    }

    pub fn is_blocked(&self) -> bool {
        self.blocked_since.is_some()
    }

    /// How long a busy flow waits for its turn at `rate`.
    pub fn wait(&self, rate: Rate) -> Duration {
        duration(self.bulk.backlog() / rate.bytes_per_second().max(1.0))
    }

    /// Serves the lines up to `now`.
    pub fn advance(&mut self, now: Instant, pace: &Pace) {
        let elapsed = seconds(now - std::mem::replace(&mut self.updated, now));
        let earned = pace.rate.bytes_per_second() * elapsed;
        let sharers = (self.waiting - self.waiting_in_background).max(1);
        self.fair_share += (earned / f64::from(sharers)).min(MOST_FAIR_STEP);

        let mut budget = self.spare + earned;
        let mut room = pace.room.max(pace.trickle.bytes_per_second() * elapsed);
        let least = self.background.serve(earned.min(room) * BACKGROUND_SHARE);
        (budget, room) = (budget - least, room - least);
        let reserved = (budget * (1.0 - SPARSE_SHARE))
            .min(self.bulk.backlog())
            .min(room);
        budget -= self.sparse.serve(budget - reserved);
        let bulk = self.bulk.serve(budget.min(room));
        (budget, room) = (budget - bulk, room - bulk);
        // A flow whose timer is late has no ticket for the moment, and is about to use what is spare.
        let is_contended = self.waiting > self.waiting_in_background;
        let kept = if is_contended { most_spare(pace) } else { 0.0 };
        budget -= self.background.serve((budget - kept).min(room));

        let is_blocked = pace.room <= 0.0 && self.has_backlog();
        self.blocked_since = is_blocked.then(|| self.blocked_since.unwrap_or(now));
        let most = most_spare(pace);
        self.is_idle |= self.waiting == 0 && budget > most;
        // What a full window has held back would leave in one burst with the next ACK. As much does as
        // a host sends then: the pair that was acknowledged, and one for the window's growth.
        let burst = ((LEAST_SEGMENTS + 1) * u64::from(FRAME)) as f64;
        self.spare = budget.min(if is_blocked { burst } else { most });
    }

    pub fn book(&mut self, class: Class, bytes: u64) -> Ticket {
        self.waiting += 1;
        self.is_idle = false;
        let line = match class {
            Class::Sparse => &mut self.sparse,
            Class::Bulk => &mut self.bulk,
            Class::Background => &mut self.background,
        };
        self.waiting_in_background += u32::from(class == Class::Background);
        let place = line.booked;
        line.booked += bytes as f64;
        Ticket { class, place }
    }

    /// When to ask again, unless the ticket's turn has come.
    pub fn delay(&self, ticket: Ticket, pace: &Pace) -> Option<Duration> {
        let (line, blocked_since) = match ticket.class {
            Class::Sparse => (&self.sparse, None),
            Class::Bulk => (&self.bulk, self.blocked_since),
            Class::Background => (&self.background, self.blocked_since),
        };
        let ahead = ticket.place - line.served;
        if ahead < 1.0 {
            return None;
        }
        // One that is far back would oversleep if the pace rose meanwhile.
        let is_near = ahead <= (NEAR_TURNS * Self::turn(pace.peak, FRAME.into())) as f64;
        let rate = if is_near { pace.rate } else { pace.peak };
        let mut delay =
            duration(ahead / rate.bytes_per_second().max(1.0)) + Duration::from_micros(1);
        if ticket.class == Class::Background && self.waiting > self.waiting_in_background {
            // The others may finish meanwhile.
            delay = duration(seconds(delay) / BACKGROUND_SHARE).min(delay.max(LONGEST_RETRY));
        }
        Some(blocked_since.map_or(delay, |since| {
            delay.max(((self.updated - since) / RETRY_DIVISOR).clamp(LEAST_RETRY, LONGEST_RETRY))
        }))
    }

    /// A ticket has been used, or is no longer wanted.
    pub fn hand_in(&mut self, ticket: Ticket) {
        self.waiting -= 1;
        self.waiting_in_background -= u32::from(ticket.class == Class::Background);
    }
}

fn most_spare(pace: &Pace) -> f64 {
    (pace.rate.bytes_in(SPARE_TIME) as f64).max(SPARE_BYTES)
}

impl Line {
    fn backlog(&self) -> f64 {
        self.booked - self.served
    }

    /// Returns how much of `budget` it has taken.
    fn serve(&mut self, budget: f64) -> f64 {
        let taken = budget.min(self.backlog()).max(0.0);
        self.served += taken;
        taken
    }
}

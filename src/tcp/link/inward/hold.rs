//! Whether a link's downloads are rationed.
//!
//! ```text
//!        a queue stands           it empties
//! Open -----------------> Closing ------------> Holding
//!  ^                       |  ^  ^               |   |
//!  |            it stays   v  |  +---------------+   | no flow waits for its turn
//!  |                     Yielding     auto finds a rival
//!  +-------------------------------------------------+
//! ```
//!
//! A window cannot be taken back, so a link that has been open must first let its flows use up what
//! they have. That empties the queue if it was theirs. If it stays, it belongs to traffic that no
//! window steers, and holding TCP back would only hand that traffic the link.

use HoldState::{Closing, Holding, Open, Yielding};
use smart_default::SmartDefault;

use crate::label::labelled;
use crate::path::{Estimate, FRAME, MovingRate};
use crate::units::{Duration, Instant, Rate, duration};

/// A queue is short up to this long, besides the jitter and the time of these many frames. It is
/// CoDel's target (RFC 8289).
const SHORT_QUEUE: (Duration, f64) = (Duration::from_millis(5), 3.0);
/// A longer one has stood after this many round trips and this long. A fetch that is over by then
/// is never held.
const STANDING: (u32, Duration) = (2, Duration::from_millis(500));
/// The link is not full while its rate still grows by this factor in that time, as in BBR's start.
const GROWTH: f64 = 1.25;
/// The share of the link's rate that is granted while closing. It is BBRv3's gain in ProbeBW_DOWN.
const CLOSING_GAIN: f64 = 0.9;
/// Closing has failed if the queue has not fallen by this part within so many round trips, and as
/// long as a radio link's pause.
const PROGRESS_DIVISOR: u32 = 8;
const PATIENCE: (u32, Duration) = (2, Duration::from_millis(200));
/// Earlier windows are used up once they admit less than this share of what arrives.
const USED_UP: f64 = 0.1;
/// TCP has been displaced if less than this share arrives of what did, though a queue stands.
const DISPLACED_BELOW: f64 = 0.75;
/// TCP may be starved if a queue stands while it gets less than this share of its highest rate. The
/// controller need not notice, since it aims for a longer queue at a lower rate.
const STARVED_BELOW: f64 = 0.5;
/// That holds unless its rate swings by this much, as a link with fades does.
const FADING_FROM: f64 = 0.04;
/// The link may have become slower, so each time that it takes hold leaves this share of that rate.
const HIGHEST_KEPT: f64 = 0.9;
/// The link yields for this many round trips and this long. Each try to close costs TCP its share
/// for a while, so the time doubles when it fails again, up to so many times.
const YIELDING: (u32, Duration) = (32, Duration::from_secs(6));
const MOST_DOUBLINGS: u32 = 3;
/// The other traffic seems to have ended if the mean rate over this time has grown by this factor, and is
/// within this share of the highest.
const RELIEF: (Duration, f64, f64) = (Duration::from_secs(1), 1.1, 0.95);
/// It opens when no flow has waited for its turn for this many round trips and this long. It closes
/// anew when TCP has seemed starved for as long.
const UNUSED: (u32, Duration) = (8, Duration::from_secs(1));
/// Rates are means over a round trip, and at least this long.
const LEAST_SPAN: Duration = Duration::from_millis(50);

labelled! {
    HoldState {
        /// No queue stands, so the windows are as wide as on any other link.
        Open = "open",
        Closing = "closing",
        Holding = "holding",
        /// Other traffic holds the queue, so the windows are wide again.
        Yielding = "yielding",
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Finding {
    /// The downloads have nothing left in the queue.
    Emptied,
    /// There is no other queue either, so the link's controller goes on from this rate.
    TakeOver(Rate),
}

#[derive(Debug, SmartDefault)]
pub struct Hold {
    #[default(Open)]
    state: HoldState,
    /// Since when the reason to leave the state has held.
    #[default(Instant::ZERO)]
    since: Instant,
    /// What arrived then, and the queue.
    rate: Rate,
    queue: Duration,
    rtt: Duration,
    #[default(Instant::ZERO)]
    arrived_at: Instant,
    arriving: MovingRate,
    /// The part of that which was admitted without a turn.
    unrationed: MovingRate,
    mean: MovingRate,
    highest_mean: Rate,
    /// When TCP was last seen not to be starved.
    #[default(Instant::ZERO)]
    thriving_at: Instant,
    /// The times in a row that it has yielded, and when it last stopped.
    #[default((0, Instant::ZERO))]
    yields: (u32, Instant),
}

impl Hold {
    pub fn state(&self) -> HoldState {
        self.state
    }

    pub fn arriving(&self, now: Instant) -> Rate {
        self.arriving.get(now, self.span())
    }

    pub fn closing_pace(&self) -> Rate {
        self.rate * CLOSING_GAIN
    }

    pub fn advance(&mut self, now: Instant, has_backlog: bool) {
        match self.state {
            Holding if has_backlog => self.since = now,
            Holding if self.has_lasted(now, UNUSED) => self.enter(now, Open),
            // Nothing arrives that could decide it.
            Closing if self.has_lasted(now, YIELDING) => self.enter(now, Open),
            Yielding if self.has_lasted(now, YIELDING) => self.watch_yielding(now),
            _ => {}
        }
    }

    pub fn on_arrival(&mut self, now: Instant, bytes: u64, is_rationed: bool) {
        let span = self.span();
        // A queue that was read before a silence has not stood.
        if now > self.arrived_at + self.time(STANDING) / 4 {
            self.thriving_at = now;
            if self.state == Open {
                self.since = now;
            }
        }
        self.arrived_at = now;
        self.arriving.add(now, bytes, span);
        self.mean.add(now, bytes, RELIEF.0);
        self.highest_mean = self.highest_mean.max(self.mean(now));
        self.unrationed
            .add(now, bytes * u64::from(!is_rationed), span);
    }

    /// A connection has just got through its handshake, so a silence is no outage. Returns whether
    /// the link is idle.
    pub fn on_new_flow(&mut self, now: Instant) -> bool {
        let is_idle = now > self.arrived_at + self.span();
        if is_idle && self.state != Yielding {
            self.enter(now, Open);
        }
        is_idle
    }

    pub fn review(
        &mut self,
        now: Instant,
        estimate: &Estimate,
        is_contested: bool,
    ) -> Option<Finding> {
        let (arriving, queue) = (self.arriving(now), estimate.queue);
        self.rtt = estimate.base_rtt;
        let frames = SHORT_QUEUE.1 * f64::from(FRAME)
            / arriving.max(self.highest_mean).bytes_per_second().max(1.0);
        let is_short = queue <= SHORT_QUEUE.0 + estimate.jitter + duration(frames);
        let is_fading = estimate.swing.get() > FADING_FROM;
        if is_short || is_fading || arriving > self.highest_mean * STARVED_BELOW {
            self.thriving_at = now;
        }
        match self.state {
            Open if is_short || arriving > self.rate * GROWTH => self.enter(now, Open),
            Open if self.has_lasted(now, STANDING) => self.close(now, queue),
            Closing | Holding if !is_short && self.is_displaced(now) => self.give_way(now),
            Holding if is_contested || now >= self.thriving_at + self.time(UNUSED) => {
                self.close(now, queue)
            }
            Closing if is_short => {
                (self.state, self.since) = (Holding, now);
                self.highest_mean = self.highest_mean * HIGHEST_KEPT;
                return Some(Finding::TakeOver(self.rate));
            }
            Closing => return self.watch_closing(now, queue),
            Open | Holding | Yielding => {}
        }
        None
    }

    fn close(&mut self, now: Instant, queue: Duration) {
        self.enter(now, Closing);
        // Just after a silence, little has arrived within the latest round trip.
        self.rate = self.rate.max(self.mean(now) * STARVED_BELOW);
        self.queue = queue;
    }

    fn watch_closing(&mut self, now: Instant, queue: Duration) -> Option<Finding> {
        let is_using_up = self.unrationed.get(now, self.span()) > self.arriving(now) * USED_UP;
        if is_using_up || queue < self.queue - self.queue / PROGRESS_DIVISOR {
            (self.since, self.queue) = (now, queue);
        }
        let stalled = now - self.since;
        let patience = ((self.rtt + queue) * PATIENCE.0).max(PATIENCE.1);
        if stalled >= patience {
            self.give_way(now);
        }
        (stalled >= patience / 2).then_some(Finding::Emptied)
    }

    /// A rival that paces leaves no queue when TCP steps back, and shows only by taking its rate. So
    /// does a fade, so this counts only where a rival has just been.
    fn is_displaced(&self, now: Instant) -> bool {
        self.is_on_probation(now) && self.arriving(now) < self.rate * DISPLACED_BELOW
    }

    fn is_on_probation(&self, now: Instant) -> bool {
        let (count, stopped_at) = self.yields;
        count > 0 && now < stopped_at + self.time(YIELDING)
    }

    fn give_way(&mut self, now: Instant) {
        self.yields.0 = match self.is_on_probation(now) {
            true => self.yields.0.saturating_add(1),
            false => 1,
        };
        (self.state, self.since) = (Yielding, now);
        self.rate = self.rate.max(self.mean(now));
    }

    fn watch_yielding(&mut self, now: Instant) {
        let mean = self.mean(now);
        self.rate = self.rate.min(mean);
        let is_relieved = mean > self.rate * RELIEF.1 && mean > self.highest_mean * RELIEF.2;
        let longest = self.time(YIELDING) << (self.yields.0 - 1).min(MOST_DOUBLINGS);
        if is_relieved || now >= self.since + longest {
            self.yields.1 = now;
            self.enter(now, Open);
        }
    }

    fn enter(&mut self, now: Instant, state: HoldState) {
        (self.state, self.since, self.rate) = (state, now, self.arriving(now));
    }

    fn has_lasted(&self, now: Instant, length: (u32, Duration)) -> bool {
        now >= self.since + self.time(length)
    }

    fn time(&self, (rounds, least): (u32, Duration)) -> Duration {
        (self.rtt * rounds).max(least)
    }

    fn mean(&self, now: Instant) -> Rate {
        self.mean.get(now, RELIEF.0)
    }

    fn span(&self) -> Duration {
        self.rtt.max(LEAST_SPAN)
    }
}

//! Multi-Rate AIMD (Psaras, Dianati and Tafazolli): the increase factor is itself increased
//! additively and decreased multiplicatively, and ECN marks slow its growth.

use smart_default::SmartDefault;

use super::{Controller, Departure, Internals, Timeout, Window, constants};
use crate::path::{Ack, Path, Restart};
use crate::units::{Duration, Fraction, Instant, seconds};

/// Marks persist while no more than this many round trips pass between them.
const MARK_GAP: u32 = 3;
/// Less delay than this is never taken for a queue.
const MIN_RISE: Duration = Duration::from_millis(2);
/// Marks alone take the factor no lower. Under endless marks a small window never earns the full
/// acceleration, so its factor would sink to nothing while larger windows kept theirs.
const LEAST_MARKED_INCREASE: f64 = 0.5;

constants! {
    /// a′: what the increase factor gains in a round trip.
    acceleration: f64 = 0.5, within 0.0..=10.0;
    /// a′ while marks are being echoed.
    marked_acceleration: f64 = 0.005, within 0.0..=10.0;
    /// Marks have ceased after a round trip without an echo, and this many segments. RED marks a
    /// tenth of the packets at most, so a small window often goes unmarked by mere chance.
    quiet_segments: Departure<f64> = 50.0, within 0.0..=100_000.0;
    /// Halve the window on a mark, as RFC 3168 requires and the paper does not.
    shrink_on_ecn: bool = false;
    /// After this many marked windows in a row the flow gives up what it has in the queue, if the
    /// RTT is `delay_rise` above its minimum and still rising. Otherwise a queue that only marks
    /// would grow without end, and RED would go on to drop from all flows at once.
    persistent_marks: Departure<f64> = 2.0, within 1.0..=1000.0;
    delay_rise: Fraction = Fraction::new(0.1);
    paper: bool = false;
}

impl Tuning {
    pub fn controller(&self) -> Box<dyn Controller> {
        Box::new(MrAimd {
            tuning: *self,
            window: Window::new(self.paper),
            ..MrAimd::default()
        })
    }
}

#[derive(Debug, Clone, SmartDefault)]
struct MrAimd {
    tuning: Tuning,
    window: Window,
    /// a.
    #[default(1.0)]
    increase: f64,
    last_echo: Option<Echo>,
    streak: Option<Streak>,
}

#[derive(Debug, Clone, Copy)]
struct Echo {
    at: Instant,
    segments_since: f64,
}

/// Marked windows that have followed one another with no reduction.
#[derive(Debug, Clone, Copy)]
struct Streak {
    marks: u32,
    latest: Instant,
    least_rtt: Duration,
}

impl Controller for MrAimd {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        let acceleration = if self.marks_go_on(ack) {
            self.tuning.marked_acceleration
        } else {
            self.tuning.acceleration
        };
        // Equation 1.
        let segments = self.window.slow_start(ack);
        self.increase += acceleration * segments / self.window.size();
        self.window.increase(self.increase, segments);
    }

    fn on_loss(&mut self, _path: &Path) {
        self.back_off(0.5);
    }

    fn on_mark(&mut self, path: &Path) {
        if self.tuning.shrink_on_ecn {
            self.on_loss(path);
        } else if self.queue_keeps_growing(path) {
            let least = self.increase.min(LEAST_MARKED_INCREASE);
            self.back_off(path.queued_share().min(0.5));
            self.increase = self.increase.max(least);
        } else if !self.tuning.paper {
            // A queue that marks is no place to go on doubling.
            self.window.settle_at(self.window.size());
        }
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.window.collapse(timeout, 0.5);
        // The paper applies equation 2 only to three duplicate ACKs.
        if timeout == Timeout::Fresh && !self.tuning.paper {
            self.increase /= 2.0;
        }
        (self.last_echo, self.streak) = (None, None);
    }

    fn on_restart(&mut self, _path: &Path, restart: Restart) {
        self.window.restart(restart);
        if matches!(restart, Restart::Idle(_)) && !self.tuning.paper {
            self.increase = self.increase.min(1.0);
        }
    }

    fn is_paced(&self) -> bool {
        !self.tuning.paper
    }

    fn internals(&self) -> Internals {
        Internals::of_increase(self.increase)
    }
}

impl MrAimd {
    fn back_off(&mut self, share: f64) {
        self.window.settle_at(self.window.size() * (1.0 - share));
        // Equation 2.
        self.increase /= 2.0;
        self.streak = None;
    }

    fn marks_go_on(&mut self, ack: &Ack) -> bool {
        if ack.marked {
            self.last_echo = Some(Echo {
                at: ack.path.now,
                segments_since: 0.0,
            });
        }
        // In section 3.1 only a timeout brings the full acceleration back.
        let quiet = self.tuning.quiet_segments.get(self.tuning.paper);
        self.last_echo.as_mut().is_some_and(|echo| {
            echo.segments_since += ack.segments;
            ack.path.now < echo.at + ack.path.smoothed_rtt
                || quiet.is_none_or(|quiet| echo.segments_since < quiet)
        })
    }

    fn queue_keeps_growing(&mut self, path: &Path) -> bool {
        let Some(persistent) = self.tuning.persistent_marks.get(self.tuning.paper) else {
            return false;
        };
        let rtt = path.smoothed_rtt;
        let running = self
            .streak
            .filter(|streak| path.now <= streak.latest + rtt * MARK_GAP);
        let streak = self.streak.insert(Streak {
            marks: running.map_or(1, |streak| streak.marks.saturating_add(1)),
            latest: path.now,
            least_rtt: running.map_or(rtt, |streak| streak.least_rtt.min(rtt)),
        });
        let rise = (self.tuning.delay_rise.get() * seconds(path.min_rtt)).max(seconds(MIN_RISE));
        f64::from(streak.marks) >= persistent
            && rtt > streak.least_rtt
            && seconds(rtt) >= seconds(path.min_rtt) + rise
    }
}

//! When a macroflow answers its losses, and when they amount to an outage.
//!
//! A host that loses nearly everything times out, and then regains its rate by slow start. A link has
//! no timer, and would creep back from the least window. So it starts anew when such losses end.

use crate::congestion::Window;
use crate::units::Instant;

/// Reductions in a row that leave this share of the window are an outage: three of Reno's.
const COLLAPSE: f64 = 1.0 / 8.0;
/// The round trips without a reduction that end an outage, and that end any run. A small window can
/// get through a few by chance.
const CLEAN_ROUNDS: (u8, u8) = (2, 8);

#[derive(Debug)]
pub struct Reductions {
    /// When the latest was, and whether its recovery still lasts.
    latest: Instant,
    is_recovering: bool,
    run: Option<Run>,
}

/// Reductions that follow each other closely.
#[derive(Debug, Clone, Copy)]
struct Run {
    /// The window before the first, and the least since.
    before: f64,
    least: f64,
    clean_rounds: u8,
}

impl Reductions {
    pub fn new(now: Instant) -> Self {
        Self {
            latest: now,
            is_recovering: false,
            run: None,
        }
    }

    pub fn is_recovering(&self) -> bool {
        self.is_recovering
    }

    /// Whether the loss or mark of a packet calls for one. One answers all those of a round trip.
    pub fn begin(&mut self, now: Instant, sent_at: Instant, window: f64) -> bool {
        let is_new = sent_at > self.latest;
        if is_new {
            (self.latest, self.is_recovering) = (now, true);
            self.fall_from(window);
        }
        is_new
    }

    pub fn fall_from(&mut self, window: f64) {
        let first = Run {
            before: window,
            least: window,
            clean_rounds: 0,
        };
        self.run.get_or_insert(first).clean_rounds = 0;
    }

    /// Whether the ACK of a packet ends a recovery.
    pub fn end(&mut self, sent_at: Instant) -> bool {
        sent_at > self.latest && std::mem::take(&mut self.is_recovering)
    }

    /// A round trip has begun. Returns whether an outage has ended, and left the window short.
    pub fn on_round(&mut self, window: &Window) -> bool {
        let Some(run) = &mut self.run else {
            return false;
        };
        (run.least, run.clean_rounds) = (run.least.min(window.size()), run.clean_rounds + 1);
        let is_short = !window.in_slow_start() && window.size() < run.before / 2.0;
        let is_over =
            run.clean_rounds > CLEAN_ROUNDS.0 && is_short && run.least <= COLLAPSE * run.before;
        if is_over {
            // Its last losses may yet end the new start. A link that has become slower ends the tries.
            (run.before, run.clean_rounds) = (run.before / 2.0, 0);
        }
        self.run.take_if(|run| run.clean_rounds > CLEAN_ROUNDS.1);
        is_over
    }
}

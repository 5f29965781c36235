//! Takes our own packets out of the queue for a round trip, to see whose the queue is.

use smoltcp::time::Instant;

use crate::congestion::Ack;
use crate::units::seconds;

/// A drain sheds this many times what we have in the queue.
pub const SHED: f64 = 1.25;

/// Our part in the link's traffic, counting the flows that drain with us.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// Three fifths or more.
    Ours,
    Shared,
    /// Clearly less than half.
    Behind,
    /// Less than a third.
    Outnumbered,
}

impl Standing {
    /// The floor's increase in a round trip, and what a loss leaves of it. They are Reno's unless
    /// we are behind: CUBIC, or a Reno that left slow start ahead, would otherwise keep its lead.
    /// They end at such shares that no number of Renos loses more than a fifth by them.
    pub fn factors(self) -> (f64, f64) {
        match self {
            Self::Ours | Self::Shared => (1.0, 0.5),
            Self::Behind => (2.0, 0.5),
            Self::Outnumbered => (2.0, 0.65),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Drain {
    /// The window while it lasts.
    window: f64,
    began: Instant,
    /// When the window was restored.
    released: Option<Instant>,
    /// In seconds: the RTT before the drain took effect, and the least during it.
    before: f64,
    least: f64,
}

/// In seconds.
#[derive(Debug, Clone, Copy)]
pub struct Finding {
    before: f64,
    pub least: f64,
}

impl Drain {
    pub fn new(now: Instant, window: f64, rtt: f64) -> Self {
        Self {
            window,
            began: now,
            released: None,
            before: rtt,
            least: f64::INFINITY,
        }
    }

    pub fn limit(&self) -> f64 {
        if self.released.is_some() {
            f64::INFINITY
        } else {
            self.window
        }
    }

    /// `rtt` is the filtered one. Returns the finding once the drain has been seen to its end.
    pub fn on_ack(&mut self, ack: &Ack, rtt: f64) -> Option<Finding> {
        let (now, sample) = (ack.path.now, ack.rtt?);
        let sent = now - sample;
        if sent < self.began {
            self.before = self.before.max(rtt);
            return None;
        }
        self.least = self.least.min(seconds(sample));
        let released = *self.released.get_or_insert(now);
        (sent >= released).then_some(Finding {
            before: self.before,
            least: self.least,
        })
    }
}

impl Finding {
    /// The share of the window that was not standing in the queue.
    pub fn unqueued(&self) -> f64 {
        (self.least / self.before.max(1e-6)).min(1.0)
    }

    pub fn queue(&self, base: f64) -> f64 {
        self.before - base
    }

    /// A flow's share of the queue is its share of the link, so the queue shrinks by `SHED` times that.
    /// The least sample of a drain makes the share look a little larger than it is.
    pub fn standing(&self, base: f64) -> Standing {
        match (self.before - self.least) / self.queue(base) / SHED {
            ..0.37 => Standing::Outnumbered,
            0.37..0.48 => Standing::Behind,
            0.48..0.64 => Standing::Shared,
            _ => Standing::Ours,
        }
    }
}

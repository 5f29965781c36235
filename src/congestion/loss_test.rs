//! Keeps the evidence on whether a path's losses are random, where no full buffer explains them.
//!
//! Congestion ends when its senders back off. So losses that go on, each at a smaller window than
//! the last, are the path's own. They count as random until congestion has shown several times.

/// A run of losses is random once the window has fallen to this share. That takes three of CUBIC's
/// reductions in a row, and two flows that compete seldom lose so one-sidedly.
const FALL: f64 = 0.45;
/// The signs of congestion that outweigh such a run. A wrong verdict costs a rival that many cycles.
const TRUST: i8 = 4;
/// The share of the window that is restored. It is BBR's headroom.
pub const HEADROOM: f64 = 0.85;

/// Two windows that differ by less than this share count as the same.
const SAME_WITHIN: f64 = 0.1;

/// The latest and the highest window that has met congestion.
#[derive(Debug, Clone, Copy, Default)]
pub struct Peaks {
    pub latest: f64,
    highest: f64,
}

impl Peaks {
    /// Returns whether the congestion is the flow's alone. A rival would move the point at which it
    /// comes, so that holds if it has come twice at the highest `window` so far.
    pub fn on_congestion(&mut self, window: f64) -> bool {
        let Self { latest, highest } = *self;
        (self.latest, self.highest) = (window, highest.max(window));
        window < latest * (1.0 + SAME_WITHIN) && window.min(latest) > highest * (1.0 - SAME_WITHIN)
    }
}

#[derive(Debug, Clone, Default)]
pub struct LossTest {
    /// The window at which the present run of falling ones began, and the latest of them.
    first: f64,
    latest: f64,
    /// Losses count as random while this is positive.
    trust: i8,
}

impl LossTest {
    pub fn trusting() -> Self {
        Self {
            trust: TRUST,
            ..Self::default()
        }
    }

    pub fn is_random(&self) -> bool {
        self.trust > 0
    }

    pub fn is_mostly_random(&self) -> bool {
        self.trust > TRUST / 2
    }

    /// A loss without any sign of congestion has come at this `window`. Returns the window to go on
    /// with, if it proves the reductions before it needless.
    pub fn on_lone_loss(&mut self, window: f64) -> Option<f64> {
        if self.is_random() {
            return None;
        }
        if window >= std::mem::replace(&mut self.latest, window) {
            self.first = window;
        }
        (window < FALL * self.first).then(|| {
            self.trust = TRUST;
            HEADROOM * self.first
        })
    }

    /// A loss has come that congestion does not explain.
    pub fn on_random_loss(&mut self) {
        self.trust = (self.trust + 1).min(TRUST + TRUST / 2);
    }

    pub fn on_congestion(&mut self, window: f64) {
        (self.first, self.latest) = (window, window);
        self.trust = (self.trust - 1).max(-TRUST / 2);
    }

    /// There has been a sign of congestion that leaves no doubt.
    pub fn distrust(&mut self) {
        self.trust = self.trust.min(0);
    }
}

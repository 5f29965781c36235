//! The window that the host's own CUBIC would have, as a floor under ours.
//!
//! While the link is ours the floor stays below our rate, and only stops a rival from pushing us out
//! unnoticed. Once a drain has found a rival it is our window. On a path with random loss it is
//! small, so a false alarm there costs nothing.

use smoltcp::time::{Duration, Instant};

use super::drain::Finding;
use super::queue::Level;
use super::schedule::Rivalry;
use crate::congestion::cubic::{self, Cubic};
use crate::congestion::{Controller, Timeout, Window};
use crate::path::{Ack, Path, Restart, TICK};
use crate::units::{Rate, seconds};

/// Two CUBIC flows can take minutes to even out. So each drain moves a weight on the window toward
/// an equal share, by this power of the odds. It is below 1 because a drain measures only roughly.
const STEERING: f64 = 0.5;
/// The odds to steer for: a little over even, since the drains themselves cost us about a tenth.
const ODDS: f64 = 1.25;
/// The weight's lasting range. Among many rivals it is the most by which we exceed one's share.
const WEIGHTS: (f64, f64) = (0.5, 1.4);
/// A latecomer's weight may at first be this much higher, and each drain leaves this share of that.
const CATCH_UP: (f64, f64) = (2.0, 0.8);
/// A flow came late, into a standing queue, if the RTT has since been below this share of its first.
const LATE_BELOW: f64 = 0.9;
/// A measured share is trusted to be at least this, and at most 1 less this.
const LEAST_SHARE: f64 = 0.15;
/// Drains that must find a rival before it counts as confirmed.
const CONFIRMED_FROM: u32 = 3;
/// However large the jitter, two queues are the same only if they differ by less than this share.
const LEVEL_WITHIN: f64 = 0.125;
/// A rival that has backed off is left its half of the link for this many round trips and this long.
const COURTESY: (u32, Duration) = (32, Duration::from_secs(3));

#[derive(Debug, Clone)]
pub struct Contention {
    /// The `floor` and `claim` settings.
    floor: f64,
    claim: f64,
    cubic: Cubic,
    rival: Option<Rival>,
    first_rtt: Option<Duration>,
}

#[derive(Debug, Clone, Copy)]
struct Rival {
    weight: f64,
    /// The drains that have found it, and the queue that the latest left, in seconds.
    findings: u32,
    left: f64,
    /// The latest drain emptied the queue.
    is_doubted: bool,
    /// Half of the link's rate, and when the queue was last long.
    half: Option<(Rate, Instant)>,
}

impl Contention {
    pub fn new(floor: f64, claim: f64) -> Self {
        Self {
            floor,
            claim,
            cubic: Cubic::new(cubic::Tuning::default()),
            rival: None,
            first_rtt: None,
        }
    }

    pub fn is_contended(&self) -> bool {
        self.rival.is_some()
    }

    pub fn rivalry(&self) -> Rivalry {
        match self.rival {
            None => Rivalry::None,
            Some(rival) if rival.is_doubted || rival.findings < CONFIRMED_FROM => {
                Rivalry::Suspected
            }
            Some(_) => Rivalry::Confirmed,
        }
    }

    /// In segments. `best` is the window for the flow's best rate.
    pub fn floor(&self, best: f64) -> f64 {
        let cubic = self.cubic.window().size();
        match self.rival {
            Some(rival) => cubic * rival.weight,
            None => cubic.min(self.floor * best),
        }
    }

    /// The pace that a window of `floor` needs.
    pub fn pace(&self, path: &Path, floor: f64) -> Rate {
        let gain = if self.is_contended() {
            Window::PACE
        } else {
            1.0
        };
        path.rate(gain * floor, path.smoothed_rtt)
    }

    /// CUBIC grows only as far as the path has been seen to bear it, by `best` or by `window`.
    pub fn on_ack(&mut self, ack: &Ack, best: f64, window: f64) {
        self.first_rtt = self.first_rtt.or(ack.rtt);
        let has_room = match self.rival {
            Some(_) => self.floor(best) <= window + ack.segments,
            None => self.cubic.window().size() <= self.claim * best,
        };
        self.cubic.on_ack(&Ack {
            window_limited: ack.window_limited && has_room,
            ..*ack
        });
    }

    pub fn on_loss(&mut self, path: &Path) {
        self.cubic.on_loss(path);
    }

    pub fn on_timeout(&mut self, timeout: Timeout) {
        self.cubic.on_timeout(timeout);
    }

    pub fn on_restart(&mut self, path: &Path, restart: Restart) {
        self.cubic.on_restart(path, restart);
        self.rival = None;
    }

    /// `left` is the queue that a drain has just left, in seconds.
    fn begin(&mut self, best: f64, left: f64) {
        if self.cubic.window().size() > self.claim * best {
            self.cubic.restart_at(self.claim * best);
        }
        self.rival = Some(Rival {
            weight: 1.0,
            findings: 1,
            left,
            half: None,
            is_doubted: false,
        });
    }

    /// A drain has emptied the queue. A rival may have backed off just then, so it takes two in a
    /// row to end the contention, unless a single drain is all that ever found one.
    pub fn on_emptied(&mut self) {
        self.rival
            .take_if(|rival| std::mem::replace(&mut rival.is_doubted, true) || rival.findings == 1);
    }

    /// A drain has found that we have `share` of the link, at `rate`. Returns whether the delay is
    /// no rival's after all: a rival's queue is never the same before, during and between drains.
    pub fn on_shared(
        &mut self,
        path: &Path,
        share: f64,
        finding: &Finding,
        best: f64,
        rate: Rate,
    ) -> bool {
        let Some(rival) = &mut self.rival else {
            self.begin(best, finding.least);
            return false;
        };
        rival.is_doubted = false;
        let earlier = std::mem::replace(&mut rival.left, finding.least);
        let margin =
            seconds(path.estimate.jitter).min(finding.least * LEVEL_WITHIN) + seconds(TICK);
        let is_level = |queue: f64| (queue - finding.least).abs() <= margin;
        if is_level(earlier) && is_level(finding.before) {
            return true;
        }
        let trusted = share.clamp(LEAST_SHARE, 1.0 - LEAST_SHARE);
        if trusted == share {
            rival.half = Some((rate * (0.5 / share), path.now));
        }
        let came_late = |first| seconds(path.estimate.base_rtt) < LATE_BELOW * seconds(first);
        let (extra, kept) = CATCH_UP;
        let most = match self.first_rtt {
            Some(first) if came_late(first) => WEIGHTS.1 + extra * kept.powf(rival.findings.into()),
            _ => WEIGHTS.1,
        };
        let step = ((1.0 - trusted) / trusted * ODDS).powf(STEERING);
        rival.weight = (rival.weight * step).clamp(WEIGHTS.0, most);
        rival.findings = rival.findings.saturating_add(1);
        false
    }

    /// The most that we take of a queue that a rival has just left empty.
    pub fn fair_rate(&mut self, path: &Path, level: Level) -> Option<Rate> {
        let half = &mut self.rival.as_mut()?.half;
        let (rate, long_at) = half.as_mut()?;
        if level == Level::Long {
            *long_at = path.now;
        }
        let (rounds, least) = COURTESY;
        let is_recent = path.now < *long_at + (path.estimate.base_rtt * rounds).max(least);
        is_recent.then_some(*rate)
    }
}

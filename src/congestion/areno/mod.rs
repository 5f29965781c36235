//! TCP-Adaptive Reno (Shimonishi, Hama and Murase): fast while the queue is empty, and Reno when
//! it is full. `docs/papers.md` gives the reason for each departure from the paper.

mod congestion;
mod probe;
mod published;

use smart_default::SmartDefault;

use super::loss_test::{HEADROOM, Peaks};
use super::{Controller, Internals, Timeout, Window};
use crate::congestion::{Departure, constants};
use crate::path::{Ack, INTERVALS_PER_RTT, LossVerdict, Path, Restart};
use crate::units::{Duration, Fraction, Instant, Rate, seconds};
use congestion::Congestion;
use probe::Probe;
use published::Published;

/// In seconds: one tick of the clock. It stands in for an RTTcong − RTTmin of zero, which c divides by.
const LEAST_RANGE: f64 = 1e-6;
/// The floor under RTTcong − RTTmin is at least this many times the jitter, as far as the buffer
/// holds that. A stray reading of twice the jitter then costs a ninth of the window, and not half.
const JITTER_FLOOR: f64 = 8.0;
/// After an overload the window sends this share of what arrived, which lets a policer's bucket refill.
const OVERLOAD_KEPT: f64 = 0.8;
/// Under a policer that nobody shares, a loss leaves this share of the window. It is CUBIC's Beta.
const UNSHARED_KEPT: f64 = 0.7;
/// The level from which the probe is gone, once congestion is certain. Losses come at about this much,
/// since RTTcong is their mean and a rival's may end the rise.
const PROBE_GONE_FROM: f64 = 0.7;
/// It keeps at least this share of itself, since a short sample can read far too low.
const LEAST_KEPT: f64 = 0.25;

constants! {
    /// α: how fast probing fades as the congestion level rises.
    alpha: f64 = 10.0, within 1.0..=100.0;
    /// M: the bandwidth that is worth one segment of probing in a round trip.
    rate_scale: Rate = Rate::from_mbit(10);
    /// a: the weight of each loss in RTTcong.
    loss_weight: f64 = 0.125, within 0.001..=1.0;
    /// The floor under RTTcong − RTTmin is at least this, and `queue_floor_share` of RTTmin.
    queue_floor: Departure<Duration> = Duration::from_millis(2);
    queue_floor_share: Departure<Fraction> = Fraction::new(0.05);
    /// Delay up to this much above RTTmin and the jitter is not taken for a queue.
    noise: Departure<Duration> = Duration::from_micros(500);
    /// Keep the leading 1 of γ, which adds a segment to Winc at every level.
    printed_gamma: bool = false;
    paper: bool = false;
}

impl Tuning {
    pub fn controller(&self) -> Box<dyn Controller> {
        if self.paper {
            return Box::new(Published::new(*self));
        }
        Box::new(AReno {
            tuning: *self,
            ..AReno::default()
        })
    }

    /// Under RTTcong − RTTmin, in seconds.
    fn floor(&self, least_rtt: Duration) -> f64 {
        let share = self.queue_floor_share.get(self.paper);
        let relative = share.map_or(0.0, Fraction::get) * seconds(least_rtt);
        let absolute = self.queue_floor.get(self.paper).map_or(0.0, seconds);
        absolute.max(relative)
    }

    /// In seconds.
    fn noise(&self) -> f64 {
        self.noise.get(self.paper).map_or(0.0, seconds)
    }
}

#[derive(Debug, Clone, SmartDefault)]
struct AReno {
    tuning: Tuning,
    /// Wbase + Wprobe.
    window: Window,
    probe: Probe,
    /// The window before a reduction that the estimator may yet show to have been needless.
    before_doubt: Option<(Doubt, Box<Window>)>,
    /// RTTcong − RTTmin in seconds. Kept as a difference, it outlives a change of route.
    queue_at_loss: Option<f64>,
    /// The longest queue is then about all that the buffer holds.
    has_overflowed: bool,
    /// The latest loss found a deep buffer empty.
    has_undershot: bool,
    /// Until then the losses are those of a slow start that an overload has ended.
    #[default(Instant::ZERO)]
    overshoot_until: Instant,
    congestion: Congestion,
    peaks: Peaks,
    /// The factor by which the window has been raised for the queue on the way back.
    #[default(1.0)]
    stretch: f64,
    /// c.
    level: f64,
}

/// What a reduction took for congestion.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Doubt {
    /// It may be a longer route.
    Queue,
    /// They may be random.
    Losses,
}

impl Controller for AReno {
    fn window(&self) -> &Window {
        &self.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.measure(ack);
        self.heed(ack);
        if ack.window_limited {
            self.cover_return_queue(ack);
            if std::mem::take(&mut self.has_undershot) {
                self.regain_wire(&ack.path);
            }
            if let Some(window) = self.congestion.take_restored() {
                self.reduce_to(window);
            }
        }
        // Section II.B has the probe gone by the time of congestion.
        if self.congestion.is_certain() && self.level >= PROBE_GONE_FROM && self.probe.size() > 0.0
        {
            self.reduce_to(self.window.size() - self.probe.size());
        }
        let path = &ack.path;
        // On a lossy path a large window is nearly always repairing something. Were growth to
        // wait for that, losses that cost no reduction would still put a ceiling on the window.
        // HyStart++ gets the RTT without its jitter.
        let segments = self.window.slow_start(&Ack {
            recovering: ack.recovering && self.level > 0.0,
            rtt: Some(path.estimate.base_rtt + path.estimate.certain_queue()),
            ..*ack
        });
        if segments == 0.0 || self.is_testing() {
            return;
        }
        self.probe
            .grow(&mut self.window, segments, self.level, &self.tuning);
    }

    fn on_loss(&mut self, path: &Path) {
        if path.now < self.overshoot_until && !self.window.in_slow_start() {
            return;
        }
        // Section II.A.
        let queue = self.queue(path);
        let average = self.queue_at_loss.unwrap_or(queue);
        self.queue_at_loss = Some(average + self.tuning.loss_weight * (queue - average));
        self.level = self.level(path);
        let size = self.window.size();
        let was_remote = self.congestion.is_remote();
        // A loss that ends slow start is left to the overload that it may be a part of.
        let is_certain = self.congestion.on_loss(path, size, self.noise(path));
        if is_certain && !self.window.in_slow_start() && !self.is_testing() {
            let is_unshared = self.peaks.on_congestion(size) && self.congestion.is_policed();
            let kept = if is_unshared { UNSHARED_KEPT } else { 0.5 };
            self.level = 1.0 / kept - 1.0;
            self.has_overflowed = true;
        } else if was_remote {
            self.level = self.level.min(self.emptying_level(path));
        }
        // Without SACK, nothing else would tell a random loss from a policer's.
        if self.window.in_slow_start() && path.sack && self.is_uncongested() {
            return;
        }
        self.has_undershot = queue == 0.0
            && self.congestion.is_remote()
            && self.congestion.is_deep(path, self.noise(path));
        if self.level > 0.0 && self.before_doubt.is_none() {
            self.before_doubt = Some((Doubt::Queue, self.window.clone().into()));
        }
        // Section II.C.
        self.reduce_to(self.window.size() / (1.0 + self.level));
    }

    fn on_mark(&mut self, _path: &Path) {
        // A mark is never random, however short the queue that set it.
        self.reduce_to(self.window.size() / 2.0);
        self.before_doubt = None;
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.window.collapse(timeout, 0.5);
        self.probe.clear();
        self.before_doubt = None;
    }

    fn on_restart(&mut self, _path: &Path, restart: Restart) {
        self.window.restart(restart);
        if restart != Restart::Continue {
            self.probe.clear();
            self.before_doubt = None;
        }
    }

    fn resumes(&self) -> bool {
        true
    }

    fn pacing_rate(&self, path: &Path) -> Rate {
        match self.congestion.is_certain() && !self.congestion.is_deep(path, self.noise(path)) {
            true => path.rate(Window::HOST_PACE * self.window.size(), path.smoothed_rtt),
            false => self.window.pace(path),
        }
    }

    fn sends_pairs(&self, path: &Path) -> bool {
        self.congestion.is_certain() || self.window.is_queued(path)
    }

    fn internals(&self) -> Internals {
        Internals {
            level: Some(self.level),
            ..Internals::default()
        }
    }
}

impl AReno {
    fn measure(&mut self, ack: &Ack) {
        self.level = self.level(&ack.path);
        self.probe.measure(ack);
        self.congestion.on_ack(&ack.path);
    }

    /// ACKs that queue on the way back lengthen the round trip, and the window with it. The law would
    /// take minutes to make that good on a slow link.
    fn cover_return_queue(&mut self, ack: &Ack) {
        let estimate = &ack.path.estimate;
        let Some(reading) = estimate.reading.filter(|_| ack.changes.reading) else {
            return;
        };
        let outward = seconds(estimate.base_rtt) + self.queue(&ack.path) + self.noise(&ack.path);
        let wanted = (seconds(reading.rtt) / outward).max(1.0);
        let factor = (wanted / self.stretch).powf(1.0 / f64::from(INTERVALS_PER_RTT));
        self.stretch *= factor;
        if !self.congestion.is_certain() && !self.window.in_slow_start() {
            self.window.restart(Restart::Scale(factor));
        }
    }

    /// Acts on what the estimator has found out.
    fn heed(&mut self, ack: &Ack) {
        let disproved = match ack.changes.loss {
            Some(LossVerdict::Overload(arrived)) => return self.on_overload(&ack.path, arrived),
            Some(LossVerdict::Random) if self.is_testing() => {
                self.congestion = Congestion::default();
                Some(Doubt::Losses)
            }
            Some(LossVerdict::Random) => None,
            None => ack.changes.longer_route.then_some(Doubt::Queue),
        };
        let is_settled = |(doubt, _): &mut (Doubt, _)| match doubt {
            _ if Some(*doubt) == disproved => true,
            Doubt::Queue => self.level == 0.0,
            Doubt::Losses => !ack.path.estimate.is_testing_loss,
        };
        if let Some((doubt, window)) = self.before_doubt.take_if(is_settled)
            && Some(doubt) == disproved
            && window.size() > self.window.size()
        {
            self.window = *window;
        }
    }

    /// A policer drops without a queue, so the level cannot show it.
    fn on_overload(&mut self, path: &Path, arrived: Rate) {
        let fitting = path.segments(arrived, seconds(path.smoothed_rtt));
        let is_unanswered = self.congestion.on_overload(path, fitting, self.noise(path));
        if !is_unanswered && !self.window.in_slow_start() {
            return;
        }
        if self.is_uncongested() {
            // If jitter has just ended slow start, random losses disprove that reduction too.
            let earlier = self.before_doubt.take().filter(|it| it.1.in_slow_start());
            let window = earlier.map_or_else(|| self.window.clone().into(), |it| it.1);
            self.before_doubt = Some((Doubt::Losses, window));
        } else {
            self.has_overflowed = true;
        }
        if self.is_uncongested() || self.window.in_slow_start() {
            if self.window.in_slow_start() {
                self.overshoot_until = path.now + path.smoothed_rtt * 2;
            }
            let size = self.window.size();
            self.reduce_to((OVERLOAD_KEPT * fitting).clamp(LEAST_KEPT * size, size));
        }
    }

    /// A deep buffer that is empty shows that the earlier reductions went too far. The law would take
    /// minutes to make that good on a slow link.
    fn regain_wire(&mut self, path: &Path) {
        let wire = path.segments(self.probe.best(), seconds(path.estimate.base_rtt));
        let (size, wanted) = (self.window.size(), HEADROOM * wire * self.stretch);
        if size < wanted {
            self.window.settle_at(wanted.min(2.0 * size));
            self.probe.doubt_best();
        }
    }

    /// The window is held down while the estimator tests the losses.
    fn is_testing(&self) -> bool {
        matches!(self.before_doubt, Some((Doubt::Losses, _)))
    }

    /// The delay that cannot be told from no queue, in seconds.
    fn noise(&self, path: &Path) -> f64 {
        self.tuning.floor(path.estimate.base_rtt) + seconds(path.estimate.jitter)
    }

    /// The level is so low that the paper's law still probes. Noise alone reaches such levels.
    fn is_uncongested(&self) -> bool {
        probe::curve(self.level, self.tuning.alpha) > 0.0
    }

    fn level(&self, path: &Path) -> f64 {
        let estimate = &path.estimate;
        let mut noisy = JITTER_FLOOR * seconds(estimate.jitter);
        if self.has_overflowed {
            noisy = noisy.min(seconds(estimate.longest_queue));
        }
        let floor = self.tuning.floor(estimate.base_rtt).max(noisy);
        let range = self.queue_at_loss.unwrap_or(0.0).max(floor);
        let least = self.congestion.level(self.window.size());
        (self.queue(path) / range.max(LEAST_RANGE))
            .max(least)
            .min(1.0)
    }

    /// The level at which a reduction just empties the queue. The window may have answered some of it.
    fn emptying_level(&self, path: &Path) -> f64 {
        let (queue, estimate) = (self.queue(path), &path.estimate);
        let unqueued = (seconds(path.smoothed_rtt) - queue).max(seconds(estimate.base_rtt));
        let wire = path.segments(self.probe.delivered(), seconds(estimate.base_rtt));
        let beyond = (self.window.size() / self.stretch / wire - 1.0).max(0.0);
        if estimate.is_buffer_full && self.congestion.is_deep(path, self.noise(path)) {
            return beyond;
        }
        (queue / unqueued).min(beyond)
    }

    /// RTT − RTTmin in seconds.
    fn queue(&self, path: &Path) -> f64 {
        let estimate = &path.estimate;
        // A window that no longer fills the path has already answered the queue that is still read.
        let wire = path.segments(estimate.rate, seconds(estimate.base_rtt));
        if self.window.size() / self.stretch < wire {
            return 0.0;
        }
        (seconds(estimate.certain_queue()) - self.tuning.noise()).max(0.0)
    }

    fn reduce_to(&mut self, base: f64) {
        self.window.settle_at(base);
        self.probe.clear();
    }
}

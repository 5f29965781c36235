//! All of a link's flows as one flow under `auto` (RFC 3124's macroflow).
//!
//! Their ACKs feed one estimator and one controller. The macroflow's RTT is the mean of its flows',
//! weighted by their bytes. An ACK of a nearer flow is held back by the difference, so that all come
//! in the order of sending, as those of one connection would.

use std::collections::BTreeMap;

use smoltcp::time::{Duration, Instant};

use super::FRAME;
use super::calibration::Calibration;
use super::scheduler::Pace;
use super::send_log::{Entry, SendLog};
use super::trains::TrainMeter;
use super::witness::{FlowNumber, Witness};
use crate::congestion::auto::{self, Auto};
use crate::congestion::{Controller, Window};
use crate::path::{
    Ack, Estimate, Estimator, Flight, INTERVALS_PER_RTT, LossVerdict, Lost, News, Observation,
    Path, RESUME_WITHIN, Restart, Totals,
};
use crate::units::{Rate, duration, seconds};

/// A flow whose RTT is within this part of the mean is not held back.
const SAME_RTT_DIVISOR: u32 = 8;
/// Even on an empty link a pair of full frames takes this many frames' time longer than a SYN.
const SERIALISED_FRAMES: u64 = 2;
/// The most ACKs that are held back. It is a second's worth at 1 Gbit/s.
const MOST_HELD: usize = 50_000;
/// The weight of a sample in the smoothed RTT (RFC 6298).
const RTT_WEIGHT: f64 = 0.125;
/// The weights of a longer and of a shorter sample in the queue on the way back. It leans to the
/// shorter ones, since bunched ACKs only ever add to it.
const RETURN_WEIGHTS: (f64, f64) = (1.0 / 16.0, 0.25);
/// The pace can soon rise to this many times the measured rate, as when a drain has ended.
const PEAK_GAIN: f64 = 1.1;
/// Bytes that nothing has acknowledged for this many round trips and this long are written off.
const WRITE_OFF: (u32, Duration) = (4, Duration::from_secs(1));

/// What one ACK of one flow says of the link.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    /// With their headers, as is `mss`.
    pub bytes: u64,
    pub mss: u32,
    pub sent_at: Instant,
    pub oldest_sent_at: Instant,
    /// The flow's RTT with empty queues.
    pub base_rtt: Duration,
    pub delay: Option<Delay>,
}

#[derive(Debug, Clone, Copy)]
pub struct Delay {
    /// The queue on the way out.
    pub queue: Duration,
    /// That on the way back, if the peer's clock tells the two apart.
    pub return_queue: Option<Duration>,
    /// How much longer than the flow's least its round trip was.
    pub excess: Duration,
    /// The part of `queue` that rests on a guess, since the flow has not seen the link's queue empty.
    pub hidden: Duration,
    /// The flow's baseline is new, or has just proved to be too high.
    pub is_revised: bool,
    /// The [`Macroflow::route`] that `queue` was measured on.
    pub route: u32,
}

#[derive(Debug)]
pub struct Macroflow {
    controller: Auto,
    estimator: Estimator,
    trains: TrainMeter,
    witness: Witness,
    calibration: Calibration,
    base_rtt: Duration,
    smoothed_rtt: Duration,
    /// The queue on the way back, in seconds.
    return_queue: f64,
    /// By the time at which they are due, and a serial number.
    held: BTreeMap<(Instant, u64), (Sample, Entry)>,
    serial: u64,
    /// Places in the link's stream: the newest that has been acknowledged, the end of the round
    /// trip, and the end of what was sent while the window was in use.
    acked: u64,
    round_end: u64,
    window_limited_until: u64,
    delivered: u64,
    /// When the latest packet that has given a delay was sent.
    newest: Instant,
    /// The same among calibrated flows, with its queue.
    calibrated: Option<(Instant, Duration)>,
    /// When the latest loss or mark was answered.
    reduced_at: Instant,
    /// When sending last began on an empty link.
    woke_at: Instant,
    route: u32,
}

impl Macroflow {
    pub fn new(now: Instant, tuning: auto::Tuning, rtt: Duration) -> Self {
        Self {
            controller: Auto::new(tuning),
            estimator: Estimator::new(now, rtt),
            trains: TrainMeter::default(),
            witness: Witness::default(),
            calibration: Calibration::default(),
            base_rtt: rtt,
            smoothed_rtt: rtt,
            return_queue: 0.0,
            held: BTreeMap::new(),
            serial: 0,
            acked: 0,
            round_end: 0,
            window_limited_until: 0,
            delivered: 0,
            newest: Instant::ZERO,
            calibrated: None,
            reduced_at: Instant::ZERO,
            woke_at: now,
            route: 0,
        }
    }

    pub fn estimate(&self) -> &Estimate {
        self.estimator.estimate()
    }

    pub fn rate(&self) -> Rate {
        self.controller.measured_rate()
    }

    /// The queue that a flow's first full packet has met: as the `excess` of its RTT over the
    /// handshake's shows it, and as the other flows see it.
    pub fn first_queue(&self, sent_at: Instant, excess: Duration) -> (Duration, Duration) {
        if sent_at <= self.woke_at {
            return Default::default();
        }
        let own_time = self.time_for(SERIALISED_FRAMES * u64::from(FRAME));
        (excess.max(own_time) - own_time, self.estimate().queue)
    }

    /// The most queue that a packet can have met, by the latest of a calibrated flow and by what was sent since.
    pub fn queue_bound(&self, sent_at: Instant, log: &SendLog) -> Option<Duration> {
        let (at, queue) = self
            .calibrated
            .filter(|&(at, _)| at <= sent_at && sent_at < at + self.base_rtt)?;
        let filled = queue + self.time_for(log.sent_by(sent_at) - log.sent_by(at));
        let drained = (sent_at - at) + self.time_for(SERIALISED_FRAMES * u64::from(FRAME));
        Some(filled.max(drained) - drained)
    }

    fn time_for(&self, bytes: u64) -> Duration {
        duration(bytes as f64 / self.rate().bytes_per_second().max(1.0))
    }

    pub fn return_queue(&self) -> Duration {
        duration(self.return_queue)
    }

    /// Counts the times that the route has become longer for all flows.
    pub fn route(&self) -> u32 {
        self.route
    }

    pub fn pace(&self, now: Instant, log: &SendLog) -> Pace {
        let path = self.path(now, log);
        let rate = self.controller.pacing_rate(&path);
        Pace {
            rate,
            peak: rate.max(self.rate() * PEAK_GAIN),
            room: self.window() - f64::from(path.flight.in_flight),
            trickle: path.rate(Window::MIN, self.smoothed_rtt),
        }
    }

    /// A flow of this `rtt` has data for a link that had none.
    pub fn wake(&mut self, now: Instant, rtt: Duration, log: &SendLog) {
        let pause = now - log.last_send().unwrap_or(now);
        let (rounds, least) = WRITE_OFF;
        let is_resting = self.acked >= log.sent() || pause > self.smoothed_rtt * rounds + least;
        if is_resting {
            self.trains.close(self.base_rtt);
        }
        if let Some(rate) = self.trains.take_rate(self.base_rtt) {
            self.raise_to(now, rate, log);
        }
        if !is_resting {
            return;
        }
        self.estimator.rest();
        (self.acked, self.woke_at, self.smoothed_rtt) = (log.sent(), now, rtt);
        self.set_base_rtt(rtt);
        self.controller
            .on_restart(&self.path(now, log), Restart::Continue);
        let lifetimes = pause.total_micros() / RESUME_WITHIN.total_micros();
        if lifetimes > 0 {
            self.controller.on_restart(
                &self.path(now, log),
                Restart::Idle(lifetimes.min(64) as u32),
            );
        }
    }

    /// The link carries at least `rate`.
    pub fn raise_to(&mut self, now: Instant, rate: Rate, log: &SendLog) {
        self.controller.raise_to(&self.path(now, log), rate);
    }

    /// `base_rtt` is the flows' mean, with these bytes. They are in the `log` already.
    pub fn on_send(&mut self, base_rtt: Duration, log: &SendLog) {
        self.set_base_rtt(base_rtt);
        if 2.0 * log.sent().saturating_sub(self.acked) as f64 >= self.window() {
            self.window_limited_until = log.sent();
        }
    }

    pub fn on_ack(&mut self, now: Instant, sample: Sample, log: &SendLog) {
        let Some(entry) = log.find(sample.sent_at) else {
            return;
        };
        let nearer_by = self.base_rtt.max(sample.base_rtt) - sample.base_rtt;
        if nearer_by <= self.base_rtt / SAME_RTT_DIVISOR || self.held.len() >= MOST_HELD {
            return self.take_in(now, now, &sample, &entry, log);
        }
        self.serial += 1;
        let base_rtt = self.base_rtt;
        self.held.insert(
            (now + nearer_by, self.serial),
            (Sample { base_rtt, ..sample }, entry),
        );
    }

    /// `cycle` is the time in which every busy flow has a turn.
    pub fn calibrate(&mut self, now: Instant, cycle: Duration, log: &SendLog) {
        if self.calibration.is_due(now, self.base_rtt, cycle)
            && self.controller.begin_lull(&self.path(now, log), cycle)
        {
            self.calibration.begin(now);
        }
    }

    /// Takes in the ACKs that have been held back long enough.
    pub fn release(&mut self, now: Instant, log: &SendLog) {
        while let Some(first) = self.held.first_entry().filter(|first| first.key().0 <= now) {
            let ((due, _), (sample, entry)) = first.remove_entry();
            self.take_in(now, due, &sample, &entry, log);
        }
    }

    /// A flow with much to send has taken a ticket.
    pub fn on_bulk_turn(&mut self, flow: FlowNumber) {
        if self.witness.on_turn(flow) {
            self.controller.lift_ceiling();
        }
    }

    /// The bytes that were `lost` count their headers.
    pub fn on_lost(&mut self, now: Instant, flow: FlowNumber, lost: &Lost, log: &SendLog) {
        self.estimator.on_lost(lost.bytes, lost.starts_hole);
        self.witness.on_lost(flow);
        if self.is_new_congestion(now, lost.sent.at) {
            self.controller.on_loss(&self.path(now, log));
        }
    }

    pub fn on_mark(&mut self, now: Instant, sent_at: Instant, log: &SendLog) {
        if self.is_new_congestion(now, sent_at) {
            self.controller.on_mark(&self.path(now, log));
        }
    }

    /// One reduction answers all the losses and marks of a round trip.
    fn is_new_congestion(&mut self, now: Instant, sent_at: Instant) -> bool {
        let is_new = sent_at > self.reduced_at;
        if is_new {
            self.reduced_at = now;
        }
        is_new
    }

    /// The ACK counts as having come at `due`.
    fn take_in(
        &mut self,
        now: Instant,
        due: Instant,
        sample: &Sample,
        entry: &Entry,
        log: &SendLog,
    ) {
        self.delivered += sample.bytes;
        self.acked = self.acked.max(entry.end);
        if let Some(delay) = sample.delay {
            if let Some(queue) = delay.return_queue {
                let (error, (up, down)) = (seconds(queue) - self.return_queue, RETURN_WEIGHTS);
                self.return_queue += error * if error > 0.0 { up } else { down };
            }
            if delay.is_revised {
                self.calibration.doubt();
            }
            let left = sample.sent_at + delay.excess;
            self.trains
                .on_delivery(entry.train, sample.bytes, left, self.base_rtt);
        }
        let sent = Flight {
            at: sample.sent_at,
            sent: entry.start,
            app_limited: entry.after_idle,
            ..Flight::IDLE
        };
        let delay = sample
            .delay
            .filter(|delay| self.admits(sample.sent_at, delay));
        let rtt = delay.map(|_| due - sample.sent_at);
        let seen = Observation {
            now: due,
            mss: sample.mss,
            bytes: sample.bytes,
            delivered: self.delivered,
            oldest_sent_at: sample.oldest_sent_at,
            newest: sent,
            rtt,
            tsval: None,
        };
        let queue = delay.map_or(Duration::ZERO, |delay| delay.queue);
        let news = self.estimator.on_measured_ack(&seen, queue, self.base_rtt);
        self.take_news(rtt, &news);
        let starts_round = entry.start >= self.round_end;
        if starts_round {
            self.round_end = log.sent();
        }
        self.controller.on_ack(&Ack {
            path: self.path(now, log),
            segments: sample.bytes as f64 / f64::from(FRAME),
            sent,
            news,
            rtt,
            rate: None,
            starts_round,
            window_limited: entry.start < self.window_limited_until,
            recovering: sample.sent_at < self.reduced_at,
            marked: false,
            totals: Totals::default(),
        });
    }

    /// Whether a delay may count as the link's. One that a later packet has overtaken met a queue
    /// elsewhere. A newcomer's would let the queue creep up, since it takes a part of it for its path.
    fn admits(&mut self, sent_at: Instant, delay: &Delay) -> bool {
        if delay.route != self.route {
            return false;
        }
        let interval = self.base_rtt / INTERVALS_PER_RTT;
        let has_better = self
            .calibrated
            .is_some_and(|(at, _)| sent_at < at + interval);
        let is_calibrated = delay.hidden == Duration::ZERO;
        if is_calibrated && self.calibrated.is_none_or(|(at, _)| at <= sent_at) {
            self.calibrated = Some((sent_at, delay.queue));
        }
        if sent_at < self.newest || (has_better && !is_calibrated) {
            return false;
        }
        self.newest = sent_at;
        true
    }

    fn take_news(&mut self, rtt: Option<Duration>, news: &News) {
        if let Some(rtt) = rtt {
            let smoothed = seconds(self.smoothed_rtt);
            self.smoothed_rtt = duration(smoothed + RTT_WEIGHT * (seconds(rtt) - smoothed));
        }
        if let Some(LossVerdict::Overload(_)) = news.loss {
            self.witness.on_overload();
        }
        self.route = self.route.wrapping_add(news.longer_route.into());
    }

    /// The window keeps its rate.
    fn set_base_rtt(&mut self, rtt: Duration) {
        let rtt = rtt.max(Duration::from_micros(1));
        let before = std::mem::replace(&mut self.base_rtt, rtt).max(Duration::from_micros(1));
        self.controller.rescale(seconds(rtt) / seconds(before));
    }

    fn window(&self) -> f64 {
        self.controller.window().size() * f64::from(FRAME)
    }

    fn path(&self, now: Instant, log: &SendLog) -> Path {
        let in_flight = log.sent().saturating_sub(self.acked);
        Path {
            now,
            mss: FRAME,
            smoothed_rtt: self.smoothed_rtt,
            min_rtt: self.base_rtt,
            sack: true,
            flight: Flight {
                at: now,
                sent: log.sent(),
                delivered: self.delivered,
                in_flight: in_flight.try_into().unwrap_or(u32::MAX),
                ..Flight::IDLE
            },
            estimate: Estimate {
                base_rtt: self.base_rtt,
                ..*self.estimate()
            },
        }
    }
}

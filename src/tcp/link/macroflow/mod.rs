//! All of a link's flows as one flow under one controller (RFC 3124's macroflow).
//!
//! Their ACKs feed one estimator. The macroflow's RTT is the mean of its flows', weighted by their
//! bytes.

mod inward;
mod view;

use super::delays::{Delay, Delays};
use super::holdback::{Holdback, SAME_RTT_DIVISOR, Sample};
use super::probe_rtt::ProbeRtt;
use super::reductions::Reductions;
use super::send_log::{Entry, SendLog};
use super::sole_flow::{FlowNumber, SoleFlow};
use super::trains::TrainMeter;
use crate::congestion::{Algorithm, Controller};
use crate::path::{
    Ack, Capacity, Changes, Estimator, FRAME, Flight, LossVerdict, Lost, Observation,
    RESUME_WITHIN, RateSampler, Restart, Resume,
};
use crate::tcp::link::Direction;
use crate::units::{Duration, Instant, Rate, duration, seconds};

/// The weight of a sample in the smoothed RTT (RFC 6298).
const RTT_WEIGHT: f64 = 0.125;
/// The flows' mean RTT is taken over the bytes of two round trips, and at least this many.
const LEAST_RTT_MEMORY: f64 = 32.0 * FRAME as f64;
/// Bytes that nothing has acknowledged for this many round trips and this long are written off.
const WRITE_OFF: (u32, Duration) = (4, Duration::from_secs(1));

#[derive(Debug)]
pub struct Macroflow {
    direction: Direction,
    delays: Delays,
    pub sole_flow: SoleFlow,
    algorithm: Algorithm,
    controller: Box<dyn Controller>,
    estimator: Estimator,
    sampler: RateSampler,
    resume: Resume,
    log: SendLog,
    trains: TrainMeter,
    probe_rtt: ProbeRtt,
    rate: Rate,
    /// In seconds, and what it was when the controller's window was last scaled to it.
    base_rtt: f64,
    scaled_rtt: f64,
    smoothed_rtt: Duration,
    holdback: Holdback,
    /// Places in the link's stream: the newest that has been acknowledged, and the end of what was
    /// sent while the window was in use.
    acked: u64,
    window_limited_until: u64,
    holes: u64,
    reductions: Reductions,
    /// When sending last began on an empty link.
    woke_at: Instant,
}

impl Macroflow {
    pub fn new(now: Instant, direction: Direction, algorithm: Algorithm, rtt: Duration) -> Self {
        Self {
            direction,
            delays: Delays::default(),
            controller: algorithm.controller(),
            algorithm,
            estimator: Estimator::new(now, rtt),
            sampler: RateSampler::default(),
            resume: Resume::default(),
            log: SendLog::default(),
            trains: TrainMeter::default(),
            sole_flow: SoleFlow::default(),
            probe_rtt: ProbeRtt::default(),
            rate: Rate::ZERO,
            base_rtt: seconds(rtt),
            scaled_rtt: seconds(rtt),
            smoothed_rtt: rtt,
            holdback: Holdback::default(),
            acked: 0,
            window_limited_until: 0,
            holes: 0,
            reductions: Reductions::new(now),
            woke_at: now,
        }
    }

    /// An earlier process has measured this `rate`.
    pub fn regain(&mut self, at: Instant, rate: Rate) {
        let rtt = self.base_rtt();
        self.resume.regain(Capacity { rate, rtt, at });
    }

    /// The link has carried only what has `arrived`, though it was `set` to more.
    pub fn retreat(&mut self, now: Instant, set: Rate, arrived: Rate) {
        self.rate = set;
        self.reductions.fall_from(self.wire(now));
        self.rate = arrived;
        self.restart(now, Some(Restart::Retreat(self.wire(now))));
    }

    /// A flow of this `rtt` has data for a link that had none.
    pub fn wake(&mut self, now: Instant, rtt: Duration) {
        self.log.end_train();
        let pause = now - self.log.last_send().unwrap_or(now);
        let (rounds, least) = WRITE_OFF;
        let is_empty = self.in_flight() == 0 && self.direction == Direction::Outward;
        let is_resting = is_empty || pause > self.smoothed_rtt * rounds + least;
        if is_resting {
            self.trains.close(self.base_rtt());
            self.estimator.rest();
            self.sole_flow.rest();
            (self.acked, self.woke_at, self.smoothed_rtt) = (self.log.sent(), now, rtt);
        }
        if is_resting || pause >= self.base_rtt() {
            self.set_base_rtt(now, seconds(rtt));
        }
        self.sampler.on_app_limited(self.in_flight());
        if is_resting {
            // A link changes far more slowly than a path, so its window fades only as Careful Resume ends.
            let timeout = if pause > RESUME_WITHIN {
                RESUME_WITHIN
            } else {
                rtt
            };
            let restart = self.resume.on_pause(&self.path(now), pause, timeout, true);
            self.restart(now, restart);
        }
        let shown = self.trains.take_rate(self.base_rtt());
        if let Some(rate) =
            shown.filter(|&it| it > self.rate && self.direction == Direction::Outward)
        {
            self.rate = rate;
            let jump = self.wire(now);
            let is_larger = jump > self.controller.window().size();
            self.restart(now, is_larger.then_some(Restart::Jump(jump)));
        }
    }

    /// Takes in the ACKs that have been held back long enough.
    pub fn advance(&mut self, now: Instant, is_window_full: bool) {
        self.log.expire(now);
        if is_window_full {
            self.log.end_train();
        }
        while let Some((due, sample, entry)) = self.holdback.release(now) {
            self.take_in(now, due, &sample, &entry);
        }
    }

    /// `rtt` is that of the flow with empty queues.
    pub fn on_send(&mut self, now: Instant, bytes: u64, rtt: Duration) {
        // The flow will know the packet by its own time, so the log must not have a later one.
        let now = now.max(self.log.last_send().unwrap_or(now));
        let in_flight = self.in_flight();
        if self.probe_rtt.gain(now).is_some() {
            // What arrives during a probe of the RTT is not all that could.
            self.sampler.on_app_limited(0);
        }
        let stamp = self.sampler.on_send(now, bytes, in_flight, in_flight == 0);
        self.log.on_send(stamp, bytes);
        let memory = (2.0 * self.window()).max(LEAST_RTT_MEMORY);
        let weight = (bytes as f64 / memory).min(1.0);
        self.set_base_rtt(now, self.base_rtt + weight * (seconds(rtt) - self.base_rtt));
        if 2.0 * self.in_flight() as f64 >= self.window() {
            self.window_limited_until = self.log.sent();
        }
    }

    /// `cycle` is the time in which every busy flow has a turn.
    pub fn on_ack(&mut self, now: Instant, mut sample: Sample, cycle: Duration) {
        if self.direction == Direction::Inward {
            sample = self.on_arrival(now, sample);
        }
        if let Some(delay) = sample.delay {
            self.log.note_queue(sample.sent_at, delay.queue);
        }
        let (Some(entry), base_rtt) = (self.log.find(sample.sent_at), self.base_rtt()) else {
            return;
        };
        if !self.holdback.offer(now, sample, entry, base_rtt) {
            self.take_in(now, now, &sample, &entry);
        }
        // The rate is in doubt until the start is over.
        if !self.controller.window().in_slow_start() {
            self.probe_rtt
                .consider(now, self.estimator.estimate(), cycle, self.direction);
        }
    }

    /// The path of this `flow` has proved to be narrower than the link.
    pub fn on_release(&mut self, now: Instant, flow: FlowNumber) {
        if self.sole_flow.on_release(flow) {
            self.start_anew(now);
        }
    }

    /// The bytes that were `lost` count their headers.
    pub fn on_lost(&mut self, now: Instant, lost: &Lost) {
        let Some(entry) = self.log.find(lost.sent.at) else {
            return;
        };
        let lost = Lost {
            starts_hole: lost.starts_hole,
            ..self.sampler.on_lost(&(0..lost.bytes), &entry.stamp)
        };
        self.holes += u64::from(lost.starts_hole);
        self.estimator.on_lost(lost.bytes, lost.starts_hole);
        let path = self.path(now);
        if self.begins_recovery(now, lost.sent.at) {
            self.controller.on_loss(&path);
            let retreat = self.resume.on_loss(&path, self.controller.window().size());
            self.restart(now, retreat);
        }
        self.controller.on_lost(&path, &lost);
    }

    fn begins_recovery(&mut self, now: Instant, sent_at: Instant) -> bool {
        self.reductions
            .begin(now, sent_at, self.controller.window().size())
    }

    /// Slow start finds the link's rate again, from the present window.
    fn start_anew(&mut self, now: Instant) {
        let window = self.controller.window().size();
        self.controller = self.algorithm.controller();
        self.restart(now, Some(Restart::Jump(window)));
    }

    /// The ACK counts as having come at `due`.
    fn take_in(&mut self, now: Instant, due: Instant, sample: &Sample, entry: &Entry) {
        let (base_rtt, sent_at) = (self.base_rtt(), sample.sent_at);
        self.acked = self.acked.max(entry.end);
        let (bytes, stamp) = (sample.bytes, &entry.stamp);
        let rate = self.sampler.on_delivery(due, bytes, stamp, base_rtt);
        if let Some(delay) = sample.delay {
            self.probe_rtt.doubt(delay.doubt);
            self.trains
                .on_delivery(entry.train, sample.bytes, sent_at + delay.excess, base_rtt);
        }
        let counts = |it: &Delay| self.delays.admits(sent_at, it, base_rtt);
        let delay = sample.delay.filter(counts);
        let delivered = self.sampler.flight(due, 0).delivered;
        let sent = Flight {
            at: sent_at,
            ..entry.stamp.flight
        };
        let seen = Observation {
            now: due,
            mss: sample.mss,
            bytes: sample.bytes,
            delivered,
            oldest_sent_at: sample.oldest_sent_at,
            newest: match self.direction {
                Direction::Outward => sent,
                Direction::Inward => self.as_arrived(sent, delivered - sample.bytes),
            },
            rtt: delay.map(|_| due - sent_at),
            tsval: None,
        };
        let changes = self.measure(&seen, delay.map_or(Duration::ZERO, |it| it.queue));
        if self.reductions.end(sent_at) {
            self.controller.on_recovered(self.totals());
        }
        let ack = Ack {
            path: self.path(now),
            segments: sample.bytes as f64 / f64::from(FRAME),
            sent: seen.newest,
            changes,
            rtt: seen.rtt,
            rate,
            starts_round: self.sampler.starts_round(&entry.stamp),
            window_limited: sent.sent < self.window_limited_until,
            recovering: self.reductions.is_recovering(),
            marked: sample.is_marked,
            totals: self.totals(),
        };
        self.controller.on_ack(&ack);
        let restart = self.resume.on_ack(&ack, self.controller.window().size());
        self.restart(now, restart);
        if ack.starts_round && self.reductions.on_round(self.controller.window()) {
            self.start_anew(now);
        }
        if sample.is_marked && self.begins_recovery(now, sent_at) {
            self.controller.on_mark(&ack.path);
        }
    }

    fn measure(&mut self, seen: &Observation, queue: Duration) -> Changes {
        let changes = self.estimator.on_measured_ack(seen, queue, self.base_rtt());
        if let Some(rtt) = seen.rtt {
            let smoothed = seconds(self.smoothed_rtt);
            self.smoothed_rtt = duration(smoothed + RTT_WEIGHT * (seconds(rtt) - smoothed));
        }
        if changes.reading {
            self.rate = self.estimate().capacity(self.rate);
        }
        if let Some(LossVerdict::Overload(arrived)) = changes.loss {
            self.rate = self.rate.min(arrived.max(self.estimate().rate));
            if !self.estimate().is_buffer_full {
                self.sole_flow.on_policing();
            }
        }
        self.delays.route = self.delays.route.wrapping_add(changes.longer_route.into());
        changes
    }

    /// The window keeps its rate.
    fn set_base_rtt(&mut self, now: Instant, rtt: f64) {
        self.base_rtt = rtt.max(1e-6);
        let factor = self.base_rtt / self.scaled_rtt.max(1e-6);
        if (factor - 1.0).abs() * f64::from(SAME_RTT_DIVISOR) > 1.0 {
            self.scaled_rtt = self.base_rtt;
            self.restart(now, Some(Restart::Scale(factor)));
        }
    }

    fn restart(&mut self, now: Instant, restart: Option<Restart>) {
        if let Some(restart) = restart {
            self.controller.on_restart(&self.path(now), restart);
        }
    }
}

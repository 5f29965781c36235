//! The ProbeBW cycle: down, cruise, refill, up.

use std::ops::Range;

use super::{Bbr, CWND_GAIN, State, delivery_rate};
use crate::path::{Ack, Flight, Lost, Path};
use crate::units::{Duration, Instant};

/// BBR.bw_probe_wait, in milliseconds.
const PROBE_WAIT_MS: Range<u64> = 2000..3000;
/// The most rounds between probes, which lets Reno keep up on an everyday path.
const RENO_ROUNDS: f64 = 63.0;
/// The most doublings of the step by which a probe raises `inflight_longterm`.
const MOST_DOUBLINGS: i32 = 30;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Down,
    Cruise,
    Refill,
    Up,
}

impl Phase {
    pub fn pacing_gain(self) -> f64 {
        match self {
            Self::Down => 0.9,
            Self::Cruise | Self::Refill => 1.0,
            Self::Up => 1.25,
        }
    }

    pub fn cwnd_gain(self) -> f64 {
        if self == Self::Up { 2.25 } else { CWND_GAIN }
    }
}

#[derive(Debug, Clone, Default)]
pub struct ProbeBw {
    /// The time and the round by which the next probe is due. The round is counted from.
    next: Option<(Instant, u64)>,
    /// ACKS_PROBE_STOPPING: the samples of a probe are coming to an end.
    pub is_stopping: bool,
    /// BBR.is_bw_probe_sample.
    pub is_sampling: bool,
    /// BBR.bw_probe_up_rounds.
    up_rounds: i32,
    /// BBR.prev_probe_too_high and BBR.prev_probe_precautionary.
    was_too_high: bool,
    was_precautionary: bool,
}

impl Bbr {
    /// UpdateProbeBWCyclePhase.
    pub(super) fn update_probe_bw(&mut self, ack: &Ack, app_limited: bool) {
        let (path, now) = (&ack.path, ack.path.now);
        if self.end_samples(app_limited) {
            return self.start_refill(now);
        }
        if !self.is_too_high(path, &ack.sent) {
            self.raise_longterm(ack);
        }
        let State::ProbeBw(phase) = self.state else {
            return;
        };
        match phase {
            Phase::Down | Phase::Cruise if self.is_time_to_probe(path) => self.start_refill(now),
            Phase::Down if self.is_time_to_cruise(path) => {
                self.state = State::ProbeBw(Phase::Cruise);
            }
            Phase::Refill if self.round.is_start => self.start_up(ack),
            Phase::Up if self.is_time_to_go_down(ack) => {
                self.probe.was_too_high = false;
                self.start_down(now);
            }
            _ => {}
        }
    }

    /// The rest of HandleLostPacket, with InflightAtLoss.
    pub(super) fn on_probe_loss(&mut self, path: &Path, lost: &Lost) {
        if !self.probe.is_sampling || !self.is_too_high(path, &lost.sent) {
            return;
        }
        let threshold = self.tuning.loss_threshold.get();
        let before = f64::from(lost.sent.in_flight) - lost.bytes as f64;
        let lost_before = path.flight.lost.saturating_sub(lost.sent.lost + lost.bytes) as f64;
        let prefix = (threshold * before - lost_before) / (1.0 - threshold).max(f64::EPSILON);
        self.on_inflight_too_high(path, (!lost.sent.app_limited).then_some(before + prefix));
    }

    /// HandleInflightTooHigh. `inflight` is absent where the application was the limit.
    pub(super) fn on_inflight_too_high(&mut self, path: &Path, inflight: Option<f64>) {
        (self.probe.was_too_high, self.probe.is_sampling) = (true, false);
        if let Some(inflight) = inflight {
            self.model.inflight_longterm =
                inflight.max(self.target_inflight(path) * self.tuning.beta);
        }
        if self.state == State::ProbeBw(Phase::Up) {
            self.start_down(path.now);
        }
    }

    /// IsInflightTooHigh, for the packet that left with `sent`.
    pub(super) fn is_too_high(&self, path: &Path, sent: &Flight) -> bool {
        let lost = path.flight.lost.saturating_sub(sent.lost) as f64;
        let borne = f64::from(sent.in_flight) * self.tuning.loss_threshold.get();
        lost > if path.sack { borne } else { 0.0 }
    }

    /// StartProbeBW_DOWN, with PickProbeWait. The time is all the randomness that it needs.
    pub(super) fn start_down(&mut self, now: Instant) {
        self.model.reset_signals();
        let mut random = fastrand::Rng::with_seed(now.total_micros() as u64);
        let wait = Duration::from_millis(random.u64(PROBE_WAIT_MS));
        let since_round = self.round.count.saturating_sub(random.bool().into());
        self.probe.next = Some((now + wait, since_round));
        self.probe.is_stopping = true;
        self.enter(Phase::Down, now);
    }

    /// StartProbeBW_REFILL.
    fn start_refill(&mut self, now: Instant) {
        self.model.reset_shortterm();
        let probe = &mut self.probe;
        (probe.up_rounds, probe.was_precautionary, probe.is_stopping) = (0, false, false);
        self.enter(Phase::Refill, now);
    }

    /// StartProbeBW_UP.
    fn start_up(&mut self, ack: &Ack) {
        self.probe.is_sampling = true;
        self.full_pipe.restart_at(delivery_rate(ack));
        self.enter(Phase::Up, ack.path.now);
    }

    fn enter(&mut self, phase: Phase, now: Instant) {
        (self.state, self.round.began) = (State::ProbeBw(phase), now);
    }

    /// The first half of AdaptLongTermModel. Returns whether a cautious probe went well.
    fn end_samples(&mut self, app_limited: bool) -> bool {
        let has_passed = self.round.is_start && std::mem::take(&mut self.probe.is_stopping);
        self.probe.is_sampling &= !has_passed;
        if !has_passed || !matches!(self.state, State::ProbeBw(_)) {
            return false;
        }
        if !app_limited {
            self.model.end_cycle();
        }
        self.probe.was_precautionary && !self.probe.was_too_high
    }

    /// The second half, with ProbeInflightLongtermUpward and RaiseInflightLongtermSlope.
    fn raise_longterm(&mut self, ack: &Ack) {
        let longterm = &mut self.model.inflight_longterm;
        *longterm = longterm.max(ack.sent.in_flight.into());
        if self.state != State::ProbeBw(Phase::Up) || !self.is_held_by_longterm(ack) {
            return;
        }
        let per_ack = (2f64.powi(self.probe.up_rounds) / self.window.size()).min(1.0);
        self.model.inflight_longterm += per_ack * ack.segments * f64::from(ack.path.mss);
        if self.round.is_start {
            self.probe.up_rounds = (self.probe.up_rounds + 1).min(MOST_DOUBLINGS);
        }
    }

    /// IsTimeToProbeBW and IsRenoCoexistenceProbeTime.
    fn is_time_to_probe(&self, path: &Path) -> bool {
        let reno_rounds = (self.target_inflight(path) / f64::from(path.mss)).min(RENO_ROUNDS);
        self.probe.next.is_none_or(|(due, since_round)| {
            path.now > due || (self.round.count - since_round) as f64 >= reno_rounds
        })
    }

    /// IsTimeToCruise.
    fn is_time_to_cruise(&self, path: &Path) -> bool {
        let bdp = self.model.max_bw().bytes_in(self.min_rtt.get(path)) as f64;
        let safe = self.model.inflight_with_headroom(path.mss.into());
        f64::from(path.flight.in_flight) <= safe.min(self.quantized(path, bdp))
    }

    /// IsTimeToGoDown.
    fn is_time_to_go_down(&mut self, ack: &Ack) -> bool {
        let is_held = self.is_held_by_longterm(ack);
        if self.probe.was_too_high && is_held {
            self.probe.was_precautionary = true;
            return true;
        }
        if is_held {
            self.full_pipe.restart_at(delivery_rate(ack));
        }
        self.full_pipe.is_full_now()
    }

    /// C.is_cwnd_limited, with the window at `inflight_longterm`. Only whole segments are sent.
    fn is_held_by_longterm(&self, ack: &Ack) -> bool {
        let path = &ack.path;
        let before = f64::from(path.flight.in_flight) + (ack.segments + 2.0) * f64::from(path.mss);
        before >= self.model.inflight_longterm
    }

    /// TargetInflight.
    fn target_inflight(&self, path: &Path) -> f64 {
        self.bdp(path).min(self.cwnd(path))
    }
}

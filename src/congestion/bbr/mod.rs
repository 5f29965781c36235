//! BBR version 3, as draft-ietf-ccwg-bbr specifies it. Comments name the draft's routines.
//!
//! It keeps filters of its own in place of the path estimator's, because the draft ties their
//! windows to its state machine. Volumes are in bytes.

mod aggregation;
mod model;
mod probe_bw;
mod probe_rtt;
mod startup;

use smart_default::SmartDefault;

use super::{Controller, Timeout, Window};
use crate::congestion::constants;
use crate::path::{Ack, Lost, Path, Restart, Totals};
use crate::units::{Duration, Fraction, Instant, Rate};
use aggregation::Aggregation;
use model::Model;
use probe_bw::{Phase, ProbeBw};
use probe_rtt::{MinRtt, ProbeRtt};
use startup::{FullPipe, StartupLoss};

/// BBR.StartupPacingGain, 4 ln 2.
const STARTUP_PACING_GAIN: f64 = 2.77;
/// BBR.DrainPacingGain.
const DRAIN_PACING_GAIN: f64 = 0.5;
/// BBR.DefaultCwndGain.
const CWND_GAIN: f64 = 2.0;
/// What BBR.PacingMarginPercent leaves of the pace.
const PACING_MARGIN: f64 = 0.99;
/// BBR.MinPipeCwnd, in segments.
const MIN_PIPE_CWND: f64 = 4.0;
/// Rounds after which Drain ends, whatever is in flight.
const LONGEST_DRAIN: u64 = 3;
/// C.send_quantum lasts this long at the pacing rate, and holds at most this many bytes.
const SEND_QUANTUM: (Duration, f64) = (Duration::from_millis(1), 65_536.0);
/// BBR.offload_budget, in send quanta.
const OFFLOAD_QUANTA: f64 = 3.0;

constants! {
    /// BBR.LossThresh: the share of a flight that a probe may lose.
    loss_threshold: Fraction = Fraction::new(0.02);
    /// BBR.Beta: the least that a round with losses leaves of the model.
    beta: f64 = 0.7, within 0.1..=0.95;
}

impl Tuning {
    pub fn controller(&self) -> Box<dyn Controller> {
        Box::new(Bbr {
            tuning: *self,
            ..Bbr::default()
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum State {
    Startup,
    Drain { since_round: u64 },
    ProbeBw(Phase),
    ProbeRtt(ProbeRtt),
}

#[derive(Debug, Clone, SmartDefault)]
struct Bbr {
    tuning: Tuning,
    #[default(State::Startup)]
    state: State,
    #[default(Window::starting_at(Window::INITIAL))]
    window: Window,
    /// BBR.prior_cwnd, in segments, while a recovery or ProbeRTT holds the window down.
    prior_window: f64,
    /// That has just ended.
    restores_window: bool,
    /// Absent until the first ACK.
    pace: Option<Rate>,
    round: Round,
    model: Model,
    min_rtt: MinRtt,
    aggregation: Aggregation,
    full_pipe: FullPipe,
    startup_loss: StartupLoss,
    probe: ProbeBw,
}

/// Packet-timed round trips, which the state machine may begin anew at any time.
#[derive(Debug, Clone, Copy, SmartDefault)]
struct Round {
    count: u64,
    /// The round ends with the ACK for a packet that was sent at this time or later.
    #[default(Instant::ZERO)]
    began: Instant,
    /// The latest ACK ended one.
    is_start: bool,
}

impl Controller for Bbr {
    fn window(&self) -> &Window {
        &self.window
    }

    /// UpdateOnACK.
    fn on_ack(&mut self, ack: &Ack) {
        let path = &ack.path;
        let app_limited = ack.sent.app_limited || self.min_rtt.was_probing_at(ack.sent.at);
        self.round.on_ack(ack);
        self.model.on_ack(ack, app_limited);
        if self.model.is_loss_round_over() {
            self.end_loss_round(ack);
        }
        let (bw, cwnd) = (self.model.bw(), self.cwnd(path));
        self.aggregation
            .on_ack(ack, bw, cwnd, &self.round, self.full_pipe.was_reached());
        if self.round.is_start && !app_limited {
            self.full_pipe.on_round(delivery_rate(ack));
        }
        self.check_startup_and_drain(path);
        if self.full_pipe.was_reached() {
            self.update_probe_bw(ack, app_limited);
        }
        self.update_min_rtt(ack);
        self.model.advance(ack);
        self.set_pace(path, self.pacing_gain());
        self.set_window(ack);
    }

    /// HandleLostPacket.
    fn on_lost(&mut self, path: &Path, lost: &Lost) {
        self.model.note_loss(path.now);
        self.startup_loss.on_lost(lost);
        self.on_probe_loss(path, lost);
    }

    /// OnEnterFastRecovery. The response to the loss comes at the end of its round.
    fn on_loss(&mut self, _path: &Path) {
        self.save_window();
    }

    /// The draft leaves ECN open. A mark counts as a loss, and as too high a flight in a probe.
    fn on_mark(&mut self, path: &Path) {
        self.model.note_loss(path.now);
        if self.state == State::Startup {
            self.leave_startup_for_loss(path);
        } else if self.probe.is_sampling {
            self.on_inflight_too_high(path, Some(f64::from(path.flight.in_flight)));
        }
    }

    /// RestoreCwnd happens with the next ACK, which also applies the model's bounds.
    fn on_recovered(&mut self, _totals: Totals) {
        self.restores_window = true;
    }

    /// OnEnterRTO. Nothing counts as in flight after a timeout.
    fn on_timeout(&mut self, _timeout: Timeout) {
        self.save_window();
        self.model.note_timeout();
        self.window = Window::starting_at(1.0);
    }

    fn on_restart(&mut self, path: &Path, restart: Restart) {
        match restart {
            // HandleRestartFromIdle. The window stays, and the pace is that of the model.
            Restart::Idle(_) | Restart::Continue => {
                self.min_rtt.on_idle();
                self.aggregation.on_idle();
                if matches!(self.state, State::ProbeBw(_)) {
                    self.pace = Some(self.model.bw() * PACING_MARGIN);
                }
            }
            Restart::Scale(_) => self.window.restart(restart),
            // As if Startup had come this far, or had ended here.
            Restart::Jump(window) | Restart::Retreat(window) => {
                let rate = path.rate(window, path.min_rtt);
                self.model.start_from(rate);
                self.window.restart(restart);
                self.pace = Some(rate);
                if matches!(restart, Restart::Retreat(_)) {
                    self.full_pipe.declare_reached();
                }
            }
        }
    }

    fn pacing_rate(&self, path: &Path) -> Rate {
        // InitPacingRate.
        let initial = || path.rate(STARTUP_PACING_GAIN * Window::INITIAL, path.smoothed_rtt);
        let pace = self.pace.unwrap_or_else(initial);
        pace.max(path.rate(1.0, path.smoothed_rtt))
    }
}

impl Bbr {
    /// AdaptLowerBoundsFromCongestion, and CheckStartupHighLoss.
    fn end_loss_round(&mut self, ack: &Ack) {
        let had_loss = self.model.take_loss();
        let too_high = had_loss && self.is_too_high(&ack.path, &ack.sent);
        match self.state {
            State::Startup if self.startup_loss.end_round(&ack.path, too_high) => {
                self.leave_startup_for_loss(&ack.path);
            }
            State::Startup | State::ProbeBw(Phase::Refill | Phase::Up) => {}
            _ if had_loss => self.model.lower(self.tuning.beta, self.cwnd(&ack.path)),
            _ => {}
        }
    }

    fn leave_startup_for_loss(&mut self, path: &Path) {
        self.full_pipe.declare_reached();
        self.model.inflight_longterm = self.bdp(path).max(self.model.inflight_latest());
    }

    /// CheckStartupDone and CheckDrainDone.
    fn check_startup_and_drain(&mut self, path: &Path) {
        if self.state == State::Startup && self.full_pipe.was_reached() {
            let since_round = self.round.count;
            self.state = State::Drain { since_round };
        }
        if let State::Drain { since_round } = self.state
            && (f64::from(path.flight.in_flight) <= self.quantized(path, self.bdp(path))
                || self.round.count > since_round + LONGEST_DRAIN)
        {
            self.start_down(path.now);
        }
    }

    fn pacing_gain(&self) -> f64 {
        match self.state {
            State::Startup => STARTUP_PACING_GAIN,
            State::Drain { .. } => DRAIN_PACING_GAIN,
            State::ProbeBw(phase) => phase.pacing_gain(),
            State::ProbeRtt(_) => 1.0,
        }
    }

    /// SetPacingRateWithGain.
    fn set_pace(&mut self, path: &Path, gain: f64) {
        let rate = self.model.bw() * (gain * PACING_MARGIN);
        let least = if self.full_pipe.was_reached() {
            Rate::ZERO
        } else {
            self.pacing_rate(path)
        };
        self.pace = Some(rate.max(least));
    }

    /// SetCwnd.
    fn set_window(&mut self, ack: &Ack) {
        let (path, mss) = (&ack.path, f64::from(ack.path.mss));
        let gain = match self.state {
            State::ProbeBw(phase) => phase.cwnd_gain(),
            _ => CWND_GAIN,
        };
        let wanted = gain * self.bdp(path) + self.aggregation.extra_acked();
        let max_inflight = self.quantized(path, wanted) / mss;
        let mut size = self.window.size();
        if std::mem::take(&mut self.restores_window) {
            size = size.max(std::mem::take(&mut self.prior_window));
        }
        if self.full_pipe.was_reached() {
            size = (size + ack.segments).min(max_inflight);
        } else if size < max_inflight {
            size += ack.segments;
        }
        // BoundCwndForProbeRTT and BoundCwndForModel.
        let cap = match self.state {
            State::Startup | State::Drain { .. } => f64::INFINITY,
            State::ProbeBw(Phase::Cruise) => self.model.inflight_with_headroom(mss),
            State::ProbeBw(_) => self.model.inflight_longterm,
            State::ProbeRtt(probe) => probe.cwnd.min(self.model.inflight_with_headroom(mss)),
        };
        let cap = cap.min(self.model.inflight_shortterm()) / mss;
        let size = size.min(cap).max(MIN_PIPE_CWND);
        if self.state == State::Startup {
            self.window = Window::starting_at(size);
        } else {
            self.window.settle_at(size);
        }
    }

    /// SaveCwnd. `prior_window` is zero unless something still holds the window down.
    fn save_window(&mut self) {
        self.prior_window = self.prior_window.max(self.window.size());
    }

    fn cwnd(&self, path: &Path) -> f64 {
        self.window.size() * f64::from(path.mss)
    }

    fn bdp(&self, path: &Path) -> f64 {
        self.model.bw().bytes_in(self.min_rtt.get(path)) as f64
    }

    /// QuantizationBudget.
    fn quantized(&self, path: &Path, inflight: f64) -> f64 {
        let (mss, (span, most)) = (f64::from(path.mss), SEND_QUANTUM);
        let paced = self.pacing_rate(path).bytes_in(span) as f64;
        let offload_budget = OFFLOAD_QUANTA * paced.min(most).max(2.0 * mss);
        let is_up = self.state == State::ProbeBw(Phase::Up);
        inflight.max(offload_budget) + if is_up { 2.0 * mss } else { 0.0 }
    }
}

impl Round {
    /// UpdateRound.
    fn on_ack(&mut self, ack: &Ack) {
        self.is_start = ack.sent.at >= self.began;
        if self.is_start {
            (self.count, self.began) = (self.count + 1, ack.path.now);
        }
    }
}

/// RS.delivery_rate, which is zero where there is no valid sample.
fn delivery_rate(ack: &Ack) -> Rate {
    ack.rate.map_or(Rate::ZERO, |sample| sample.rate)
}

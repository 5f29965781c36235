//! BBR.min_rtt, and the ProbeRTT state that renews it.

use super::{Bbr, MIN_PIPE_CWND, Phase, State};
use crate::path::{Ack, Path};
use crate::units::{Duration, Instant};

/// BBR.MinRTTFilterLen.
const FILTER_LENGTH: Duration = Duration::from_secs(10);
/// BBR.ProbeRTTInterval.
const INTERVAL: Duration = Duration::from_secs(5);
/// BBR.ProbeRTTDuration.
const DURATION: Duration = Duration::from_millis(200);
/// BBR.ProbeRTTCwndGain.
const CWND_GAIN: f64 = 0.5;

#[derive(Debug, Clone, Default)]
pub struct MinRtt {
    /// With BBR.min_rtt_stamp.
    least: Option<(Duration, Instant)>,
    /// BBR.probe_rtt_min_delay and BBR.probe_rtt_min_stamp.
    recent: Option<(Duration, Instant)>,
    idle_restart: bool,
    /// Packets sent in this span count as limited by the application.
    latest_probe: Option<(Instant, Instant)>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ProbeRtt {
    /// BBR.probe_rtt_cwnd.
    pub cwnd: f64,
    began: Instant,
    /// When the flight came down to `cwnd`.
    drained: Option<Instant>,
}

impl MinRtt {
    pub fn get(&self, path: &Path) -> Duration {
        self.least.map_or(path.min_rtt, |(rtt, _)| rtt)
    }

    pub fn on_idle(&mut self) {
        self.idle_restart = true;
    }

    pub fn was_probing_at(&self, time: Instant) -> bool {
        self.latest_probe
            .is_some_and(|(from, to)| (from..=to).contains(&time))
    }
}

impl Bbr {
    /// UpdateMinRTT and CheckProbeRTT.
    pub(super) fn update_min_rtt(&mut self, ack: &Ack) {
        let (path, now) = (&ack.path, ack.path.now);
        // From the RTT that is about to expire, since its successor may include a queue.
        let cwnd = (CWND_GAIN * self.bdp(path)).max(MIN_PIPE_CWND * f64::from(path.mss));
        let recent = self.min_rtt.recent.get_or_insert((path.min_rtt, now));
        let has_expired = now > recent.1 + INTERVAL;
        if let Some(rtt) = ack.rtt.filter(|&rtt| rtt < recent.0 || has_expired) {
            *recent = (rtt, now);
        }
        let least = self.min_rtt.least.get_or_insert(*recent);
        if recent.0 < least.0 || now > least.1 + FILTER_LENGTH {
            *least = *recent;
        }
        let was_idle = std::mem::take(&mut self.min_rtt.idle_restart);
        if has_expired && !was_idle && !matches!(self.state, State::ProbeRtt(_)) {
            self.save_window();
            self.probe.is_stopping = true;
            self.round.began = now;
            self.state = State::ProbeRtt(ProbeRtt {
                cwnd,
                began: now,
                drained: None,
            });
        }
        self.handle_probe_rtt(ack);
    }

    /// HandleProbeRTT, CheckProbeRTTDone and ExitProbeRTT.
    fn handle_probe_rtt(&mut self, ack: &Ack) {
        let (State::ProbeRtt(probe), now) = (&mut self.state, ack.path.now) else {
            return;
        };
        self.min_rtt.latest_probe = Some((probe.began, now));
        if f64::from(ack.path.flight.in_flight) <= probe.cwnd {
            probe.drained.get_or_insert(now);
        }
        let is_done = |drained| ack.sent.at >= drained && now > drained + DURATION;
        if !probe.drained.is_some_and(is_done) {
            return;
        }
        self.min_rtt.recent = self.min_rtt.recent.map(|(rtt, _)| (rtt, now));
        self.restores_window = true;
        self.model.reset_shortterm();
        self.state = if self.full_pipe.was_reached() {
            self.start_down(now);
            State::ProbeBw(Phase::Cruise)
        } else {
            State::Startup
        };
    }
}

//! What the sender does while it hears nothing from its peer.
//!
//! The path may be down. Then small probes between the timeouts find out soon when it is back.
//!
//! Or the return path has moved around the gateway, and the peer's ACKs go straight to the real
//! source, which no longer has the bytes that we acknowledged. Nobody else can deliver them, so
//! after some timeouts each timeout sends them all *blind*. The first ACK ends both.

use std::ops::RangeInclusive;

use super::{Forced, Sender, Transmit};
use crate::congestion::Window;
use crate::tcp::timers::Timer;
use crate::units::{Duration, Instant};

/// Timeouts in silence that make an outage. A single one is often just a lost tail.
const OUTAGE_FROM: u32 = 2;
/// Probes in each interval between timeouts, so resuming takes this small a part of the outage.
const PROBES_PER_TIMEOUT: u32 = 8;
/// Linux answers no more often than this (`tcp_invalid_ratelimit`).
pub const LEAST_PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// The timeouts in silence at which all is sent blind. With the backoff they span a few minutes.
const BLIND_TIMEOUTS: RangeInclusive<u32> = 3..=10;
/// A source that only sends shows no sign of ACKs that reach it directly, until they pass what we
/// have acknowledged. So from this timeout on, data goes past the window without such a sign.
const LAST_RESORT_FROM: u32 = 6;
/// That is when the least RTO reaches that timeout. An early resumption must not bring it forward.
const LAST_RESORT_AFTER: Duration = Duration::from_secs(12);

#[derive(Debug, Default)]
pub struct Silence {
    /// The owner has acknowledged our data to its source, so we hold the only copy.
    is_sole_holder: bool,
    /// Timeouts and window probes since the peer was last heard.
    unanswered: u32,
    /// That count when sending last resumed early, if it has since data was last acknowledged.
    resumed_at: Option<u16>,
    is_sending_blind: bool,
    reroute: Reroute,
    /// Something has been sent past the peer's window since the last timeout.
    has_overstepped: bool,
}

/// Whether the peer's ACKs go another way, so that its window has moved on without our knowing.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Reroute {
    #[default]
    Unknown,
    Shown,
    /// A firewall has refused data past the window, so it has seen no later ACK either.
    Refuted,
}

impl Silence {
    pub fn is_sending_blind(&self) -> bool {
        self.is_sending_blind
    }

    pub fn reset(&mut self) {
        *self = Self {
            is_sole_holder: self.is_sole_holder,
            ..Self::default()
        };
    }

    pub fn on_progress(&mut self) {
        (self.resumed_at, self.has_overstepped) = (None, false);
        if self.reroute == Reroute::Refuted {
            self.reroute = Reroute::Unknown;
        }
    }

    fn may_overstep(&self, stalled: Duration) -> bool {
        match self.reroute {
            Reroute::Unknown => self.unanswered >= LAST_RESORT_FROM && stalled >= LAST_RESORT_AFTER,
            Reroute::Shown => true,
            Reroute::Refuted => false,
        }
    }
}

impl Sender {
    /// For an owner that holds the only copy of the data.
    pub fn allow_blind_retransmission(&mut self) {
        self.silence.is_sole_holder = true;
    }

    /// The owner has seen that the peer's ACKs go another way, so there is no timeout to wait for.
    pub fn on_detour(&mut self) {
        if self.silence.reroute == Reroute::Unknown {
            self.silence.reroute = Reroute::Shown;
            self.silence.unanswered = self.unanswered().max(*BLIND_TIMEOUTS.start());
            self.silence.is_sending_blind = BLIND_TIMEOUTS.contains(&self.silence.unanswered);
            self.rto.back_off_to(self.silence.unanswered);
        }
    }

    /// Whether a reset may be a firewall's answer to data past the window, and so must be ignored.
    /// If it is the peer's own, the next timeout draws another.
    pub fn explains_reset(&mut self) -> bool {
        let silence = &mut self.silence;
        if silence.has_overstepped {
            (silence.reroute, silence.is_sending_blind) = (Reroute::Refuted, false);
        }
        silence.has_overstepped
    }

    /// Timeouts and window probes since the peer was last heard.
    pub fn unanswered(&self) -> u32 {
        self.silence.unanswered
    }

    /// The peer has been silent for so long that its ACKs may be going elsewhere.
    pub fn is_unheard(&self) -> bool {
        self.unanswered() >= *BLIND_TIMEOUTS.start()
    }

    /// All has been sent blind, and twice if it lies within the window.
    pub fn has_sent_blind(&self) -> bool {
        self.unanswered() > *BLIND_TIMEOUTS.start() + 1 && self.space.next >= self.space.data_end
    }

    /// The path seems to be down, and word that it is back would let [`on_path_back`](Self::on_path_back) act.
    pub fn awaits_path(&self) -> bool {
        let unanswered = self.unanswered();
        unanswered >= OUTAGE_FROM && self.silence.resumed_at != Some(unanswered as u16)
    }

    /// Another connection has heard from the peer's address.
    pub fn on_path_back(&mut self, now: Instant) {
        if self.awaits_path() {
            self.resume(now);
        }
    }

    /// The path is back, so the oldest data goes again without waiting for the timer. The backoff
    /// starts over only once, since a path may carry small packets and still drop ours.
    pub(super) fn resume(&mut self, now: Instant) {
        let unanswered = self.unanswered() as u16;
        if self.silence.resumed_at.replace(unanswered).is_none() {
            self.rto.reset_backoff();
        }
        if self.timers.get(Timer::Retransmit).is_none() {
            return self.send_keepalive();
        }
        self.board.mark_all_lost();
        self.forced = Some(Forced::Repair);
        self.restart_retransmit_timer(now);
    }

    /// The peer has sent a keepalive or a window probe, so its segments still come this way.
    pub(in crate::tcp) fn on_peer_probe(&mut self, now: Instant) {
        if self.end_silence() && self.recovery.has_timed_out() {
            self.resume(now);
        }
    }

    /// More is outstanding than any window of the peer's has held, and the peer can take more.
    ///
    /// Linux's conntrack lets data that far pass. It then takes the peer's ACKs for stale, skips
    /// the data that comes with them, and would call our ACK of that data invalid.
    pub fn is_past_window(&self) -> bool {
        self.space.next - self.space.acked > self.space.largest_window + 1 && self.space.is_open()
    }

    /// Any acceptable segment has come. Returns whether it ends an outage.
    pub(super) fn end_silence(&mut self) -> bool {
        let was_outage = self.unanswered() >= OUTAGE_FROM;
        if self.unanswered() > 0 {
            (self.silence.unanswered, self.silence.is_sending_blind) = (0, false);
            self.timers.set(Timer::PathProbe, None);
        }
        was_outage
    }

    pub(super) fn on_unanswered(&mut self, now: Instant) {
        let silence = &mut self.silence;
        silence.unanswered += 1;
        silence.has_overstepped = false;
        silence.is_sending_blind =
            silence.is_sole_holder && BLIND_TIMEOUTS.contains(&silence.unanswered);
        if silence.is_sole_holder && silence.unanswered >= OUTAGE_FROM {
            self.arm_path_probe(now);
        }
    }

    pub(super) fn arm_path_probe(&mut self, now: Instant) {
        let interval = (self.rto.timeout(&self.rtt) / PROBES_PER_TIMEOUT)
            .max(self.rtt.timeout(0))
            .max(LEAST_PROBE_INTERVAL);
        self.timers.set(Timer::PathProbe, Some(now + interval));
    }

    /// The lost data and then the unsent, past the congestion window, at half the rate from before
    /// the silence. So a flow that fell silent because of congestion adds next to nothing to it.
    pub(super) fn poll_blind(&mut self, now: Instant, tsval: Option<u32>) -> Option<Transmit> {
        let mut span = self.board.first_lost().unwrap_or(self.space.unsent());
        let stalled = now - self.rto.stalled_since().unwrap_or(now);
        if !self.silence.may_overstep(stalled)
            && span.end.min(self.space.data_end) > self.space.edge
        {
            span.end = self.space.edge;
        }
        if span.is_empty() {
            self.silence.is_sending_blind = false;
            return None;
        }
        let threshold = self.controller.window().threshold();
        let window = threshold.clamp(Window::MIN, self.flight_limit());
        let rate = self.path(now).rate(window, self.rtt.smoothed());
        let burst = match self.pacer.allowance(now, rate, 0) {
            Ok(burst) => burst,
            Err(at) => {
                self.timers.set(Timer::Pace, Some(at));
                return None;
            }
        };
        let budget = self.whole_segments(burst.min(self.max_burst));
        let transmit = self.send(now, span, budget, tsval);
        self.silence.has_overstepped |= transmit.data.end > self.space.edge;
        self.timers.set(Timer::Persist, None);
        Some(transmit)
    }

    /// Half the peer's largest window, in segments: the bound where no loss has set a threshold.
    fn flight_limit(&self) -> f64 {
        ((self.space.largest_window / 2 / self.mss) as f64).max(Window::MIN)
    }
}

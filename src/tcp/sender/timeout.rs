//! The sender's timers: when they are set, and what happens when they run out.

use super::silence::LEAST_PROBE_INTERVAL;
use super::tlp::TailLossProbe;
use super::{Forced, Sender};
use crate::congestion::Timeout;
use crate::tcp::timers::Timer;
use crate::units::{Duration, Instant};

impl Sender {
    pub(super) fn run_timers(&mut self, now: Instant) {
        if self.timers.fire(Timer::Reorder, now) {
            let flight = self.in_flight() + self.board.lost();
            if self.detect_loss(now, false, flight) {
                self.update_prr(0, false);
            }
        }
        if self.timers.fire(Timer::LossProbe, now) {
            if self.tlp.is_allowed() {
                self.forced = Some(Forced::LossProbe);
            }
            self.restart_retransmit_timer(now);
        }
        if self.timers.fire(Timer::PathProbe, now) {
            self.send_keepalive();
            self.arm_path_probe(now);
        }
        if self.timers.fire(Timer::Retransmit, now) {
            self.on_retransmit_timeout(now);
        }
        if self.timers.fire(Timer::Persist, now) {
            self.forced = Some(Forced::WindowProbe);
            self.rto.back_off(now);
            self.on_unanswered(now);
            self.probe_window_after(now, self.rto.timeout(&self.rtt));
        }
    }

    /// Sets the time of a window probe that follows another.
    pub(super) fn probe_window_after(&mut self, now: Instant, wait: Duration) {
        let at = now + wait.max(LEAST_PROBE_INTERVAL);
        self.timers.set(Timer::Persist, Some(at));
    }

    /// RFC 6298, 5.1 to 5.3.
    pub(super) fn restart_retransmit_timer(&mut self, now: Instant) {
        let at = (self.space.acked < self.space.next).then(|| now + self.rto.timeout(&self.rtt));
        self.timers.set(Timer::Retransmit, at);
    }

    /// RFC 8985, 7.2.
    pub(super) fn arm_loss_probe(&mut self, now: Instant) {
        let outstanding = self.space.next - self.space.acked;
        // The RFC leaves a recovery to the retransmission timer. But on a lossy path a large window
        // is nearly always in one, and a probe of new data does it no harm. Its timer puts off
        // the retransmission timer, which is all that finds a loss while ACKs give no RTT samples.
        let may_extend = self.has_new_segment() && !self.recovery.has_timed_out();
        let may_probe = self.is_quiet() || (may_extend && self.tlp.is_allowed());
        let wanted = self.sack && may_probe && outstanding > 0 && !self.tlp.is_pending();
        let probe_at = || now + TailLossProbe::timeout(&self.rtt, outstanding <= self.mss);
        let timeout = self.timers.get(Timer::Retransmit).filter(|_| wanted);
        let at = timeout.map(|timeout| timeout.min(probe_at()));
        self.timers.set(Timer::LossProbe, at);
    }

    /// Runs the persist timer for as long as only the peer's window keeps us silent.
    pub(super) fn set_persisting(&mut self, now: Instant, blocked: bool) {
        match (blocked, self.timers.get(Timer::Persist)) {
            (true, None) => {
                self.timers.set(Timer::Retransmit, None);
                self.timers
                    .set(Timer::Persist, Some(now + self.rto.timeout(&self.rtt)));
            }
            (false, Some(_)) => {
                self.rto.on_window_opened();
                self.timers.set(Timer::Persist, None);
                self.restart_retransmit_timer(now);
            }
            _ => {}
        }
    }

    /// RFC 6298, 5.4 to 5.6, and RFC 5681, 3.1.
    fn on_retransmit_timeout(&mut self, now: Instant) {
        // Data that a shrinking window has shut out says nothing about the path.
        if self.space.is_open() || self.space.acked == self.space.data_end || self.is_unheard() {
            // Without SACK, no loss shows until all has been sent again, so a link could not answer it.
            if !self.sack {
                self.stop_following(now);
            }
            let answered = self.space.acked < self.recovery.point() && !self.recovery.is_open();
            let progressed = self.recovery.has_timed_out() && self.rto.stalled_since().is_none();
            let timeout = if answered && !progressed {
                Timeout::Repeated
            } else {
                Timeout::Fresh
            };
            if timeout == Timeout::Fresh {
                self.prepare_undo(self.space.acked);
            }
            self.controller.on_timeout(timeout);
            self.resume.on_timeout();
            self.stats.counters.timeouts += 1;
            self.segment_size.on_timeout(now, self.rto.on_timeout(now));
            self.mss = self.segment_size.get();
        }
        self.on_unanswered(now);
        self.recovery
            .on_timeout(self.space.next, self.sack && self.board.sacked() == 0);
        self.board.mark_all_lost();
        self.dupacks.reset();
        self.timers.set(Timer::Reorder, None);
        self.begin_repair();
        self.restart_retransmit_timer(now);
    }
}

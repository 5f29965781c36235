//! Deciding that data was lost, and entering and leaving the reductions that follow.

use super::prr::Prr;
use super::rack::Findings;
use super::recovery::Phase;
use super::{Feedback, Forced, Sender};
use crate::tcp::Offset;
use crate::tcp::timers::Timer;
use crate::units::Instant;

impl Sender {
    /// Marks what is lost and says whether there was any. `flight` is the data that was on its
    /// way, or waiting for repair, before the event.
    pub(super) fn detect_loss(&mut self, now: Instant, advanced: bool, flight: u64) -> bool {
        let findings = if self.sack {
            self.detect_by_time(now)
        } else {
            self.detect_by_count(advanced)
        };
        self.timers.set(Timer::Reorder, findings.retry_at);
        let Some(extent) = findings.extent() else {
            return false;
        };
        if self.sack && self.segment_size.explains_loss(&extent) {
            self.forced = Some(Forced::Repair);
            return true;
        }
        if extent.end > self.recovery.point() {
            self.begin_recovery(now, extent.start, flight);
        } else if self.recovery.extend_to_loss() || !self.sack {
            self.forced = Some(Forced::Repair);
        }
        for (span, stamp) in &findings.lost {
            let lost = self.sampler.on_lost(span, stamp);
            if let Some(estimator) = &mut self.estimator {
                estimator.on_lost(lost.bytes, lost.starts_hole);
            }
            let path = self.path(now);
            self.controller.on_lost(&path, &lost);
            if let Some(member) = &mut self.member {
                member.on_lost(&path, &lost);
            }
        }
        true
    }

    /// RFC 8985, 7.4.2: a probe that filled a hole hid a loss from the controller.
    pub(super) fn check_loss_probe(&mut self, now: Instant, seen: &Feedback, is_duplicate: bool) {
        let first_block = seen.blocks[0].as_ref();
        if self.tlp.on_ack(seen.ack, first_block, is_duplicate) {
            self.recovery.forbid_undo();
            self.ecn.on_reduction();
            self.controller.on_loss(&self.path(now));
        }
    }

    /// RFC 3168, 6.1.2.
    pub(super) fn on_echo(&mut self, now: Instant, flight: u64) {
        self.recovery.forbid_undo();
        if self.space.acked <= self.recovery.point()
            || !self.ecn.on_echo(self.space.acked, self.space.next)
        {
            return;
        }
        self.stats.counters.ecn_echoes += 1;
        let before = self.controller.window().size();
        self.controller.on_mark(&self.path(now));
        if self.controller.window().size() < before {
            self.recovery.on_mark(Prr::new(flight), self.space.next);
        }
    }

    pub(super) fn update_prr(&mut self, departed: u64, going_well: bool) {
        let (in_flight, target) = (self.in_flight(), self.target_window());
        let bonus = self.mss * u64::from(going_well || self.board.lost() == 0);
        if let Some(prr) = self.recovery.prr() {
            prr.on_ack(departed, in_flight, target, bonus);
        }
    }

    pub(super) fn end_reduction(&mut self) {
        if self.recovery.end() {
            self.rack.on_recovered();
            self.controller.on_recovered(self.stats.totals);
        }
    }

    pub(super) fn undo_reduction(&mut self) {
        let had_timed_out = self.recovery.has_timed_out();
        // A real loss in the same flight must now count, unless its only sign would be the
        // duplicate ACKs that our needless retransmissions cause.
        let Some(controller) = self.recovery.undo(self.sack.then_some(self.space.acked)) else {
            return;
        };
        self.controller = controller;
        self.estimator.iter_mut().for_each(|it| it.on_spurious());
        self.board.unmark_lost();
        if had_timed_out {
            self.rack.forget_newest();
        }
        self.forced = None;
    }

    /// Keeps the means to undo a reduction for losses from `low` on.
    pub(super) fn prepare_undo(&mut self, low: Offset) {
        self.recovery
            .allow_undo(self.controller.snapshot(), low..self.space.next);
    }

    /// What every loss reduction does, whether a timeout or an ACK began it.
    pub(super) fn begin_repair(&mut self) {
        self.ecn.on_reduction();
        self.forced = Some(Forced::Repair);
        self.tlp.cancel();
        self.timers.set(Timer::LossProbe, None);
    }

    fn begin_recovery(&mut self, now: Instant, low: Offset, flight: u64) {
        self.end_reduction();
        self.prepare_undo(low);
        let before = self.controller.window().size();
        let path = self.path(now);
        self.controller.on_loss(&path);
        let retreat = self.resume.on_loss(&path, self.controller.window().size());
        self.restart(&path, retreat);
        let prr = if self.controller.window().size() < before {
            Prr::new(flight)
        } else {
            Prr::without_reduction()
        };
        self.recovery.on_loss(prr, self.space.next);
        self.begin_repair();
    }

    fn detect_by_time(&mut self, now: Instant) -> Findings {
        let sacked = self.board.sacked() / self.mss;
        let is_repairing = self.recovery.is_repairing();
        let window = self.rack.reordering_window(&self.rtt, is_repairing, sacked);
        self.rack.detect(now, window, &mut self.board)
    }

    /// NewReno (RFC 6582, 3.2): three duplicate ACKs, and then each partial ACK, show one loss.
    fn detect_by_count(&mut self, advanced: bool) -> Findings {
        let lost = match self.recovery.phase() {
            Phase::Recovery(_) => advanced,
            Phase::Timeout => false,
            Phase::Marked(_) => self.dupacks.show_loss(),
            Phase::Open => self.dupacks.show_loss() && self.space.acked > self.recovery.point(),
        };
        let Some((head, sent)) = self.board.head(self.mss).filter(|_| lost) else {
            return Findings::default();
        };
        self.board.mark_lost(head.clone());
        Findings {
            lost: vec![(head, sent.stamp)],
            retry_at: None,
        }
    }
}

//! What the sender learns from an ACK.

use super::Sender;
use super::scoreboard::{Delivery, Transmission};
use crate::path::{Ack, Changes, Estimator, Observation};
use crate::tcp::timers::{Timer, earliest};
use crate::tcp::{Offset, Span, dsack};
use crate::units::{Duration, Instant};
use crate::wire::Timestamp;

/// The sender's part of an incoming header. `ack` is no higher than what has been sent.
#[derive(Debug, Default)]
pub struct Feedback {
    pub ack: Offset,
    /// Absent if a later segment has already set the window.
    pub window: Option<u64>,
    pub blocks: [Option<Span>; 3],
    pub timestamp: Option<Timestamp>,
    pub ece: bool,
    /// The segment has neither data nor a FIN.
    pub bare: bool,
}

/// The sum of what one ACK has newly delivered.
#[derive(Debug, Default)]
struct Delivered {
    bytes: u64,
    newest: Option<Transmission>,
    oldest_sent_at: Option<Instant>,
    any_repeat: bool,
    /// Something that we had given up for lost arrived without being sent again.
    any_revived: bool,
}

impl Delivered {
    fn add(&mut self, delivery: &Delivery) {
        self.bytes += delivery.span.end - delivery.span.start;
        self.oldest_sent_at = earliest([self.oldest_sent_at, Some(delivery.sent.at())]);
        self.any_repeat |= delivery.sent.is_repeat;
        self.any_revived |= delivery.was_lost && !delivery.sent.is_repeat;
        let serial = delivery.sent.serial;
        if self.newest.is_none_or(|newest| newest.serial < serial) {
            self.newest = Some(delivery.sent);
        }
    }

    /// Karn's rule. Whatever was sent before a retransmission may have waited for it.
    fn rtt(&self, now: Instant) -> Option<Duration> {
        Some(now - self.newest.filter(|sent| !sent.is_repeat)?.at())
    }
}

impl Sender {
    pub(in crate::tcp) fn on_ack(&mut self, now: Instant, feedback: &Feedback) {
        let advance = self.space.acked..feedback.ack.max(self.space.acked);
        let ends_outage = self.end_silence();
        let was_shut_out = !self.space.is_open();
        let window_moved = self.update_window(now, feedback);
        if self.space.is_idle() && feedback.blocks[0].is_none() && !self.tlp.is_pending() {
            return;
        }
        let flight = self.in_flight() + self.board.lost();
        let delivered = self.update_scoreboard(now, feedback);
        let is_duplicate =
            feedback.bare && feedback.ack == advance.start && advance.is_empty() && !window_moved;
        let departed = self.count_departures(&advance, is_duplicate, delivered.bytes);

        // A FIN is sent whatever the window, and some hosts refuse it while theirs is closed.
        let admits_fin =
            was_shut_out && self.space.is_open() && self.space.acked == self.space.data_end;
        let has_timed_out = self.recovery.has_timed_out() && delivered.bytes == 0;
        if has_timed_out && (ends_outage || admits_fin) {
            self.resume(now);
        }
        self.check_undo(feedback, &advance, &delivered);
        self.inform_controller(now, &advance, &delivered, feedback);
        if !advance.is_empty() {
            self.on_advance(now, &advance);
        }
        if delivered.bytes > 0 {
            let is_clean = !advance.is_empty() && self.board.sacked() == 0;
            self.recovery.step_frto(is_clean && self.has_new_segment());
        }
        self.check_loss_probe(now, feedback, is_duplicate);
        let newly_lost = self.detect_loss(now, !advance.is_empty(), flight);
        if self.ecn.is_echo(feedback.ece) {
            self.on_echo(now, flight);
        }
        // The extra segment only while the repair is working (RFC 9937's "SafeACK").
        self.update_prr(departed, !advance.is_empty() && !newly_lost);
        if !advance.is_empty() || self.board.sacked() > 0 {
            self.arm_loss_probe(now);
        }
        if self.space.is_idle() {
            self.board.reset();
        }
    }

    /// Returns whether the window's size has changed.
    fn update_window(&mut self, now: Instant, feedback: &Feedback) -> bool {
        let Some(window) = feedback.window else {
            return false;
        };
        if self.timers.get(Timer::Persist).is_some() && self.rto.stalled_since().is_some() {
            let wait = self.rto.on_probe_answered(&self.rtt);
            self.probe_window_after(now, wait);
        } else if window == 0 {
            self.rto.on_closed_window();
        }
        self.space.set_window(feedback.ack, window)
    }

    fn update_scoreboard(&mut self, now: Instant, feedback: &Feedback) -> Delivered {
        let mut delivered = Delivered::default();
        let (rack, size, min_rtt) = (&mut self.rack, &mut self.segment_size, self.rtt.min());
        self.overlap.take_if(|it| it.is_over(now, self.space.acked));
        let overlap = self.overlap.as_deref();
        let mut report = |mut delivery: Delivery| {
            delivery.sent.is_repeat |=
                overlap.is_some_and(|it| it.explains(now - delivery.sent.at()));
            rack.on_delivery(now, &delivery, min_rtt);
            size.on_fate(now, &delivery.span, true);
            delivered.add(&delivery);
        };
        if feedback.ack > self.space.acked {
            self.stats.counters.delivered_bytes +=
                feedback.ack.min(self.space.data_end) - self.space.acked;
            self.space.acked = feedback.ack;
            self.board.acknowledge(feedback.ack, &mut report);
        }
        if self.sack && feedback.blocks[0].is_some() {
            let mut blocks = feedback.blocks.clone();
            blocks.sort_unstable_by_key(|block| block.as_ref().map(|block| block.start));
            for block in blocks.into_iter().flatten() {
                if block.start >= self.space.acked && block.end <= self.space.next {
                    self.board.sack(block, &mut report);
                }
            }
        }
        self.mss = self.segment_size.get();
        delivered
    }

    /// The bytes that this ACK shows to have left the network. Without SACK they are estimated
    /// from duplicate ACKs, and taken off again when the cumulative ACK covers them.
    fn count_departures(&mut self, advance: &Span, is_duplicate: bool, delivered: u64) -> u64 {
        if self.sack || self.recovery.has_timed_out() {
            return delivered;
        }
        let (outstanding, mss) = (self.space.outstanding(), self.mss);
        if is_duplicate {
            return self.dupacks.on_duplicate(outstanding, mss) * mss;
        }
        if advance.is_empty() {
            return 0;
        }
        let unrepaired = (self.space.acked < self.recovery.point()).then_some(outstanding);
        let counted = self.dupacks.on_advance(delivered / mss, unrepaired, mss);
        delivered - counted * self.mss
    }

    fn check_undo(&mut self, feedback: &Feedback, advance: &Span, delivered: &Delivered) {
        let dsack = dsack(&feedback.blocks, feedback.ack);
        let dsack = dsack.filter(|block| self.sack && block.end <= self.space.next);
        if dsack.is_some() && !self.tlp.is_pending() && self.recovery.on_dsack() {
            self.rack.on_dsack(self.space.acked, self.space.next);
        }
        let Some(undo) = self.recovery.undo_evidence() else {
            return;
        };
        let by_dsack = dsack.is_some_and(|block| undo.on_dsack(block)) && self.board.lost() == 0;
        let echo = feedback.timestamp.map(|option| option.echo);
        let by_echo = !advance.is_empty() && undo.on_advance(advance, echo);
        // RFC 5682, section 3: the flight from before the timeout is still arriving.
        let by_original = self.sack
            && self.recovery.has_timed_out()
            && delivered.any_revived
            && !delivered.any_repeat;
        if by_dsack || by_echo || by_original {
            self.undo_reduction();
        }
    }

    fn inform_controller(
        &mut self,
        now: Instant,
        advance: &Span,
        delivered: &Delivered,
        feedback: &Feedback,
    ) {
        let Some(newest) = delivered.newest else {
            return;
        };
        let rtt = delivered.rtt(now);
        if let Some(rtt) = rtt {
            let per_round = self.board.in_flight() as f64 / delivered.bytes as f64;
            self.rtt.sample(now, rtt, per_round);
        }
        if self.rto.on_delivery(rtt.is_some()) {
            self.tlp.allow();
        }
        // RFC 5681, 3.2: the duplicates that lead up to a loss must not raise the window it halves.
        let suspect = advance.is_empty() && self.recovery.is_open();
        let earns_growth = !suspect || self.rack.has_seen_reordering();
        let (bytes, stamp) = (delivered.bytes, &newest.stamp);
        let rate = self.sampler.on_delivery(now, bytes, stamp, self.rtt.min());
        let seen = Observation {
            now,
            mss: self.mss(),
            bytes: delivered.bytes,
            delivered: self.sampler.flight(now, 0).delivered,
            oldest_sent_at: delivered.oldest_sent_at.unwrap_or(now),
            newest: newest.stamp.flight,
            rtt,
            tsval: feedback.timestamp.map(|option| option.value),
        };
        let changes = self.measure(&seen);
        let ack = Ack {
            path: self.path(now),
            sent: newest.stamp.flight,
            changes,
            segments: delivered.bytes as f64 / self.mss as f64,
            rtt,
            rate,
            starts_round: self.sampler.starts_round(&newest.stamp),
            window_limited: earns_growth && advance.start < self.window_limited_until,
            recovering: self.recovery.prr().is_some(),
            marked: self.ecn.is_echo(feedback.ece),
            totals: self.stats.totals,
        };
        self.stats.has_new_round |= ack.starts_round;
        self.controller.on_ack(&ack);
        let restart = self.resume.on_ack(&ack, self.controller.window().size());
        self.restart(&ack.path, restart);
        let member = self.member.as_mut().filter(|it| !it.is_only_capped());
        if let Some(own) = member.and_then(|it| it.on_ack(&ack, &seen)) {
            self.controller = own;
            self.recovery.forbid_undo();
        }
    }

    fn measure(&mut self, seen: &Observation) -> Changes {
        if self.estimator.is_none() && seen.bytes >= self.mss {
            self.estimator = Some(Estimator::new(seen.now, self.rtt.min()).into());
        }
        let estimator = self.estimator.as_mut();
        estimator.map_or_else(Changes::default, |estimator| estimator.on_ack(seen))
    }

    fn on_advance(&mut self, now: Instant, advance: &Span) {
        self.rto.on_progress();
        self.silence.on_progress();
        if advance.end >= self.recovery.point() {
            self.end_reduction();
        }
        if self.sack || self.recovery.on_newreno_advance() {
            self.restart_retransmit_timer(now);
        }
    }
}

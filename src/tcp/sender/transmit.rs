//! Choosing what to send next, and whether it may go yet.

use super::recovery::Phase;
use super::scoreboard::Transmission;
use super::{Forced, Sender};
use crate::congestion::Window;
use crate::path::Path;
use crate::tcp::timers::Timer;
use crate::tcp::{BURST, Limit, Offset, Span};
use crate::units::{Instant, Rate};
use crate::wire::{Ecn, Flags};

/// The sender's part of an outgoing segment.
#[derive(Debug, Default)]
pub struct Transmit {
    pub data: Span,
    /// The size of the segments that `data` is to be cut into.
    pub mss: u32,
    /// FIN, PSH and CWR.
    pub flags: Flags,
    pub ecn: Ecn,
}

impl Transmit {
    pub fn empty(seq: Offset) -> Self {
        Self {
            data: seq..seq,
            ..Self::default()
        }
    }
}

/// Why nothing is ready to be sent.
enum WaitingFor {
    Data,
    PeerWindow,
}

impl Sender {
    /// `tsval` is the timestamp that a segment sent now would carry.
    pub(in crate::tcp) fn poll(&mut self, now: Instant, tsval: Option<u32>) -> Option<Transmit> {
        self.timers.set(Timer::Pace, None);
        self.run_timers(now);
        let forced = self.forced.take();
        if self.silence.is_sending_blind() {
            let transmit = self.poll_blind(now, tsval);
            // With nothing to send blind within the window, the timer's own segment is still due.
            if transmit.is_some() || self.silence.is_sending_blind() {
                return transmit;
            }
        }
        if forced == Some(Forced::Keepalive) {
            return Some(Transmit::empty(self.space.acked - 1));
        }
        if forced == Some(Forced::LossProbe) {
            return self.send_loss_probe(now, tsval);
        }

        let candidate = self.candidate(forced == Some(Forced::WindowProbe));
        // Only the retransmission timer brings back what the receiver has reneged on.
        let shut_out = matches!(candidate, Err(WaitingFor::PeerWindow))
            && self.board.in_flight() == 0
            && !self.board.shows_reneging();
        self.set_persisting(now, shut_out);
        let span = match candidate {
            Ok(span) => span,
            // An old sequence number draws an ACK without putting a byte outside the window.
            Err(_) if forced == Some(Forced::WindowProbe) => {
                return Some(Transmit::empty(self.space.acked - 1));
            }
            Err(lack) => {
                self.on_lack(now, lack);
                return None;
            }
        };
        let is_repair = forced == Some(Forced::Repair) && span.start < self.space.next;
        let budget = match is_repair {
            true => self.mss,
            false => self.budget(now, span.end - span.start)?,
        };
        let transmit = match self.size_probe(now, &span) {
            Some(size) => {
                self.segment_size.on_probe(span.start..span.start + size);
                Transmit {
                    mss: size as u32,
                    ..self.send(now, span, size, tsval)
                }
            }
            None => self.send(now, span, budget, tsval),
        };
        if transmit.data.end >= self.space.next - 1 {
            self.arm_loss_probe(now);
        }
        Some(transmit)
    }

    /// RFC 4821, 7.4: a larger segment is tried when enough data follows it to reveal its loss.
    fn size_probe(&self, now: Instant, span: &Span) -> Option<u64> {
        let size = self.segment_size.next_probe(now)?;
        let needed = size + 4 * self.mss;
        let calm = self.recovery.is_open() && span.start == self.space.next && !self.ecn.owes_cwr();
        (calm && span.end - span.start >= needed && self.target_window() >= needed).then_some(size)
    }

    /// The lowest lost data, or else new data, as far as the peer's window reaches.
    fn candidate(&self, however_small: bool) -> Result<Span, WaitingFor> {
        let may_repair = !self.recovery.prefers_new_data();
        let lost = self.board.first_lost().filter(|_| may_repair);
        let span = lost.unwrap_or(self.space.unsent());
        if span.is_empty() {
            return Err(WaitingFor::Data);
        }
        // A FIN needs no room in the receiver's buffer.
        if span.end.min(self.space.data_end) <= self.space.edge.max(span.start) {
            let tiny = span.start == self.space.next && span.end - span.start < self.mss;
            let must_wait = tiny && self.board.is_crowded();
            return (!must_wait).then_some(span).ok_or(WaitingFor::Data);
        }
        // RFC 9293, 3.8.6.2.1: no slivers, unless the peer's window is never much larger.
        let room = self.space.edge.saturating_sub(span.start);
        let repairs = span.start < self.space.next && !self.board.is_crowded();
        let worthwhile = room >= self.space.largest_window / 2 || however_small || repairs;
        match room {
            0 => Err(WaitingFor::PeerWindow),
            _ if room >= self.mss => Ok(span.start..span.start + self.whole_segments(room)),
            _ if worthwhile => Ok(span.start..self.space.edge),
            _ => Err(WaitingFor::PeerWindow),
        }
    }

    /// How much of `wanted` the congestion window and the pacer allow now.
    fn budget(&mut self, now: Instant, wanted: u64) -> Option<u64> {
        if self.space.is_idle() {
            self.on_restart(now);
        }
        let in_flight = self.in_flight();
        let window = match self.recovery.phase() {
            // With nothing in flight no ACK would come to raise PRR's allowance.
            Phase::Marked(prr) | Phase::Recovery(prr) => {
                prr.window().unwrap_or(self.target_window()).max(self.mss)
            }
            Phase::Open | Phase::Timeout => self.target_window(),
        };
        let room = window.saturating_sub(in_flight);
        let path = self.path(now);
        let rate = self.controller.pacing_rate(&path);
        if room < wanted.min(self.least_burst(rate)) {
            self.window_limited_until = self.space.next;
            self.stats.on_stop(now, Some(Limit::Window));
            return None;
        }
        let together = 2 * self.mss * u64::from(self.controller.sends_pairs(&path));
        let paced = self.pacer.allowance(now, rate, together);
        let paced = paced.map_err(|at| (Limit::Window, at));
        let allowed = paced.and_then(|burst| Ok(self.take_turn(&path)?.min(burst)));
        match allowed {
            Ok(burst) => Some(self.whole_segments(room.min(burst).min(self.max_burst))),
            Err((limit, at)) => {
                if limit == Limit::RateCap {
                    self.sampler.on_app_limited(in_flight);
                } else if 2 * in_flight >= window {
                    self.window_limited_until = self.space.next;
                }
                self.stats.on_stop(now, Some(limit));
                self.timers.set(Timer::Pace, Some(at));
                None
            }
        }
    }

    /// How much a shared link allows now, or what to wait for and until when.
    fn take_turn(&mut self, path: &Path) -> Result<u64, (Limit, Instant)> {
        let Some(member) = &mut self.member else {
            return Ok(u64::MAX);
        };
        let space = &self.space;
        let backlog = self.board.lost() + space.data_end.min(space.edge).saturating_sub(space.next);
        let limit = if member.is_only_capped() {
            Limit::RateCap
        } else {
            Limit::SharedLink
        };
        member.allowance(path, backlog).map_err(|at| (limit, at))
    }

    /// A write costs the same whatever it holds, so a fast flow lets a few ACKs add up to a burst.
    /// That takes a small part of its window, and no longer than the pacer would have it wait.
    fn least_burst(&self, rate: Rate) -> u64 {
        let most = self.max_burst.min(self.in_flight() / 16);
        let burst = most.min(rate.bytes_in(BURST) / 2);
        let worthwhile = burst >= 4 * self.mss && self.board.lost() == 0;
        self.whole_segments(if worthwhile { burst } else { 0 })
    }

    /// Nothing is outstanding, and there is data again.
    fn on_restart(&mut self, now: Instant) {
        let (pause, path) = (now - self.last_send, self.path(now));
        let (timeout, resumes) = (self.rtt.timeout(0), self.controller.resumes());
        let restart = self.resume.on_pause(&path, pause, timeout, resumes);
        self.restart(&path, restart);
        // Pacing a short message would only delay it.
        self.pacer.grant(Window::INITIAL as u64 * self.mss);
    }

    fn on_lack(&mut self, now: Instant, lack: WaitingFor) {
        let limit = match lack {
            WaitingFor::Data => (self.space.acked < self.space.next).then_some(Limit::Sender),
            WaitingFor::PeerWindow => Some(Limit::Receiver),
        };
        self.stats.on_stop(now, limit);
        if let Some(member) = &mut self.member {
            member.leave_line();
        }
        if limit.is_none() {
            return self.rest();
        }
        let (in_flight, window) = (self.in_flight(), self.target_window());
        if matches!(lack, WaitingFor::Data) && in_flight + self.mss <= window {
            self.sampler.on_app_limited(in_flight);
        }
        // In slow start a window that is more than half used has earned its doubling.
        let used = if self.controller.window().in_slow_start() {
            2 * in_flight
        } else {
            in_flight + self.mss
        };
        if used > window {
            self.window_limited_until = self.space.next;
        }
    }

    /// All has been sent and acknowledged, so what describes a flight can go.
    fn rest(&mut self) {
        self.timers.shrink();
        self.sampler.reset();
        self.estimator.take_if(|estimator| !estimator.rest());
        if !self.rack.has_seen_reordering() {
            self.rack.reset();
        }
    }

    /// RFC 8985, 7.3: new data if there is any, or else the last segment again.
    fn send_loss_probe(&mut self, now: Instant, tsval: Option<u32>) -> Option<Transmit> {
        if !self.is_quiet() {
            self.tlp.on_due_in_recovery();
            return (self.has_new_segment())
                .then(|| self.send(now, self.space.unsent(), self.mss, tsval));
        }
        let span = self.candidate(false).ok().or_else(|| {
            let fits = |tail: &Span| tail.end <= self.space.edge + 1;
            let tail = self.board.tail(self.mss).filter(fits)?;
            (self.board.mark_lost(tail.clone()) > 0).then_some(tail)
        })?;
        let is_repeat = span.start < self.space.next;
        let transmit = self.send(now, span, self.mss, tsval);
        self.tlp.on_sent(self.space.next, is_repeat);
        Some(transmit)
    }

    /// Sends the first `budget` bytes of `span`, or fewer.
    pub(super) fn send(
        &mut self,
        now: Instant,
        span: Span,
        budget: u64,
        tsval: Option<u32>,
    ) -> Transmit {
        let is_repeat = span.start < self.space.next;
        let is_new_data = !is_repeat && span.start < self.space.data_end;
        let (cwr, ecn) = self.ecn.on_send(is_new_data);
        // Segmentation offload may not keep CWR to one segment.
        let budget = if cwr { self.mss } else { budget };
        let data = span.start..span.end.min(self.space.data_end).min(span.start + budget);
        let fin = data.end == self.space.data_end && span.end > self.space.data_end;
        let span = data.start..data.end + u64::from(fin);
        self.record(now, span, is_repeat, tsval);
        self.stats.counters.sent_bytes += data.end - data.start;
        let mut flags = Flags::default();
        (flags.fin, flags.cwr) = (fin, cwr);
        flags.psh = data.end == self.space.data_end && !data.is_empty();
        Transmit {
            data,
            mss: self.mss(),
            flags,
            ecn,
        }
    }

    fn record(&mut self, now: Instant, span: Span, is_repeat: bool, tsval: Option<u32>) {
        let bytes = span.end - span.start;
        let (in_flight, was_idle) = (self.in_flight(), self.space.is_idle());
        let stamp = self.sampler.on_send(now, bytes, in_flight, was_idle);
        self.serial += 1;
        self.space.next = self.space.next.max(span.end);
        self.last_send = now;
        self.pacer.on_send(bytes);
        let path = self.member.as_ref().map(|_| self.path(now));
        if let Some((member, path)) = self.member.as_mut().zip(path) {
            member.on_send(&path, bytes);
        }
        if let Some(prr) = self.recovery.prr() {
            prr.on_send(bytes);
        }
        self.stats.on_send(&span, self.mss, is_repeat);
        if is_repeat {
            self.segment_size.on_fate(now, &span, false);
            if let Some(undo) = self.recovery.undo_evidence() {
                undo.on_retransmit(&span, tsval);
            }
        }
        // The timer waits for the oldest byte, which has just set out anew.
        let restarts = span.start == self.space.acked && !self.recovery.is_partially_acked();
        if restarts || self.timers.get(Timer::Retransmit).is_none() {
            self.restart_retransmit_timer(now);
        }
        let sent = Transmission {
            serial: self.serial,
            stamp,
            is_repeat,
        };
        self.board.on_send(span, sent);
    }

    pub(super) fn whole_segments(&self, bytes: u64) -> u64 {
        (bytes / self.mss).max(1) * self.mss
    }
}

//! The sending half of a leg.
//!
//! [`Sender`] is made of parts that own their state and return decisions, each in a file of its own.
//! The files `ack`, `loss`, `transmit`, `timeout` and `silence` wire them together, by the event that
//! sets the work off.

mod ack;
mod dupacks;
mod ecn;
mod inherited;
mod loss;
mod mtu;
mod pacer;
mod prr;
mod rack;
mod recovery;
mod rto;
mod scoreboard;
mod sequence;
mod silence;
mod statistics;
mod timeout;
mod tlp;
mod transmit;
mod undo;

use std::sync::Arc;

use super::counters::{Counters, Limit};
use super::lazy::Lazy;
use super::link::{Member, Pacing, Priority, SharedLink};
use super::timers::Timers;
use super::{Offset, Setup, empty_by_default};
use crate::congestion::Controller;
use crate::path::{
    Estimate, Estimator, HostEntry, Path, RateSampler, Restart, Resume, RttEstimator, Totals,
};
use crate::units::{Duration, Instant};
use dupacks::DupAcks;
use ecn::EcnSender;
use inherited::Overlap;
use mtu::SegmentSize;
use pacer::Pacer;
use rack::Rack;
use recovery::Recovery;
use rto::RetransmitTimer;
use scoreboard::Scoreboard;
use sequence::SendSpace;
use silence::Silence;
use statistics::Statistics;
use tlp::TailLossProbe;

pub(super) use ack::Feedback;
pub(super) use transmit::Transmit;

/// A segment that goes out whatever the congestion window and the pacer say.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Forced {
    /// The first retransmission of a recovery.
    Repair,
    LossProbe,
    WindowProbe,
    /// An old sequence number, which draws an ACK.
    Keepalive,
}

empty_by_default!(RateSampler);

#[derive(Debug)]
pub struct Sender {
    space: SendSpace,
    segment_size: SegmentSize,
    /// What `segment_size` last said.
    mss: u64,
    max_burst: u64,
    sack: bool,
    forced: Option<Forced>,
    timers: Timers,

    board: Lazy<Scoreboard>,
    /// Counts the transmissions, which gives RACK their order.
    serial: u64,
    rack: Lazy<Rack>,
    dupacks: DupAcks,
    tlp: TailLossProbe,
    rto: RetransmitTimer,
    silence: Silence,
    recovery: Recovery,
    ecn: EcnSender,

    rtt: RttEstimator,
    overlap: Option<Box<Overlap>>,
    sampler: Lazy<RateSampler>,
    /// Absent until a full segment has been acknowledged, and in an idle flow that has sent little.
    estimator: Option<Box<Estimator>>,
    controller: Box<dyn Controller>,
    /// ACKs up to here are for data sent while the window was in use.
    window_limited_until: Offset,
    last_send: Instant,
    resume: Resume,
    pacer: Pacer,
    member: Option<Box<Member>>,
    stats: Statistics,
}

impl Sender {
    pub(super) fn new(now: Instant, setup: &Setup, controller: Box<dyn Controller>) -> Self {
        let mut rtt = RttEstimator::default();
        if let Some(sample) = setup.rtt {
            rtt.sample(now, sample, 1.0);
        }
        let mut pacer = Pacer::new(now);
        if !controller.is_paced() {
            pacer.grant(u64::MAX);
        }
        Self {
            space: SendSpace::new(setup.send_start, setup.send_window),
            segment_size: SegmentSize::new(setup.mss.into()),
            mss: setup.mss.into(),
            max_burst: setup.max_burst.into(),
            sack: setup.sack,
            forced: None,
            timers: Timers::default(),
            board: Lazy::default(),
            serial: 0,
            rack: Lazy::default(),
            dupacks: DupAcks::default(),
            tlp: TailLossProbe::default(),
            rto: RetransmitTimer::default(),
            silence: Silence::default(),
            recovery: Recovery::default(),
            ecn: EcnSender::new(setup.ecn),
            rtt,
            overlap: None,
            sampler: Lazy::default(),
            estimator: None,
            controller,
            window_limited_until: 0,
            last_send: now,
            pacer,
            resume: Resume::default(),
            member: None,
            stats: Statistics::default(),
        }
    }

    /// The owner now has the bytes up to `end`, and a FIN after them if `closed`.
    pub fn offer(&mut self, end: Offset, closed: bool) {
        self.space.data_end = end;
        self.space.closed = closed;
    }

    pub fn set_mss(&mut self, mss: u32) {
        self.segment_size.set_limit(mss.into());
        self.mss = self.segment_size.get();
    }

    /// Lets the controller start from what is known of the remote address.
    pub fn recall(&mut self, host: impl FnOnce() -> Arc<HostEntry>) {
        if self.controller.resumes() {
            self.resume.recall(host());
        }
    }

    /// Takes turns with the other flows of `link`, under its controller if it has one. To be called
    /// before anything is sent.
    pub fn join(&mut self, link: Arc<SharedLink>) {
        let mut member = Member::new(link);
        member.follow(&mut self.controller);
        self.member = Some(member.into());
    }

    /// Takes turns on another `link`, or on none, under its own controller from now on. A flow of
    /// `fixed` has none, so it can only move to another link of `fixed`.
    pub fn change_link(&mut self, link: Option<&Arc<SharedLink>>) {
        let is_fixed = |link: &Arc<SharedLink>| *link.pacing() == Pacing::Fixed;
        let former = self.member.as_deref().map(Member::link);
        let needs_former = !self.controller.has_window()
            && former.is_some_and(is_fixed)
            && !link.is_some_and(is_fixed);
        if needs_former || former.map(Arc::as_ptr) == link.map(Arc::as_ptr) {
            return;
        }
        self.stop_following(self.last_send);
        self.member = link.cloned().map(Member::new).map(Box::new);
    }

    /// The flow's own controller takes over from its shared link's. It still takes turns there.
    fn stop_following(&mut self, now: Instant) {
        let path = self.path(now);
        if let Some(own) = self.member.as_mut().and_then(|it| it.stop_following(&path)) {
            self.controller = own;
            self.recovery.forbid_undo();
        }
    }

    /// The queue at its shared link, while that is in use.
    pub(super) fn link_queue(&self, now: Instant) -> Duration {
        let report = self.member.as_ref().map(|it| it.link().report(now));
        report.unwrap_or_default().queue
    }

    pub(super) fn expect_return_queue(&mut self, look_up: impl FnOnce() -> Duration) {
        if let Some(member) = &mut self.member {
            member.expect_return_queue(look_up);
        }
    }

    pub(super) fn set_priority(&mut self, priority: Priority) {
        if let Some(member) = &mut self.member {
            member.set_priority(priority);
        }
    }

    /// The congestion window in segments, or what is in flight if the flow has none of its own.
    pub fn window(&self) -> f64 {
        match self.controller.has_window() {
            true => self.controller.window().size(),
            false => self.in_flight().div_ceil(self.mss) as f64,
        }
    }

    /// Sends whatever the window allows at once, as a host without pacing does.
    pub fn stop_pacing(&mut self) {
        self.pacer.grant(u64::MAX);
    }

    /// Draws a segment from the peer, as a keepalive does.
    pub fn send_keepalive(&mut self) {
        self.forced.get_or_insert(Forced::Keepalive);
    }

    /// Sends all that is in flight again, without taking that as a sign of congestion.
    pub fn resend_all(&mut self) {
        self.board.mark_lost(self.space.acked..self.space.next);
        self.board.merge_lost();
        self.recovery.excuse_until(self.space.next);
    }

    pub fn acked(&self) -> Offset {
        self.space.acked
    }

    pub fn next(&self) -> Offset {
        self.space.next
    }

    /// The right edge of the peer's window.
    pub fn edge(&self) -> Offset {
        self.space.edge
    }

    pub fn mss(&self) -> u32 {
        self.mss as u32
    }

    /// Data waits that has never been sent.
    pub fn has_backlog(&self) -> bool {
        self.space.next < self.space.data_end
    }

    /// Our FIN has been acknowledged.
    pub fn is_finished(&self) -> bool {
        self.space.closed && self.space.acked > self.space.data_end
    }

    pub fn min_rtt(&self) -> Duration {
        self.rtt.min()
    }

    /// The least RTT, if there has been a sample.
    pub fn measured_rtt(&self) -> Option<Duration> {
        self.rtt.is_measured().then(|| self.rtt.min())
    }

    pub fn smoothed_rtt(&self) -> Duration {
        self.rtt.smoothed()
    }

    pub fn controller(&self) -> &dyn Controller {
        self.controller.as_ref()
    }

    /// Since when retransmissions or window probes have had no effect.
    pub fn stalled_since(&self) -> Option<Instant> {
        self.rto.stalled_since()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn largest_window(&self) -> u64 {
        self.space.largest_window
    }

    pub fn take_counters(&mut self) -> Counters {
        *std::mem::take(&mut self.stats.counters)
    }

    /// Whether a round trip has begun since the last call.
    pub fn take_round(&mut self) -> bool {
        std::mem::take(&mut self.stats.has_new_round)
    }

    pub fn totals(&self) -> Totals {
        self.stats.totals
    }

    pub fn delivered_bytes(&self) -> u64 {
        let acked = self.space.acked.min(self.space.data_end);
        acked.saturating_sub(self.space.start)
    }

    /// What holds it back. `None` while it is idle.
    pub fn limit(&self) -> Option<Limit> {
        self.stats.limit.map(|(limit, _)| limit)
    }

    /// The number for a segment without data, which must lie within a window that has shrunk.
    pub(super) fn acceptable_seq(&self) -> Offset {
        self.space.next.min(self.space.edge).max(self.space.acked)
    }

    /// Nothing is known to be missing.
    fn is_quiet(&self) -> bool {
        !self.recovery.is_repairing() && self.board.sacked() == 0
    }

    /// A full segment that has never been sent fits into the peer's window.
    fn has_new_segment(&self) -> bool {
        self.space.next + self.mss <= self.space.data_end.min(self.space.edge)
    }

    /// RFC 6675's "pipe".
    pub fn in_flight(&self) -> u64 {
        let departed = self.dupacks.segments() * self.mss;
        self.board.in_flight().saturating_sub(departed)
    }

    /// The controller's window in bytes: whole segments, since only those are sent.
    fn target_window(&self) -> u64 {
        self.controller.window().size().min(self.resume.limit()) as u64 * self.mss
    }

    /// Passes on what Careful Resume has decided.
    fn restart(&mut self, path: &Path, restart: Option<Restart>) {
        if let Some(restart) = restart {
            self.controller.on_restart(path, restart);
        }
    }

    fn path(&self, now: Instant) -> Path {
        Path {
            now,
            mss: self.mss(),
            smoothed_rtt: self.rtt.smoothed(),
            min_rtt: self.rtt.min(),
            sack: self.sack,
            flight: self.sampler.flight(now, self.in_flight()),
            estimate: match &self.estimator {
                Some(estimator) => *estimator.estimate(),
                None => Estimate::unmeasured(self.rtt.min()),
            },
        }
    }
}

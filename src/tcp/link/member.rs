//! One flow's part in a shared link.

use std::sync::Arc;

use smoltcp::time::{Duration, Instant};

use super::baseline::Baseline;
use super::delays::Delay;
use super::holdback::Sample;
use super::narrow_path::NarrowPath;
use super::sole_flow::FlowNumber;
use super::{Pacing, SharedLink, State, on_the_wire};
use crate::congestion::{Algorithm, Controller, Window};
use crate::path::{
    Ack, Class, FRAME, HEADERS, LossVerdict, Lost, Observation, Path, Restart, Scheduler, Ticket,
};
use crate::units::seconds;

/// The most bytes that a flow pays back after sending out of turn: one offloaded frame. What it
/// sent blind into an outage would otherwise hold up all the flows that share its rate.
const MOST_OVERDRAFT: i64 = 64 << 10;
/// A flow is sparse if it has no more than this many segments to send, and has used less than its
/// fair share by as much. It is an initial window, which a host would send at once.
const SPARSE_SEGMENTS: f64 = Window::INITIAL;

/// While a flow follows the link's pace, its sender runs a controller that holds nothing back, and
/// the flow's own waits here. It takes over if the flow's path proves to be narrower than the link.
#[derive(Debug)]
pub struct Member {
    link: Arc<SharedLink>,
    number: FlowNumber,
    own_controller: Option<Box<dyn Controller>>,
    ticket: Option<Ticket>,
    /// Payload that has been booked and not sent. The last segment of a turn, a probe or a first
    /// repair may overdraw it, and the next booking pays for that.
    credit: i64,
    /// The reading of the scheduler's fair share at which this flow has had exactly its due.
    share_used: f64,
    /// It has had data ever since its last bulk turn.
    is_busy: bool,
    baseline: Option<Box<Baseline>>,
    narrow_path: NarrowPath,
    /// Its path has proved to be narrower than the link.
    is_released: bool,
}

impl Member {
    /// The flow takes turns, and keeps its controller.
    pub fn new(link: Arc<SharedLink>) -> Self {
        let number = {
            let mut state = link.lock();
            state.members_so_far += 1;
            FlowNumber(state.members_so_far)
        };
        Self {
            number,
            own_controller: None,
            link,
            ticket: None,
            credit: 0,
            share_used: f64::NEG_INFINITY,
            is_busy: false,
            baseline: None,
            narrow_path: NarrowPath::default(),
            is_released: false,
        }
    }

    /// If the link has a controller, takes the sender's and leaves it one that follows the link.
    pub fn follow(&mut self, controller: &mut Box<dyn Controller>) {
        if matches!(self.link.pacing(), Pacing::Shared(_)) {
            self.own_controller = Some(std::mem::replace(
                controller,
                Algorithm::fixed().controller(),
            ));
        }
    }

    pub fn link(&self) -> &Arc<SharedLink> {
        &self.link
    }

    /// The link has no use for the flow's sends and ACKs.
    pub fn is_only_capped(&self) -> bool {
        *self.link.pacing() == Pacing::Cap
    }

    /// How much of its `backlog` the flow may send now, or the time to ask again.
    pub fn allowance(&mut self, path: &Path, backlog: u64) -> Result<u64, Instant> {
        if self.ticket.is_none() && self.credit > 0 {
            return Ok(self.credit as u64);
        }
        let (rtt, mss) = (self.base_rtt(path), u64::from(path.mss));
        let mut link = self.link.at(path.now);
        if self.ticket.is_none() {
            link.wake(self.link.pacing(), rtt);
            let (now, fair_share) = (link.now, link.scheduler.fair_share());
            let most = SPARSE_SEGMENTS * mss as f64;
            self.share_used = self.share_used.max(fair_share - most);
            let turn = Scheduler::turn(&link.pace(), mss);
            let is_sparse = !self.is_busy
                && self.share_used + backlog as f64 <= fair_share
                && (backlog <= turn || !link.scheduler.is_crowded());
            self.is_busy = !is_sparse;
            let (class, payload) = match is_sparse {
                true => (Class::Sparse, backlog),
                false => (Class::Bulk, backlog.min(turn)),
            };
            if let Some(macroflow) = link.macroflow.as_mut().filter(|_| class == Class::Bulk) {
                macroflow.sole_flow.on_turn(self.number);
            }
            let payload = payload.max(1) + self.credit.unsigned_abs();
            self.ticket = Some(link.scheduler.book(class, on_the_wire(payload, mss)));
            self.credit += payload as i64;
            self.share_used = (self.share_used + payload as f64).min(fair_share);
            link.advance(now);
        }
        let delay = self
            .ticket
            .and_then(|ticket| link.scheduler.delay(ticket, &link.pace()));
        if let Some(delay) = delay {
            return Err(link.now + delay);
        }
        self.ticket = None;
        link.scheduler.hand_in();
        Ok(self.credit.max(1) as u64)
    }

    /// The flow has nothing that it can send, and gives up its place. It keeps a sliver's credit.
    pub fn leave_line(&mut self) {
        if self.ticket.take().is_some() {
            self.link.lock().scheduler.hand_in();
        }
        (self.credit, self.is_busy) = (self.credit.min(FRAME.into()), false);
    }

    pub fn on_send(&mut self, path: &Path, payload: u64) {
        self.credit = (self.credit - payload as i64).max(-MOST_OVERDRAFT);
        let bytes = on_the_wire(payload, path.mss.into());
        if !self.is_only_capped()
            && let Some(macroflow) = &mut self.link.lock().macroflow
        {
            macroflow.on_send(path.now, bytes, self.base_rtt(path));
        }
    }

    /// Returns the flow's own controller if it is to take over.
    pub fn on_ack(&mut self, ack: &Ack, seen: &Observation) -> Option<Box<dyn Controller>> {
        let path = &ack.path;
        let shared = Arc::clone(&self.link);
        let mut link = shared.at(path.now);
        let delay = self.measure(path, seen, &link);
        let (sent_at, bytes) = (seen.newest.at, on_the_wire(seen.bytes, seen.mss.into()));
        self.narrow_path.on_delivery(bytes);
        let by_delay = delay.and_then(|delay| {
            let (lag, noise) = link
                .macroflow
                .as_ref()?
                .gauge()
                .lag(sent_at, delay.queue - delay.hidden);
            self.narrow_path
                .on_delay(path.now, seen.bytes, lag, path.min_rtt, noise)
        });
        let is_narrow = self.is_narrow(&link);
        link.on_ack(Sample {
            is_marked: ack.marked && !is_narrow,
            bytes,
            mss: seen.mss + HEADERS as u32,
            sent_at,
            oldest_sent_at: seen.oldest_sent_at,
            base_rtt: self.base_rtt(path),
            delay,
        });
        let by_loss = match ack.news.loss {
            Some(LossVerdict::Overload(arrived)) if is_narrow => Some(arrived),
            _ if link
                .macroflow
                .as_ref()
                .is_some_and(|it| it.sole_flow.accuses(self.number)) =>
            {
                Some(path.estimate.rate)
            }
            _ => None,
        };
        let window = path.segments(by_delay.or(by_loss)?, seconds(path.min_rtt));
        let own = self.release(path, Restart::Retreat(window))?;
        self.is_released = true;
        if let Some(macroflow) = &mut link.macroflow {
            macroflow.on_release(path.now, self.number);
        }
        Some(own)
    }

    pub fn on_lost(&mut self, path: &Path, lost: &Lost) {
        let bytes = on_the_wire(lost.bytes, path.mss.into());
        let link = &mut *self.link.lock();
        self.narrow_path
            .on_lost(path.now, bytes, path.smoothed_rtt, link.counts);
        link.counts.lost += bytes;
        if !self.is_narrow(link)
            && let Some(macroflow) = &mut link.macroflow
        {
            macroflow.on_lost(link.now, &Lost { bytes, ..*lost });
        }
    }

    /// While the link's own buffer is full, that explains any loss.
    fn is_narrow(&self, link: &State) -> bool {
        let is_full = link
            .macroflow
            .as_ref()
            .is_some_and(|it| it.estimate().is_buffer_full);
        let is_accused = link
            .macroflow
            .as_ref()
            .is_some_and(|it| it.sole_flow.accuses(self.number));
        !is_full && (self.is_released || is_accused || self.narrow_path.is_suspected(link.counts))
    }

    /// Hands back the flow's own controller, to find the flow's rate from what it has in flight.
    pub fn leave(mut self, path: &Path) -> Option<Box<dyn Controller>> {
        let flight = f64::from(path.flight.in_flight) / f64::from(path.mss);
        self.release(path, Restart::Jump(flight.max(Window::INITIAL)))
    }

    fn release(&mut self, path: &Path, restart: Restart) -> Option<Box<dyn Controller>> {
        let mut controller = self.own_controller.take()?;
        controller.on_restart(path, restart);
        Some(controller)
    }

    fn measure(&mut self, path: &Path, seen: &Observation, state: &State) -> Option<Delay> {
        // A small packet crosses a slow link sooner than a full one can.
        let rtt = seen.rtt.filter(|_| seen.bytes >= u64::from(seen.mss))?;
        let link = state.macroflow.as_ref().map(|it| it.gauge());
        let bound = link.and_then(|link| link.queue_bound(seen.newest.at));
        let queue = link.map_or(Duration::ZERO, |link| link.delays.return_queue());
        // A route that has become longer is longer than at the handshake too.
        let is_first = self.baseline.take_if(|it| it.is_outdated(link)).is_none();
        let least_rtt = is_first.then_some(path.min_rtt);
        let begin = || Baseline::new(seen.now, seen.newest.at, rtt, least_rtt, link).into();
        Some(
            self.baseline
                .get_or_insert_with(begin)
                .measure(seen, rtt, path.min_rtt, queue, bound),
        )
    }

    fn base_rtt(&self, path: &Path) -> Duration {
        self.baseline.as_deref().map_or(path.min_rtt, Baseline::rtt)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.leave_line();
    }
}

//! One flow's part in a shared link.

use std::sync::Arc;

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
use crate::units::{Duration, Instant, seconds};

/// The most bytes that a flow pays back after sending out of turn: one offloaded frame. What it
/// sent blind into an outage would otherwise hold up all the flows that share its rate.
const MOST_OVERDRAFT: i64 = 64 << 10;
/// A flow is sparse if it has no more than this many segments to send, and has used less than its
/// fair share by as much. It is an initial window, which a host would send at once.
const SPARSE_SEGMENTS: f64 = Window::INITIAL;

/// A turn on the way in is as long as this many on the way out. Each costs an ACK, and a site's way
/// out is often several times narrower.
const INWARD_TURNS: f64 = 3.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    Normal,
    /// The flow yields to the link's others.
    Background,
}

/// While a flow follows the link's pace, its sender runs a controller that holds nothing back, and
/// the flow's own waits here. It takes over if the flow's path proves to be narrower than the link.
#[derive(Debug)]
pub struct Member {
    link: Arc<SharedLink>,
    number: FlowNumber,
    own_controller: Option<Box<dyn Controller>>,
    priority: Priority,
    ticket: Option<Ticket>,
    /// Payload that has been booked and not sent. The last segment of a turn, a probe or a first
    /// repair may overdraw it, and the next booking pays for that.
    credit: i64,
    /// The reading of the scheduler's fair share at which this flow has had exactly its due.
    share_used: f64,
    /// It has had data ever since its last bulk turn.
    is_busy: bool,
    baseline: Option<Box<Baseline>>,
    /// The queue on the way in, as known before the flow had a baseline of its own.
    first_return_queue: Duration,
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
            state.members += 1;
            FlowNumber(state.members_so_far)
        };
        Self {
            number,
            own_controller: None,
            link,
            priority: Priority::Normal,
            ticket: None,
            credit: 0,
            share_used: f64::NEG_INFINITY,
            is_busy: false,
            baseline: None,
            first_return_queue: Duration::ZERO,
            narrow_path: NarrowPath::default(),
            is_released: false,
        }
    }

    /// If the link has a controller, takes the sender's and leaves it one that follows the link.
    pub fn follow(&mut self, controller: &mut Box<dyn Controller>) {
        if matches!(self.link.pacing(), Pacing::Shared(_)) {
            let follower = Algorithm::fixed().controller();
            self.own_controller = Some(std::mem::replace(controller, follower));
        }
    }

    pub fn link(&self) -> &Arc<SharedLink> {
        &self.link
    }

    /// It holds from the flow's next turn.
    pub fn set_priority(&mut self, priority: Priority) {
        self.priority = priority;
    }

    /// Keeps a queue that the flow's first ACKs meet from being taken for one on the way out.
    pub fn expect_return_queue(&mut self, look_up: impl FnOnce() -> Duration) {
        if self.baseline.is_none() {
            self.first_return_queue = look_up();
        }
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
            let turn = Scheduler::turn(link.pace().peak * self.turn_length(), mss);
            let is_sparse = !self.is_busy
                && self.share_used + backlog as f64 <= fair_share
                && (backlog <= turn || !link.scheduler.is_crowded());
            self.is_busy = !is_sparse;
            let (class, payload) = match (self.priority, is_sparse) {
                (Priority::Background, _) => (Class::Background, backlog.min(turn)),
                (Priority::Normal, true) => (Class::Sparse, backlog),
                (Priority::Normal, false) => (Class::Bulk, backlog.min(turn)),
            };
            if let Some(macroflow) = link.macroflow.as_mut().filter(|_| class != Class::Sparse) {
                macroflow.sole_flow.on_turn(self.number);
            }
            let payload = payload.max(1) + self.credit.unsigned_abs();
            self.ticket = Some(link.scheduler.book(class, on_the_wire(payload, mss)));
            self.credit += payload as i64;
            self.share_used = (self.share_used + payload as f64).min(fair_share);
            link.advance(now);
        }
        if let Some(ticket) = self.ticket {
            if let Some(delay) = link.scheduler.delay(ticket, &link.pace()) {
                return Err(link.now + delay);
            }
            link.scheduler.hand_in(ticket);
            self.ticket = None;
        }
        Ok(self.credit.max(1) as u64)
    }

    /// The flow has nothing that it can send, and gives up its place. It keeps a sliver's credit.
    pub fn leave_line(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            self.link.lock().scheduler.hand_in(ticket);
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
            let gauge = link.macroflow.as_ref()?.gauge();
            let (lag, noise) = gauge.lag(sent_at, delay.queue - delay.hidden);
            self.narrow_path
                .on_delay(path.now, seen.bytes, lag, path.min_rtt, noise)
        });
        let is_narrow = self.is_narrow(&link);
        link.on_ack(Sample {
            is_marked: ack.marked && !is_narrow,
            ..self.sample(path, seen, delay)
        });
        let by_loss = match ack.changes.loss {
            Some(LossVerdict::Overload(arrived)) if is_narrow => Some(arrived),
            _ => self.is_accused(&link).then_some(path.estimate.rate),
        };
        let window = path.segments(by_delay.or(by_loss)?, seconds(path.min_rtt));
        let own = self.release(path, Restart::Retreat(window))?;
        self.is_released = true;
        if let Some(macroflow) = &mut link.macroflow {
            macroflow.on_release(path.now, self.number);
        }
        Some(own)
    }

    /// Data has come in that this flow's window admitted, in a turn if it `is_rationed`. Its losses are
    /// its server's to answer.
    pub(super) fn on_arrival(&mut self, path: &Path, seen: &Observation, is_rationed: bool) {
        if self.is_only_capped() {
            return;
        }
        let shared = Arc::clone(&self.link);
        let mut link = shared.at(path.now);
        link.make_macroflow(shared.pacing(), self.base_rtt(path));
        let delay = self.measure(path, seen, &link);
        link.on_arrival(self.sample(path, seen, delay), is_rationed);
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

    fn turn_length(&self) -> f64 {
        match self.link.pacing() {
            Pacing::Inward => INWARD_TURNS,
            _ => 1.0,
        }
    }

    /// While the link's own buffer is full, that explains any loss.
    fn is_narrow(&self, link: &State) -> bool {
        let macroflow = link.macroflow.as_ref();
        let is_full = macroflow.is_some_and(|it| it.estimate().is_buffer_full);
        let is_suspected = self.narrow_path.is_suspected(link.counts);
        !is_full && (self.is_released || self.is_accused(link) || is_suspected)
    }

    fn is_accused(&self, link: &State) -> bool {
        let macroflow = link.macroflow.as_ref();
        macroflow.is_some_and(|it| it.sole_flow.accuses(self.number))
    }

    /// Hands back the flow's own controller, to find the flow's rate from what it has in flight.
    pub fn stop_following(&mut self, path: &Path) -> Option<Box<dyn Controller>> {
        let flight = f64::from(path.flight.in_flight) / f64::from(path.mss);
        self.release(path, Restart::Jump(flight.max(Window::INITIAL)))
    }

    fn release(&mut self, path: &Path, restart: Restart) -> Option<Box<dyn Controller>> {
        let mut controller = self.own_controller.take()?;
        controller.on_restart(path, restart);
        Some(controller)
    }

    fn sample(&self, path: &Path, seen: &Observation, delay: Option<Delay>) -> Sample {
        Sample {
            is_marked: false,
            bytes: on_the_wire(seen.bytes, seen.mss.into()),
            mss: seen.mss + HEADERS as u32,
            sent_at: seen.newest.at,
            oldest_sent_at: seen.oldest_sent_at,
            base_rtt: self.base_rtt(path),
            delay,
        }
    }

    fn measure(&mut self, path: &Path, seen: &Observation, state: &State) -> Option<Delay> {
        // A small packet crosses a slow link sooner than a full one can.
        let rtt = seen.rtt.filter(|_| seen.bytes >= u64::from(seen.mss))?;
        let link = state.macroflow.as_ref().map(|it| it.gauge());
        // A route that has become longer is longer than at the handshake too.
        let is_first = self.baseline.take_if(|it| it.is_outdated(link)).is_none();
        let least_rtt = is_first.then_some(path.min_rtt + self.first_return_queue);
        let begin = || Baseline::new(seen.now, seen.newest.at, rtt, least_rtt, link).into();
        let baseline = self.baseline.get_or_insert_with(begin);
        Some(baseline.measure(seen, rtt, path.min_rtt, link))
    }

    pub(super) fn base_rtt(&self, path: &Path) -> Duration {
        self.baseline.as_deref().map_or(path.min_rtt, Baseline::rtt)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.leave_line();
        let mut link = self.link.lock();
        (link.members, link.left_at) = (link.members - 1, link.now);
    }
}

//! All that the relay knows of one pair of ports, and every move from one [`State`] to the next.

mod dormant;
mod leaving;
mod resetting;
mod state;
mod verification;

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::checkpoint::Checkpoint;
use super::control_group::TimedConnection;
use super::flow::{Context, Flow, Input, Mode, Outcome};
use super::handshake::Handshake;
use super::journal::Record;
use super::stats::{Bypass, End};
use crate::tcp::{Offset, earliest};
use crate::units::Instant;
use crate::wire::{Key, Side, Sides, Verdict};
use dormant::Dormant;
use leaving::Leaving;
use resetting::Reset;
use verification::{Action, Verification};

pub use state::State;
pub use verification::Gap;

/// Call [`on_packet`](Self::on_packet) for each of its packets. Afterwards, and at each
/// [`deadline`](Self::deadline), call [`service`](Self::service).
#[derive(Debug)]
pub struct Connection {
    pub key: Key,
    pub state: State,
    /// A handshake on the ports of a flow. Anyone can begin one, so only its answer ends that flow.
    reopening: Option<Box<Handshake>>,
    /// Absent unless its rule has a control group.
    pub timed: Option<Box<TimedConnection>>,
}

impl Connection {
    pub fn new(key: Key) -> Self {
        Self {
            key,
            state: State::Bypassed,
            reopening: None,
            timed: None,
        }
    }

    pub fn handshake(&mut self) -> Option<&mut Handshake> {
        match &mut self.state {
            State::Opening(handshake) => Some(handshake),
            _ => self.reopening.as_deref_mut(),
        }
    }

    pub fn open(&mut self, cx: &mut Context<'_>, handshake: Handshake) {
        if self.state.flow().is_some() {
            self.reopening = Some(handshake.into());
        } else {
            self.forget(cx);
            self.state = State::Opening(handshake.into());
        }
    }

    pub fn take_handshake(&mut self) -> Option<Box<Handshake>> {
        match std::mem::take(&mut self.state) {
            State::Opening(handshake) => return Some(handshake),
            other => self.state = other,
        }
        self.reopening.take()
    }

    /// It must have no flow. One that is dormant hands its place in the journal on.
    pub fn splice(&mut self, cx: &mut Context<'_>, mut flow: Box<Flow>) {
        if let State::Dormant(dormant) = std::mem::take(&mut self.state) {
            flow.backup.record = dormant.record;
        }
        let stats = cx.destinations.get_mut(flow.stats_id);
        stats.flows += 1;
        stats.active += 1;
        flow.secure(cx);
        self.state = State::Spliced(flow);
    }

    /// Keeps the terms of a connection that has no flow.
    pub fn keep_terms(&mut self, cx: &mut Context<'_>, checkpoint: Checkpoint) {
        if cx.keeps_terms {
            self.state = State::Dormant(Dormant::new(cx, checkpoint, Record::default(), 0).into());
        }
    }

    pub fn on_packet(&mut self, cx: &mut Context<'_>, input: &Input<'_>) -> Verdict {
        let verdict = self.dispatch(cx, input);
        let packet = &input.packet;
        self.timed.take_if(|it| !it.on_packet(cx, packet));
        match self.state.flow() {
            Some(flow) if verdict == Verdict::Pass && flow.would_overwrite_owed_byte(packet) => {
                flow.forward_without_data(cx, packet);
                Verdict::Consumed
            }
            _ => verdict,
        }
    }

    /// Runs the timers that are due, and sends what can be sent. With a `departure` it steps aside.
    pub fn service(&mut self, cx: &mut Context<'_>, departure: Option<End>) {
        self.timed.take_if(|it| !it.service(cx));
        if let Some(handshake) = self.handshake().filter(|it| it.expiry() <= cx.now) {
            if handshake.is_for_splice() {
                cx.stats.bypassed.count(Bypass::NoHandshake);
            }
            self.take_handshake();
        }
        self.review_verification(cx);
        if let State::Spliced(flow) = &self.state {
            let expired = flow.expiry().filter(|(at, _)| *at <= cx.now);
            if let Some(reason) = departure.or(expired.map(|(_, reason)| reason)) {
                self.leave(reason);
            }
        }
        let end = match &mut self.state {
            State::Bypassed | State::Opening(_) => None,
            State::Spliced(flow) => flow.relay(cx, Mode::SPLICED),
            State::Leaving(flow, leaving) => {
                let left = leaving.advance(cx.now, flow);
                flow.relay(cx, leaving.modes).or(left)
            }
            State::Resetting(flow, it) => {
                flow.relay(cx, it.modes()).or_else(|| it.pass_on(cx, flow))
            }
            // The old connection's segments would upset the new one's handshake.
            State::Unproven(..) | State::Repaying(..) if self.reopening.is_some() => None,
            State::Unproven(flow, verification) => {
                flow.secure(cx);
                return verification.ask(cx, flow);
            }
            State::Repaying(flow, verification) => {
                flow.secure(cx);
                return verification.repay(cx, flow);
            }
            State::Dormant(dormant) if dormant.expiry() <= cx.now => return self.forget(cx),
            State::Dormant(_) => None,
        };
        if let Some(end) = end {
            self.end(cx, end);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let reopening = self.reopening.as_ref().map(|it| it.expiry());
        let own = match self.state {
            State::Unproven(..) | State::Repaying(..) if reopening.is_some() => None,
            _ => self.state.deadline(),
        };
        let timed = self.timed.as_ref().map(|it| it.deadline());
        earliest([own, reopening, timed])
    }

    /// Its packets may have gone unseen.
    pub fn on_gap(&mut self, cx: &mut Context<'_>, gap: Gap) {
        self.take_handshake();
        let reset_by = match &mut self.state {
            State::Unproven(_, verification) | State::Repaying(_, verification) => {
                return verification.on_gap(cx.now);
            }
            State::Resetting(_, reset) => Some(reset.by),
            _ => None,
        };
        let Some(flow) = self.state.flow_mut() else {
            return;
        };
        let checkpoint = flow.checkpoint();
        if !checkpoint.owes() {
            return self.end(cx, End::Rerouted);
        }
        flow.move_to(cx, &checkpoint);
        self.doubt(cx, gap, checkpoint, None);
        if let (State::Unproven(_, verification), Some(side)) = (&mut self.state, reset_by) {
            verification.note_gone(side);
        }
    }

    /// Its flow stands at `checkpoint`. Bytes that it has `inherited` begin at those offsets.
    pub fn doubt(
        &mut self,
        cx: &mut Context<'_>,
        gap: Gap,
        checkpoint: Checkpoint,
        inherited: Option<Sides<Offset>>,
    ) {
        if cx.keeps_terms {
            cx.sink.note_gap(self.key.hosts);
        }
        let verification = Verification::new(cx.now, gap, checkpoint, inherited);
        self.state
            .enter(|flow| State::Unproven(flow, verification.into()));
    }

    /// Ends its flow now. Hosts that would wait for ever for bytes that we hold are reset.
    pub fn abort(&mut self, cx: &mut Context<'_>, reason: End) {
        let end = self.take_leave(cx).unwrap_or(reason);
        self.end(cx, end);
    }

    /// Something has panicked. Telling the hosts is worth a try, though the flow may fail again.
    pub fn on_fault(&mut self, cx: &mut Context<'_>) {
        let _ = catch_unwind(AssertUnwindSafe(|| self.take_leave(cx)));
        self.end(cx, End::Fault);
    }

    /// Lets go of its flow without a word to the hosts. The terms are kept if the connection goes
    /// on, and could be spliced again.
    pub fn end(&mut self, cx: &mut Context<'_>, end: End) {
        let Some(flow) = self.state.flow() else {
            return;
        };
        let failed_take_ups = match end {
            _ if !cx.keeps_terms || self.reopening.is_some() => None,
            End::Shutdown | End::Policy | End::Evicted => Some(0),
            End::Rerouted => Some(flow.failed_take_ups(cx.now)),
            End::Memory => Some(flow.failed_take_ups(cx.now).max(1)),
            _ => None,
        };
        let terms = failed_take_ups.map(|count| match &self.state {
            State::Unproven(_, it) | State::Repaying(_, it) => (it.checkpoint(), count),
            _ => (flow.checkpoint(), count),
        });
        let Some(mut flow) = self.take_flow(cx, end) else {
            return;
        };
        if let Some((checkpoint, failed_take_ups)) = terms {
            let record = std::mem::take(&mut flow.backup.record);
            self.state =
                State::Dormant(Dormant::new(cx, checkpoint, record, failed_take_ups).into());
        }
        flow.backup.erase(cx);
    }

    /// Takes its flow out of memory, and leaves the journal as it is.
    pub fn take_flow(&mut self, cx: &mut Context<'_>, end: End) -> Option<Box<Flow>> {
        let next = self.reopening.take().map(State::Opening);
        let mut flow = std::mem::replace(&mut self.state, next.unwrap_or_default()).into_flow()?;
        flow.report(cx.destinations);
        flow.release(cx.memory);
        let stats = cx.destinations.get_mut(flow.stats_id);
        stats.active -= 1;
        stats.ended.count(end);
        Some(flow)
    }

    /// Drops the terms or the handshake of a connection that has no flow.
    pub fn forget(&mut self, cx: &mut Context<'_>) {
        let state = std::mem::take(&mut self.state);
        if let (State::Dormant(dormant), Some(journal)) = (state, &mut cx.journal) {
            journal.erase(dormant.record, cx.memory);
        }
    }

    fn dispatch(&mut self, cx: &mut Context<'_>, input: &Input<'_>) -> Verdict {
        let (packet, modes) = (&input.packet, self.state.modes());
        let outcome = match &mut self.state {
            State::Bypassed | State::Opening(_) => return Verdict::Pass,
            State::Dormant(dormant) => {
                if !dormant.observe(cx, input) {
                    self.forget(cx);
                }
                return Verdict::Pass;
            }
            State::Unproven(flow, verification) | State::Repaying(flow, verification) => {
                let Some(verdict) = verification.on_packet(cx.now, flow, packet) else {
                    self.end(cx, End::Reused);
                    return Verdict::Pass;
                };
                // Its data is wanted: a host that has been backing off would not resend it for long.
                if self.review_verification(cx) && packet.segment.span_len() > 0 {
                    return self.dispatch(cx, input);
                }
                return verdict;
            }
            State::Spliced(flow) | State::Leaving(flow, _) => flow.on_packet(cx, input, modes),
            State::Resetting(flow, reset) => {
                reset.observe(packet);
                flow.on_packet(cx, input, modes)
            }
        };
        match outcome {
            Outcome::Done(verdict) => return verdict,
            Outcome::Urgent(verdict) => {
                self.service(cx, None);
                return verdict;
            }
            Outcome::Detour => {
                self.on_gap(cx, Gap::Detour);
                return self.dispatch(cx, input);
            }
            Outcome::Reset { is_answer } => self.on_reset(cx, packet.from, is_answer),
            Outcome::Unspliceable(reason) => self.leave(reason),
        }
        // At once, since a new connection on the same ports may be next in the batch.
        self.service(cx, None);
        // What we cannot relay passes if we have left. If not, its sender will repeat it.
        match (outcome, self.state.flow()) {
            (Outcome::Unspliceable(_), None) => Verdict::Pass,
            _ => Verdict::Consumed,
        }
    }

    /// Sends a flow's last segments. `None` if those were resets.
    fn take_leave(&mut self, cx: &mut Context<'_>) -> Option<End> {
        match &mut self.state {
            State::Repaying(flow, _) if flow.has_sent_blind() => Some(End::Rerouted),
            State::Spliced(flow) | State::Leaving(flow, _) if !flow.owes_any() => {
                let modes = Sides::from_fn(|_| Mode::EndToEnd);
                flow.relay(cx, modes).or(Some(End::Shutdown))
            }
            state => {
                state.flow_mut()?.reset_both(cx);
                None
            }
        }
    }

    fn leave(&mut self, reason: End) {
        let next = Leaving::new(reason);
        match &mut self.state {
            State::Spliced(_) => self.state.enter(|flow| State::Leaving(flow, next)),
            State::Leaving(_, leaving) => leaving.keeps_sacked &= next.keeps_sacked,
            _ => {}
        }
    }

    fn on_reset(&mut self, cx: &mut Context<'_>, by: Side, is_answer: bool) {
        let (State::Spliced(flow) | State::Leaving(flow, _)) = &self.state else {
            return self.end(cx, End::Reset);
        };
        if let Some(reset) = Reset::judge(cx.now, flow, by, is_answer) {
            self.state.enter(|flow| State::Resetting(flow, reset));
        }
    }

    /// Moves a flow that is being verified to the state that its evidence allows. Says whether it relays again.
    fn review_verification(&mut self, cx: &mut Context<'_>) -> bool {
        let (State::Unproven(flow, verification) | State::Repaying(flow, verification)) =
            &mut self.state
        else {
            return false;
        };
        let action = verification.rule(cx, flow);
        self.state = match (action, std::mem::take(&mut self.state)) {
            (Action::Ask, State::Repaying(flow, it)) => State::Unproven(flow, it),
            (Action::Repay, State::Unproven(flow, it)) => State::Repaying(flow, it),
            (Action::Splice(_), State::Unproven(mut flow, _) | State::Repaying(mut flow, _)) => {
                flow.resume_relaying(cx);
                State::Spliced(flow)
            }
            (_, unchanged) => unchanged,
        };
        match action {
            Action::End(end) => self.end(cx, end),
            Action::Splice(Some(gone)) => self.on_reset(cx, gone, true),
            Action::Splice(None) if !cx.keeps_terms => self.leave(End::Rerouted),
            _ => {}
        }
        matches!(action, Action::Splice(_))
    }
}

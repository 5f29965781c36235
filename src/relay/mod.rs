//! The gateway's core: frames and the time go in, frames and the next deadline come out.

mod backlog;
mod buffer;
mod detour;
mod emit;
mod extras;
mod flow;
mod frame;
mod handshake;
mod icmp;
mod memory;
mod packet;
mod settings;
mod stats;
mod stream;
mod table;

use std::panic::{AssertUnwindSafe, catch_unwind};

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::IpProtocol;

use crate::tcp::earliest;
use extras::Extras;
use flow::{Context, Flow};
use handshake::{Handshakes, Progress, Terms};
use icmp::TooBig;
use memory::Memory;
use packet::{Datagram, Packet};
use table::{FlowId, Table};

pub use crate::tcp::Counters as LegStats;
pub use frame::{Frame, Framing, Link, Offload, Outgoing, Side, Sides, Sink, Verdict};
pub use settings::{Limits, Rule, Settings};
pub use stats::{Bypass, DestinationStats, Discard, End, Reason, Stats, Tally};

/// When the table is full, a flow that has been silent this long makes way for a new one.
const EVICTION_IDLE: Duration = Duration::from_secs(30);

/// Drive it in a loop: [`receive`](Self::receive) each frame of a batch, [`poll`](Self::poll)
/// once, then wait for more frames or for [`deadline`](Self::deadline). Time must not run backwards.
pub struct Relay {
    settings: Settings,
    link: Link,
    handshakes: Handshakes,
    table: Table,
    memory: Memory,
    stats: Stats,
    draining: bool,
}

impl Relay {
    pub fn new(settings: Settings, link: Link) -> Self {
        let rule = &settings.default;
        let destination = rule.algorithm.as_ref().map(|algorithm| DestinationStats {
            destination: rule.name.clone(),
            algorithm: algorithm.name(),
            ..DestinationStats::default()
        });
        Self {
            link,
            handshakes: Handshakes::default(),
            table: Table::default(),
            memory: Memory::new(settings.limits.memory),
            stats: Stats {
                destinations: destination.into_iter().collect(),
                ..Stats::default()
            },
            draining: false,
            settings,
        }
    }

    pub fn receive(
        &mut self,
        now: Instant,
        from: Side,
        frame: Frame<'_>,
        sink: &mut impl Sink,
    ) -> Verdict {
        let Some(datagram) = Datagram::parse(frame.bytes, self.link.framing) else {
            return Verdict::Pass;
        };
        if datagram.protocol != IpProtocol::Tcp {
            if let Some(message) = TooBig::parse(&datagram, from, frame.checksum_trusted)
                && let Some(id) = self.table.find(&message.key)
            {
                self.with_flow(now, id, sink, |flow, _| flow.on_too_big(from, &message));
            }
            return Verdict::Pass;
        }
        let Some(packet) = Packet::parse(&datagram, from) else {
            return Verdict::Pass;
        };
        let verdict = self.on_packet(now, &packet, &frame, sink);
        if verdict == Verdict::Pass {
            self.stats.unspliced_bytes[from.other()] += u64::from(packet.segment.len);
        }
        verdict
    }

    /// Runs the timers that are due and sends what can be sent.
    pub fn poll(&mut self, now: Instant, sink: &mut impl Sink) {
        while self.handshakes.expire(now) {
            self.stats.bypassed.count(Bypass::NoHandshake);
        }
        self.table.fire(now);
        while let Some(id) = self.table.next_ready() {
            if self
                .run_flow(now, id, sink, Flow::service)
                .is_some_and(|(_, alive)| alive)
            {
                self.table.arm(id);
            }
        }
    }

    /// When `poll` next has work. It may lie in the past.
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.table.deadline(), self.handshakes.deadline()])
    }

    /// Takes up a change of the interface's MTU.
    pub fn set_link(&mut self, link: Link) {
        self.link = link;
    }

    /// Splices no more connections, and lets each flow step aside as soon as it owes nothing.
    pub fn drain(&mut self) {
        self.draining = true;
        self.release_all(|flow| flow.leave(End::Shutdown));
    }

    /// To be called before anything else when frames may have gone around the relay for a while.
    pub fn missed_frames(&mut self) {
        self.release_all(Flow::stand_by);
    }

    /// Lets go of every flow now. Those that still owe bytes are reset at both ends.
    pub fn abort(&mut self, now: Instant, sink: &mut impl Sink) {
        for id in self.table.ids() {
            self.with_flow(now, id, sink, |flow, cx| flow.abort(cx, End::Deadline));
        }
    }

    /// The number of spliced flows.
    pub fn flows(&self) -> usize {
        self.table.len()
    }

    pub fn stats(&self) -> Stats {
        Stats {
            pending_handshakes: self.handshakes.len() as u64,
            buffer_bytes: self.memory.used(),
            ..self.stats.clone()
        }
    }

    fn on_packet(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        frame: &Frame<'_>,
        sink: &mut dyn Sink,
    ) -> Verdict {
        let flags = packet.segment.flags;
        let opens = flags.syn && !flags.ack && !flags.rst;
        let mut id = self.table.find(&packet.key);
        // Anyone can begin a handshake on a flow's ports, so its reset must not touch that flow.
        let may_shake = id.is_none() || (flags.syn && !flags.rst);
        let in_handshake = may_shake && self.handshakes.contains(&packet.key);
        if id.is_none() && !opens && !in_handshake {
            return Verdict::Pass;
        }
        if !frame.checksum_trusted && !packet.checksum_holds() {
            self.stats.discarded.count(Discard::Checksum);
            return if id.is_some() {
                Verdict::Consumed
            } else {
                Verdict::Pass
            };
        }
        if in_handshake && !opens {
            match self.follow_handshake(now, packet, id, sink) {
                Step::Forward(extras) => return forward(packet, extras, sink),
                Step::Flow(flow) => id = flow,
            }
        }
        // Its answer would replace a flow that lives, and may owe bytes by then.
        let is_stale = opens && id.is_some_and(|id| self.table.get(id).flow.began_with(packet));
        let verdict = id.map_or(Verdict::Pass, |id| {
            let on_packet = |flow: &mut Flow, cx: &mut Context<'_>| {
                flow.on_packet(cx, packet, frame.segment_size)
            };
            self.with_flow(now, id, sink, on_packet)
                .unwrap_or(Verdict::Consumed)
        });
        if opens && !is_stale && verdict == Verdict::Pass {
            match self.begin_handshake(now, packet) {
                Ok(extras) => return forward(packet, extras, sink),
                Err(reason) => self.stats.bypassed.count(reason),
            }
        }
        verdict
    }

    fn begin_handshake(&mut self, now: Instant, syn: &Packet<'_>) -> Result<Extras, Bypass> {
        if self.draining {
            return Err(Bypass::Draining);
        }
        self.settings
            .default
            .algorithm
            .as_ref()
            .ok_or(Bypass::Policy)?;
        let limits = &self.settings.limits;
        // Extras must not be left on a connection that is then not spliced.
        let has_room = self.table.len() + self.handshakes.len() < limits.max_flows;
        let extras = if has_room {
            self.settings.default.extras()
        } else {
            Extras::NONE
        };
        self.handshakes
            .on_syn(now, syn, extras, limits.max_handshakes)
    }

    /// `old` is a flow with the same key, which an answered handshake replaces.
    fn follow_handshake(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        old: Option<FlowId>,
        sink: &mut dyn Sink,
    ) -> Step {
        let outcome = match self.handshakes.on_segment(now, packet, &self.link) {
            Progress::None => return Step::Flow(old),
            Progress::Answered(extras) => Ok(Step::Forward(extras)),
            Progress::Complete(terms) => self
                .splice(now, packet, &terms, sink)
                .map(|id| Step::Flow(Some(id))),
            Progress::Failed(reason) => Err(reason),
        };
        if let Some(old) = old {
            self.with_flow(now, old, sink, |flow, _| flow.forget(End::Reused));
        }
        outcome.unwrap_or_else(|reason| {
            self.stats.bypassed.count(reason);
            Step::Flow(None)
        })
    }

    fn splice(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        terms: &Terms,
        sink: &mut dyn Sink,
    ) -> Result<FlowId, Bypass> {
        if self.draining {
            return Err(Bypass::Draining);
        }
        if self.table.len() >= self.settings.limits.max_flows {
            let idle = self
                .table
                .find_idle(now - EVICTION_IDLE)
                .ok_or(Bypass::MaxFlows)?;
            self.with_flow(now, idle, sink, |flow, _| flow.forget(End::Evicted));
        }
        let algorithm = self
            .settings
            .default
            .algorithm
            .as_ref()
            .ok_or(Bypass::Policy)?;
        let destination = 0;
        let stats = &mut self.stats.destinations[destination];
        stats.flows += 1;
        stats.active += 1;
        stats.ecn_refused += u64::from(self.settings.default.extras().ecn && !terms.legs.wan.ecn);
        Ok(self
            .table
            .insert(Flow::new(now, packet.key, terms, algorithm), destination))
    }

    fn release_all(&mut self, begin: impl Fn(&mut Flow)) {
        self.handshakes = Handshakes::default();
        for id in self.table.ids() {
            begin(&mut self.table.get(id).flow);
            self.table.wake(id);
        }
    }

    /// Runs `action` on a flow, and has the flow serviced in the next poll.
    fn with_flow<T>(
        &mut self,
        now: Instant,
        id: FlowId,
        sink: &mut dyn Sink,
        action: impl FnOnce(&mut Flow, &mut Context<'_>) -> T,
    ) -> Option<T> {
        let (result, alive) = self.run_flow(now, id, sink, action)?;
        if alive {
            self.table.wake(id);
        }
        Some(result)
    }

    /// Runs `action` on a flow, and says whether the flow lives on. A panic ends this flow alone.
    fn run_flow<T>(
        &mut self,
        now: Instant,
        id: FlowId,
        sink: &mut dyn Sink,
        action: impl FnOnce(&mut Flow, &mut Context<'_>) -> T,
    ) -> Option<(T, bool)> {
        let entry = self.table.get(id);
        let flow = &mut entry.flow;
        let mut cx = Context {
            now,
            link: &self.link,
            memory: &mut self.memory,
            discarded: &mut self.stats.discarded,
            sink,
        };
        let result = catch_unwind(AssertUnwindSafe(|| action(flow, &mut cx))).ok();
        if result.is_none() {
            // Telling the hosts is worth a try, though the flow's state may fail again.
            let _ = catch_unwind(AssertUnwindSafe(|| flow.abort(&mut cx, End::Fault)));
            flow.forget(End::Fault);
        }

        let stats = &mut self.stats.destinations[entry.destination];
        for side in Side::BOTH {
            stats.legs[side] += flow.take_counters(side);
        }
        let ended = flow.ended();
        if let Some(end) = ended {
            stats.active -= 1;
            stats.ended.count(end);
            self.table.remove(id).flow.release(&mut self.memory);
        }
        result.map(|result| (result, ended.is_none()))
    }
}

/// Where a segment of a handshake goes next.
enum Step {
    Forward(Extras),
    /// To this flow, or else on its way.
    Flow(Option<FlowId>),
}

/// Sends a SYN or SYN-ACK on, as it came unless it is to offer something else.
fn forward(packet: &Packet<'_>, extras: Extras, sink: &mut dyn Sink) -> Verdict {
    if extras == Extras::of(packet) {
        return Verdict::Pass;
    }
    extras.forward(packet, sink);
    Verdict::Consumed
}

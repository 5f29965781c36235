//! The gateway's core: frames and the time go in, frames and the next deadline come out.

mod affinity;
mod buffer;
mod flow;
mod handshake;
mod journal;
mod policy;
mod report;
mod resume;
mod splice;
mod stats;
mod table;
mod trial;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::IpProtocol;

use crate::congestion::HostCache;
use crate::tcp::earliest;
use crate::wire::icmp::TooBig;
use buffer::pool::Memory;
use flow::{Context, Flow};
use handshake::Handshakes;
use resume::Resumption;
use splice::{Step, forward};
use stats::destinations::DestinationTable;
use table::outages::Outages;
use table::{FlowId, Table};
use trial::Trial;

pub use crate::tcp::Counters as LegStats;
pub use crate::wire::build::TIMESTAMP_LEN;
pub use crate::wire::frame::{Frame, Framing, Link, Offload, Outgoing, Side, Sides, Sink, Verdict};
pub use crate::wire::key::Key;
pub use crate::wire::parse::{Datagram, HeaderTemplate, Packet};
pub use crate::wire::tcp_header::{LARGEST_SCALE, SynOptions, TcpHeader, read_tcp_header};
pub use affinity::Affinity;
pub use buffer::pool::FrameBuffer;
pub use journal::{Inherited, Journal, Medium, PAGE, Recovered, Recovery, Stamp, Unusable};
pub use policy::settings::{Destination, Limits, Rule, Settings, Share};
pub use policy::{Policy, RuleMatch};
pub use resume::Inheritance;
pub use stats::histogram::{Histogram, Rounds};
pub use stats::listing::{Cursor, FlowInfo, LegInfo};
pub use stats::{Bypass, DestinationStats, Discard, End, Reason, ReasonCounts, Stats};
pub use trial::PAUSE;
pub use trial::meter::{Transfer, TransferMeter};
pub use trial::times::{ClassTimes, Group};

/// Drive it in a loop: [`receive`](Self::receive) each frame of a batch, [`poll`](Self::poll)
/// once, then wait for more frames or for [`deadline`](Self::deadline). Time must not run backwards.
pub struct Relay {
    policy: Arc<Policy>,
    share: Share,
    /// Its share of the policy's.
    limits: Limits,
    link: Link,
    handshakes: Handshakes,
    table: Table,
    outages: Outages,
    trial: Trial,
    memory: Memory,
    /// Both are absent unless the relay has [inherited](Self::inherit).
    resumption: Option<Box<Resumption>>,
    journal: Option<Journal>,
    host_cache: Arc<HostCache>,
    destinations: DestinationTable,
    stats: Stats,
    /// Flows that the policy has come to bypass, and that have not yet stepped aside.
    unwanted: BTreeSet<FlowId>,
    draining: bool,
    shortest_rtt: Option<Duration>,
}

impl Relay {
    pub fn new(settings: Settings, link: Link) -> Self {
        Self::with_policy(Arc::new(Policy::new(settings)), link)
    }

    pub fn with_policy(policy: Arc<Policy>, link: Link) -> Self {
        Self::sharing(policy, link, Share::WHOLE, Arc::default())
    }

    /// One of several relays that together keep to the policy's limits.
    pub fn sharing(
        policy: Arc<Policy>,
        link: Link,
        share: Share,
        host_cache: Arc<HostCache>,
    ) -> Self {
        let limits = policy.limits().part(share);
        let mut destinations = DestinationTable::default();
        destinations.follow(policy.settings());
        Self {
            policy,
            share,
            limits,
            link,
            handshakes: Handshakes::default(),
            table: Table::default(),
            outages: Outages::default(),
            trial: Trial::default(),
            memory: Memory::new(limits.memory).one_of(share.of),
            resumption: None,
            journal: None,
            host_cache,
            destinations,
            stats: Stats::default(),
            unwanted: BTreeSet::new(),
            draining: false,
            shortest_rtt: None,
        }
    }

    pub fn receive(
        &mut self,
        now: Instant,
        from: Side,
        frame: Frame<'_>,
        sink: &mut impl Sink,
    ) -> Verdict {
        self.receive_in(now, from, frame, None, sink)
    }

    /// Like `receive`, for a frame that lies in `buffer`. The relay may keep that and save a copy;
    /// the driver then takes another from [`frame_buffer`](Self::frame_buffer).
    pub fn receive_in(
        &mut self,
        now: Instant,
        from: Side,
        frame: Frame<'_>,
        buffer: Option<&FrameBuffer>,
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
        let verdict = self.on_packet(now, &packet, &frame, buffer, sink);
        self.trial.on_packet(now, &packet, &mut self.destinations);
        while let Some(id) = self.outages.take(packet.key.hosts[from].addr) {
            self.with_flow(now, id, sink, |flow, _| flow.resume(now, from));
        }
        if verdict == Verdict::Pass || packet.segment.flags.syn {
            self.watch_unspliced(now, &packet, &frame, sink);
        }
        if verdict == Verdict::Pass {
            self.stats.unspliced_bytes[from.other()] += u64::from(packet.segment.len);
        }
        verdict
    }

    pub fn frame_buffer(&mut self) -> FrameBuffer {
        self.memory.spare_frame()
    }

    /// The shortest WAN round trip among the flows that have had frames since the last call. It
    /// tells the driver how long frames like these could wait without anyone noticing.
    pub fn take_shortest_rtt(&mut self) -> Option<Duration> {
        self.shortest_rtt.take()
    }

    /// Runs the timers that are due and sends what can be sent.
    pub fn poll(&mut self, now: Instant, sink: &mut impl Sink) {
        while self.handshakes.expire(now) {
            self.stats.bypassed.count(Bypass::NoHandshake);
        }
        self.tidy_state(now);
        self.trial.sweep(now, &mut self.destinations);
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

    /// Takes up new settings. Flows keep their algorithm and get their rule's new rate cap. Those
    /// that are now bypassed step aside.
    pub fn reload(&mut self, policy: Arc<Policy>) {
        self.limits = policy.limits().part(self.share);
        self.memory.set_limit(self.limits.memory);
        self.destinations.follow(policy.settings());
        policy.inherit_links(&self.policy);
        self.unwanted.clear();
        for id in self.table.ids() {
            if self.table.get(id).flow.follow(&policy) {
                self.unwanted.insert(id);
                self.table.wake(id);
            }
        }
        self.policy = policy;
    }

    /// Some flows that the policy bypasses still need their frames to be captured.
    pub fn holds_bypassed_flows(&self) -> bool {
        !self.unwanted.is_empty()
    }

    /// Splices no more connections, and lets each flow step aside as soon as it owes nothing.
    pub fn drain(&mut self) {
        self.draining = true;
        self.release_all(|flow| flow.leave(End::Shutdown));
    }

    /// To be called before anything else when frames may have gone around the relay for a while.
    pub fn missed_frames(&mut self) {
        self.release_all(Flow::enter_passthrough);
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

    pub fn limits(&self) -> Limits {
        self.limits
    }

    fn on_packet(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        frame: &Frame<'_>,
        buffer: Option<&FrameBuffer>,
        sink: &mut dyn Sink,
    ) -> Verdict {
        let flags = packet.segment.flags;
        let opens = flags.syn && !flags.ack && !flags.rst;
        let mut id = self.table.find(&packet.key);
        // Anyone can begin a handshake on a flow's ports, so its reset must not touch that flow.
        let may_shake = id.is_none() || (flags.syn && !flags.rst);
        let rtt = id.map_or(Duration::ZERO, |id| self.table.get(id).flow.wan_rtt());
        self.shortest_rtt = Some(self.shortest_rtt.map_or(rtt, |shortest| shortest.min(rtt)));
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
                Step::Forward(extensions) => return forward(packet, extensions, sink),
                Step::Flow(flow) => id = flow,
            }
        }
        // Its answer would replace a flow that lives, and may owe bytes by then.
        let is_stale = opens && id.is_some_and(|id| self.table.get(id).flow.began_with(packet));
        let verdict = id.map_or(Verdict::Pass, |id| {
            let on_packet = |flow: &mut Flow, cx: &mut Context<'_>| {
                cx.frame = buffer.cloned();
                flow.on_packet(cx, packet, frame.segment_size)
            };
            self.with_flow(now, id, sink, on_packet)
                .unwrap_or(Verdict::Consumed)
        });
        if opens && !is_stale && verdict == Verdict::Pass {
            match self.begin_handshake(now, packet) {
                Ok(extensions) => return forward(packet, extensions, sink),
                Err(reason) => self.stats.bypassed.count(reason),
            }
        }
        verdict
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
            journal: self.journal.as_mut(),
            stats: &mut self.stats,
            frame: None,
            sink,
        };
        let result = catch_unwind(AssertUnwindSafe(|| action(flow, &mut cx))).ok();
        if result.is_none() {
            // Telling the hosts is worth a try, though the flow's state may fail again.
            let _ = catch_unwind(AssertUnwindSafe(|| flow.abort(&mut cx, End::Fault)));
            flow.forget(End::Fault);
        }

        flow.report(self.destinations.get_mut(entry.stats_id));
        let ended = flow.ended();
        for side in Side::BOTH {
            let waits = ended.is_none() && flow.awaits_path(side);
            if std::mem::replace(&mut entry.awaits[side], waits) != waits {
                self.outages.set(flow.key().hosts[side].addr, id, waits);
            }
        }
        if let Some(end) = ended {
            let flow = &mut self.remove_flow(id, end).flow;
            self.retire(now, flow, end);
            if let Some(journal) = &mut self.journal {
                flow.erase(journal, &mut self.memory);
            }
            flow.release(&mut self.memory);
        }
        result.map(|result| (result, ended.is_none()))
    }
}

//! The gateway's core: frames and the time go in, frames and the next deadline come out.

mod admission;
mod affinity;
mod buffer;
mod checkpoint;
mod connection;
mod flow;
mod handshake;
mod identity;
mod inherit;
mod journal;
mod policy;
mod report;
mod stats;
mod table;
mod trial;

use std::collections::{BTreeSet, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::IpProtocol;

use crate::congestion::HostCache;
use crate::wire::icmp::TooBig;
use buffer::pool::Memory;
use connection::{Connection, Gap};
use flow::{Context, Flow, Input};
use stats::destinations::DestinationTable;
use table::{Id, Table};

pub use crate::tcp::Counters as LegStats;
pub use crate::wire::build::TIMESTAMP_LEN;
pub use crate::wire::frame::{Frame, Framing, Link, Offload, Outgoing, Side, Sides, Sink, Verdict};
pub use crate::wire::key::Key;
pub use crate::wire::parse::{Datagram, HeaderTemplate, Packet};
pub use crate::wire::tcp_header::{LARGEST_SCALE, SynOptions, TcpHeader, read_tcp_header};
pub use affinity::Affinity;
pub use buffer::pool::FrameBuffer;
pub use inherit::Inheritance;
pub use journal::{
    Archive, Inherited, Journal, Medium, PAGE, Recovered, Recovery, Stamp, Unusable,
};
pub use policy::settings::{Destination, Limits, Rule, Settings, Share};
pub use policy::{Policy, RuleMatch};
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
    table: Table,
    memory: Memory,
    /// These three are set when the relay [inherits](Self::inherit).
    keeps_terms: bool,
    journal: Option<Journal>,
    /// The hashes of the connections that were handed out to the relays by that hash.
    pinned: Arc<HashSet<u64>>,
    host_cache: Arc<HostCache>,
    destinations: DestinationTable,
    stats: Stats,
    /// Flows that the policy has come to bypass, and that have not yet stepped aside.
    unwanted: BTreeSet<Id>,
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
            table: Table::default(),
            memory: Memory::new(limits.memory).one_of(share.of),
            keeps_terms: false,
            pinned: Arc::default(),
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
                self.run_flow(now, id, sink, |flow| flow.on_too_big(from, &message));
            }
            return Verdict::Pass;
        }
        let Some(packet) = Packet::parse(&datagram, from) else {
            return Verdict::Pass;
        };
        let length = packet.segment.len;
        let input = Input {
            segment_size: frame
                .segment_size
                .map_or(length, |size| length.min(size.into())),
            packet,
            buffer,
        };
        let verdict = self.on_packet(now, &input, frame.checksum_trusted, sink);
        while let Some(id) = self
            .table
            .take_waiting_for(input.packet.key.hosts[from].addr)
        {
            self.run_flow(now, id, sink, |flow| {
                let sender = &mut flow.legs[from].sender;
                if sender.awaits_path() {
                    sender.resume(now);
                }
            });
        }
        if verdict == Verdict::Pass {
            self.stats.unspliced_bytes[from.other()] += u64::from(length);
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
        if let Some(journal) = &mut self.journal {
            journal.tidy(now);
        }
        self.table.fire(now);
        while let Some(id) = self.table.next_ready() {
            self.act(now, id, sink, Connection::service);
            self.table.put_back(id);
        }
    }

    /// When `poll` next has work. It may lie in the past.
    pub fn deadline(&self) -> Option<Instant> {
        self.table.deadline()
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
            if self
                .table
                .get(id)
                .state
                .flow_mut()
                .is_some_and(|it| it.follow(&policy))
            {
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
        for id in self.table.ids() {
            let connection = self.table.get(id);
            if let Some(handshake) = connection.handshake() {
                handshake.forgo_splice();
            }
            self.table.wake(id);
        }
    }

    /// To be called before anything else when frames may have gone around the relay for a while.
    pub fn missed_frames(&mut self, now: Instant, sink: &mut impl Sink) {
        self.run_all(now, sink, |connection, cx| {
            connection.on_gap(cx, Gap::Absence)
        });
    }

    /// The interface has gone down, which makes a NAT on this machine forget its connections.
    pub fn lose_link(&mut self) {
        for id in self.table.ids() {
            if let Some(flow) = self.table.get(id).state.flow_mut() {
                flow.lapse(Side::Lan);
            }
        }
    }

    /// Lets go of every flow now. Those that still owe bytes are reset at both ends.
    pub fn abort(&mut self, now: Instant, sink: &mut impl Sink) {
        self.run_all(now, sink, |connection, cx| {
            connection.abort(cx, End::Deadline)
        });
    }

    /// The number of spliced flows.
    pub fn flows(&self) -> usize {
        self.table.census().flows as usize
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    fn on_packet(
        &mut self,
        now: Instant,
        input: &Input<'_>,
        checksum_trusted: bool,
        sink: &mut dyn Sink,
    ) -> Verdict {
        let (packet, flags) = (&input.packet, input.packet.segment.flags);
        let known = self.table.find(&packet.key);
        let flow = known.and_then(|id| self.table.get(id).state.flow());
        let rtt = flow.map_or(Duration::ZERO, Flow::wan_rtt);
        self.shortest_rtt = Some(self.shortest_rtt.map_or(rtt, |shortest| shortest.min(rtt)));
        let is_syn = flags.syn && !flags.ack && !flags.rst;
        if known.is_none() && !is_syn {
            return Verdict::Pass;
        }
        if !checksum_trusted && !packet.checksum_holds() {
            self.stats.discarded.count(Discard::Checksum);
            return flow.map_or(Verdict::Pass, |_| Verdict::Consumed);
        }
        // The answer to a stale SYN would replace a flow that lives, and may owe bytes by then.
        let opens = is_syn && !flow.is_some_and(|it| it.began_with(packet));
        let id = known.unwrap_or_else(|| self.table.insert(packet.key));
        if !is_syn && let Some(verdict) = self.follow_handshake(now, id, packet, sink) {
            return verdict;
        }
        match self.run(now, id, sink, |connection, cx| {
            connection.on_packet(cx, input)
        }) {
            Some(Verdict::Pass) if opens => self.begin_handshake(now, id, packet, sink),
            Some(Verdict::Pass) => {
                self.take_up(now, id, sink);
                Verdict::Pass
            }
            Some(Verdict::Consumed) | None => Verdict::Consumed,
        }
    }

    fn run_all(
        &mut self,
        now: Instant,
        sink: &mut dyn Sink,
        action: impl Fn(&mut Connection, &mut Context<'_>),
    ) {
        for id in self.table.ids() {
            self.run(now, id, sink, &action);
        }
    }

    fn run_flow(
        &mut self,
        now: Instant,
        id: Id,
        sink: &mut dyn Sink,
        action: impl FnOnce(&mut Flow),
    ) {
        self.run(now, id, sink, |connection, _| {
            connection.state.flow_mut().map(action)
        });
    }

    /// Runs `action` on a connection, and has it serviced in the next poll. Its `id` holds until then.
    fn run<T>(
        &mut self,
        now: Instant,
        id: Id,
        sink: &mut dyn Sink,
        action: impl FnOnce(&mut Connection, &mut Context<'_>) -> T,
    ) -> Option<T> {
        self.table.wake(id);
        self.act(now, id, sink, action)
    }

    /// A panic ends this connection's flow alone.
    fn act<T>(
        &mut self,
        now: Instant,
        id: Id,
        sink: &mut dyn Sink,
        action: impl FnOnce(&mut Connection, &mut Context<'_>) -> T,
    ) -> Option<T> {
        let (is_unwanted, dormant) = (self.unwanted.contains(&id), self.table.census().dormant);
        let connection = self.table.get(id);
        let mut cx = Context {
            now,
            link: &self.link,
            memory: &mut self.memory,
            journal: &mut self.journal,
            stats: &mut self.stats,
            destinations: &mut self.destinations,
            sink,
            keeps_terms: self.keeps_terms,
            departure: self
                .draining
                .then_some(End::Shutdown)
                .or(is_unwanted.then_some(End::Policy)),
        };
        let result = catch_unwind(AssertUnwindSafe(|| action(connection, &mut cx))).ok();
        if result.is_none() {
            connection.on_fault(&mut cx);
        }
        match connection.state.flow_mut() {
            Some(flow) => flow.report(&mut self.destinations),
            None if is_unwanted => drop(self.unwanted.remove(&id)),
            None => {}
        }
        self.table.recount(id);
        if self.table.census().dormant as usize > self.limits.max_flows.max(dormant as usize) {
            self.forget_one_dormant(now, id, sink);
        }
        result
    }

    #[cold]
    fn forget_one_dormant(&mut self, now: Instant, newest: Id, sink: &mut dyn Sink) {
        let id = self.table.find_needless_dormant().unwrap_or(newest);
        self.run(now, id, sink, Connection::forget);
    }
}

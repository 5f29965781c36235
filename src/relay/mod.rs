//! The gateway's core: frames and the time go in, frames and the next deadline come out.

mod admission;
mod affinity;
mod buffer;
mod checkpoint;
mod connection;
mod control_group;
mod flow;
mod handshake;
mod identity;
mod inherit;
mod journal;
mod policy;
mod report;
mod stats;
mod table;
mod turn;

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use smoltcp::wire::IpProtocol;

use crate::path::HostCache;
use crate::units::{Duration, Instant};
use crate::wire::{Datagram, Frame, Link, Packet, Side, Sink, TooBig, Verdict};
use buffer::pool::Memory;
use connection::Gap;
use flow::{Context, Input};
use stats::destinations::DestinationTable;
use table::{Id, Kind, Table};
use turn::Turn;

pub use affinity::Affinity;
pub use buffer::pool::FrameBuffer;
pub use control_group::PAUSE;
pub use control_group::meter::TransferMeter;
pub use flow::WindowAutotuner;
pub use inherit::Inheritance;
pub use journal::{
    Archive, Inherited, Journal, Medium, PAGE, Recovered, Recovery, Stamp, Unusable,
};
pub use policy::Policy;
pub use policy::links::LinkInfo;
pub use policy::settings::{Destination, Limits, PrefixLengths, Rule, Settings, Share};
pub use stats::histogram::Histogram;
pub use stats::listing::{Cursor, FlowInfo, Page};
pub use stats::transfers::{ClassTimes, Comparison, Group, Transfer, TransferTimes};
pub use stats::{Bypass, DestinationStats, Discard, End, Stats};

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
    /// One of the relays that together keep to the policy's limits.
    pub fn new(policy: Arc<Policy>, link: Link, share: Share, host_cache: Arc<HostCache>) -> Self {
        let limits = policy.settings().limits.part(share);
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

    /// If the frame lies in a `buffer`, the relay may keep that and save a copy;
    /// the driver then takes another from [`frame_buffer`](Self::frame_buffer).
    pub fn receive(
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
        let mut turn = self.turn(now, sink);
        if datagram.protocol != IpProtocol::Tcp {
            if let Some(message) = TooBig::parse(&datagram, from, frame.checksum_trusted)
                && let Some(id) = turn.table.find(&message.key)
            {
                turn.run_flow(id, |flow| flow.on_too_big(from, &message));
            }
            return Verdict::Pass;
        }
        let Some(packet) = Packet::parse(&datagram, from) else {
            return Verdict::Pass;
        };
        let length = packet.segment.len;
        let segment_size = length.min(frame.segment_size.map_or(length, u32::from));
        let input = Input {
            packet,
            segment_size,
            buffer,
        };
        let verdict = turn.on_packet(&input, frame.checksum_trusted);
        turn.end_outages(from, input.packet.key.hosts[from].addr);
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
        self.turn(now, sink).service_all();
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
        self.limits = policy.settings().limits.part(self.share);
        self.memory.set_limit(self.limits.memory);
        self.destinations.follow(policy.settings());
        policy.links().inherit(self.policy.links());
        self.unwanted.clear();
        for id in self.table.ids() {
            let flow = self.table.get(id).state.flow_mut();
            if flow.is_some_and(|it| it.follow(&policy)) {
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
            if let Some(handshake) = self.table.get(id).handshake() {
                handshake.forgo_splice();
            }
            self.table.wake(id);
        }
    }

    /// To be called before anything else when frames may have gone around the relay for a while.
    pub fn missed_frames(&mut self, now: Instant, sink: &mut impl Sink) {
        self.turn(now, sink)
            .run_all(|it, cx| it.on_gap(cx, Gap::Absence));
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
        self.turn(now, sink)
            .run_all(|it, cx| it.abort(cx, End::Deadline));
    }

    /// The number of spliced flows.
    pub fn flows(&self) -> usize {
        self.table.count(Kind::Flow)
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    fn turn<'a>(&'a mut self, now: Instant, sink: &'a mut dyn Sink) -> Turn<'a> {
        Turn {
            table: &mut self.table,
            policy: &self.policy,
            limits: &self.limits,
            host_cache: &self.host_cache,
            unwanted: &mut self.unwanted,
            shortest_rtt: &mut self.shortest_rtt,
            is_draining: self.draining,
            cx: Context {
                now,
                link: &self.link,
                memory: &mut self.memory,
                journal: &mut self.journal,
                stats: &mut self.stats,
                destinations: &mut self.destinations,
                sink,
                keeps_terms: self.keeps_terms,
            },
        }
    }
}

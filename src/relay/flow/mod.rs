//! Two legs, and a stream in each direction between them. A flow has no state of its own: its
//! [connection](super::connection) tells it how to treat each direction.

mod autotune;
mod backup;
mod contact;
mod detour;
mod go_back_n;
mod input;
mod jump_start;
mod output;
mod overflow;
mod report;
mod stream;
mod take_up;

use std::sync::Arc;

use smoltcp::wire::TcpSeqNumber;

use super::buffer::pool::{FrameBuffer, Memory};
use super::handshake::Negotiated;
use super::journal::{GIVE_UP, Journal};
use super::policy::settings::Rule;
use super::policy::{Policy, links};
use super::stats::destinations::{DestinationTable, StatsId};
use super::stats::{End, Stats};
use crate::path::HostCache;
use crate::tcp::{Leg, Offset, Priority, Receiver, Sender, earliest, to_wire};
use crate::units::Instant;
use crate::wire::{
    HeaderTemplate, Key, Link, Packet, Side, Sides, Sink, TIMESTAMP_LEN, header_len,
};
use backup::Backup;
use contact::Contact;
use detour::DetourDetector;
use stream::Stream;

pub use autotune::WindowAutotuner;
pub use input::Outcome;
pub use stream::Mode;

/// The DSCPs that put a flow in the background: LE (RFC 8622), and CS1, which served before it.
const LOWER_EFFORT: [u8; 2] = [1, 8];

/// What a connection borrows from the relay for one call.
pub struct Context<'a> {
    pub now: Instant,
    pub link: &'a Link,
    pub memory: &'a mut Memory,
    pub journal: &'a mut Option<Journal>,
    pub stats: &'a mut Stats,
    pub destinations: &'a mut DestinationTable,
    pub sink: &'a mut dyn Sink,
    /// The relay takes connections up in mid-stream.
    pub keeps_terms: bool,
}

/// A packet, as the driver has read it.
pub struct Input<'a> {
    pub packet: Packet<'a>,
    /// The payload of each of the segments that it stands for.
    pub segment_size: u32,
    /// Where it lies, if the driver lets it be kept.
    pub buffer: Option<&'a FrameBuffer>,
}

/// What we know of the host on one side, apart from its TCP.
#[derive(Debug, Default)]
struct Host {
    contact: Contact,
    /// What its latest frame came in.
    template: HeaderTemplate,
    /// The sequence number of its SYN.
    initial_seq: TcpSeqNumber,
    /// The path to it is narrower than our smallest segments, so routers may fragment them.
    needs_fragments: bool,
    /// The most payload that the path to it is known to take in a segment.
    mss: u32,
    /// The headers of a full segment.
    overhead: u32,
    /// The IPv4 identification of our next packet to it.
    ident: u16,
    /// A segment of its has gone to the other host, whose answer we must pass back.
    awaits_answer: bool,
    /// The other host's unanswered timeouts when this one was last sent a keepalive.
    asked_at_timeout: u32,
    /// How far it may have sent before the flow began in mid-stream, or zero.
    unseen_until: Offset,
    /// A FIN may have been part of that.
    may_have_closed: bool,
}

#[derive(Debug)]
pub struct Flow {
    pub legs: Sides<Leg>,
    pub backup: Backup,
    pub stats_id: StatsId,
    key: Key,
    hosts: Sides<Host>,
    /// By the side that the data comes from.
    streams: Sides<Stream>,
    detour: DetourDetector,
    server: Side,
    opened: Instant,
    last_heard: Instant,
    /// Without us the WAN host would use ECN, SACK or a window scale that its peer knows nothing of.
    extended: bool,
    /// What its rule gives it, unless the LAN host asks for less. With `None` it shares no link.
    priority: Option<Priority>,
    /// The take-ups in a row that will not have lasted, if the flow ends before this time.
    failed_take_ups: (u8, Instant),
}

impl Flow {
    /// The `rule` must not be one that bypasses.
    pub fn new(now: Instant, key: Key, terms: &Negotiated, rule: &Rule, id: StatsId) -> Box<Self> {
        let algorithm = rule.algorithm.as_ref().unwrap_or(&rule.lan_algorithm);
        let mut legs = Sides {
            lan: Leg::new(now, &terms.legs.lan, rule.lan_algorithm.controller()),
            wan: Leg::new(now, &terms.legs.wan, algorithm.controller()),
        };
        legs.lan.sender.allow_blind_retransmission();
        legs.wan.sender.allow_blind_retransmission();
        // The handshake's last ACK ends here, so the server needs one from us.
        legs[terms.server].receiver.ack_by(now);
        let host = |side: Side| {
            let setup = &terms.legs[side];
            Host {
                template: terms.templates[side],
                initial_seq: to_wire(setup.receive_start - 1),
                mss: setup.mss,
                overhead: header_len(&key) + setup.timestamp.map_or(0, |_| TIMESTAMP_LEN),
                // As hard to guess as the sequence number, and different for each flow (RFC 7739).
                ident: (setup.send_start >> 8) as u16,
                ..Host::default()
            }
        };
        let mut hosts = Sides::from_fn(host);
        hosts[terms.server].contact = Contact::Opening;
        Box::new(Self {
            legs,
            backup: Backup::default(),
            stats_id: id,
            key,
            hosts,
            streams: Sides::from_fn(|side| Stream::new(now, side, terms.legs[side].receive_start)),
            detour: DetourDetector::default(),
            server: terms.server,
            opened: now,
            last_heard: now,
            extended: terms.extended,
            priority: None,
            failed_take_ups: (0, now),
        })
    }

    /// Runs the timers that are due, and sends what can be sent. Says so if the connection is over.
    pub fn relay(&mut self, cx: &mut Context<'_>, modes: Sides<Mode>) -> Option<End> {
        self.pump(cx, modes);
        self.secure(cx);
        self.send_data(cx, modes);
        // What has just been sent on makes room, which the ACKs should tell of.
        self.pump(cx, modes);
        self.send_acks(cx, modes);
        if self.legs.lan.sender.is_finished() && self.legs.wan.sender.is_finished() {
            return Some(End::Closed);
        }
        self.has_timed_out(cx.now).then(|| {
            self.reset_both(cx);
            End::TimedOut
        })
    }

    pub fn deadline(&self, modes: Sides<Mode>) -> Option<Instant> {
        let toward = |to: Side| {
            let own = earliest([self.streams[to].deadline(), self.legs[to].next_turn()]);
            let own = own.filter(|_| modes[to] != Mode::EndToEnd);
            earliest([self.legs[to].deadline(), own])
        };
        let legs = earliest(output::audience(modes).map(toward));
        earliest([legs, self.backup.deadline()])
    }

    /// When and why it steps aside unless a host speaks. No other timer would free data above a
    /// hole whose source has vanished, or end a flow that has missed a FIN.
    pub fn expiry(&self) -> Option<(Instant, End)> {
        if self.legs.lan.receiver.has_hole() || self.legs.wan.receiver.has_hole() {
            return Some((self.last_heard + GIVE_UP, End::Memory));
        }
        Some((self.last_heard + self.closing_silence()?, End::Evicted))
    }

    pub fn has_timed_out(&self, now: Instant) -> bool {
        let stalled = earliest(Side::BOTH.map(|side| self.legs[side].sender.stalled_since()));
        stalled.is_some_and(|since| now >= since + GIVE_UP)
    }

    /// Gives back its pages. To be called before it is dropped.
    pub fn release(&mut self, memory: &mut Memory) {
        for side in Side::BOTH {
            self.streams[side].clear(memory);
        }
    }

    /// Gives a new flow what it shares with others: its rule's link or cap, and what is known of its host.
    pub fn enrol(&mut self, policy: &Policy, rule: &Rule, host_cache: &HostCache) {
        let (address, sender) = (self.key.hosts.wan.addr.into(), &mut self.legs.wan.sender);
        if !rule.shared_bottleneck {
            sender.recall(|| host_cache.get(address));
        }
        let link = policy.links().get(rule, address);
        if let Some(outward) = &link.0.lan {
            sender.join(Arc::clone(outward));
        }
        self.follow_inward(rule, &link);
    }

    /// Takes up its rule's new link or cap, and keeps its algorithm. Returns whether it is now bypassed.
    pub fn follow(&mut self, policy: &Policy) -> bool {
        let rule = policy.for_flow(&self.key, self.server);
        let link = policy.links().get(rule, self.key.hosts.wan.addr.into());
        self.legs.wan.sender.change_link(link.0.lan.as_ref());
        self.follow_inward(rule, &link);
        rule.algorithm.is_none()
    }

    fn follow_inward(&mut self, rule: &Rule, link: &links::Link) {
        let inward = link.0.wan.as_ref();
        self.legs.wan.receive_through(self.last_heard, inward);
        self.priority = rule.priority();
        self.legs.wan.set_priority(self.priority());
    }

    fn priority(&self) -> Priority {
        match self.priority {
            Some(_) if LOWER_EFFORT.contains(&self.hosts.lan.template.dscp) => Priority::Background,
            priority => priority.unwrap_or(Priority::Normal),
        }
    }

    pub fn owes_any(&self) -> bool {
        self.owes(Side::Lan) || self.owes(Side::Wan)
    }

    /// All that it owes has gone to hosts whose ACKs cannot be heard.
    pub fn has_sent_blind(&self) -> bool {
        let is_sent = |to: Side| !self.owes(to.other()) || self.legs[to].sender.has_sent_blind();
        Side::all(is_sent)
    }

    /// Where the bytes from `source` come in, and where they go out.
    pub fn ends(&self, source: Side) -> (&Receiver, &Sender) {
        let legs = &self.legs;
        (&legs[source].receiver, &legs[source.other()].sender)
    }

    /// How much of the stream from `source` its destination has acknowledged.
    pub fn delivered(&self, source: Side) -> Offset {
        self.ends(source).1.acked()
    }

    /// We have acknowledged something from `source` that its destination has not.
    fn owes(&self, source: Side) -> bool {
        self.legs[source].receiver.acked() > self.delivered(source)
    }

    /// All that has come from `source` has been delivered.
    fn is_drained(&self, source: Side) -> bool {
        self.legs[source].receiver.highest() <= self.delivered(source)
    }

    fn is_drained_both_ways(&self) -> bool {
        self.is_drained(Side::Lan) && self.is_drained(Side::Wan)
    }

    fn pump(&mut self, cx: &mut Context<'_>, modes: Sides<Mode>) {
        for source in Side::BOTH {
            let terms = stream::Terms {
                mode: modes[source],
                backing: self.backup.backing(cx, source),
                must_await_ack: self.must_await_ack(source),
                peer_may_have_closed: self.hosts[source.other()].may_have_closed,
            };
            let (from, to) = self.legs.split(source);
            if !(self.backup.rests_on_original() && from.receiver.acked() > to.sender.acked()) {
                to.follow_clock(from);
            }
            self.streams[source].pump(cx.now, (from, to), terms, cx.memory);
        }
    }
}

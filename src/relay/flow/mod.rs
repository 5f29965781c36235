//! A spliced connection: two legs, and a stream in each direction between them.

pub mod autotune;
mod eviction;
mod input;
mod jump_start;
mod output;
pub mod passthrough;
mod report;
pub mod reroute;
mod rescue;
mod reset;
mod safekeeping;
pub mod stream;
mod take_up;

use std::sync::Arc;

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::TcpSeqNumber;

use super::buffer::pool::Memory;
use super::handshake::Negotiated;
use super::journal::Journal;
use super::policy::{Policy, RuleMatch};
use super::stats::{End, Stats};
use crate::congestion::{Algorithm, HostCache};
use crate::tcp::{Leg, Segment, earliest, to_wire};
use crate::wire::build::{TIMESTAMP_LEN, header_len};
use crate::wire::frame::{Link, Side, Sides, Sink};
use crate::wire::key::Key;
use crate::wire::parse::HeaderTemplate;
use eviction::Keepalives;
use reroute::RerouteDetector;
use reset::Reset;
use safekeeping::{Backing, Safekeeping};
use stream::{Mode, Stream};
use take_up::TakeUp;

pub use eviction::Eviction;

/// A host that takes nothing for this long is gone. Linux gives up after about the same time.
pub const GIVE_UP: Duration = Duration::from_secs(15 * 60);

/// What a flow borrows from the relay for one call.
pub struct Context<'a> {
    pub now: Instant,
    pub link: &'a Link,
    pub memory: &'a mut Memory,
    pub journal: Option<&'a mut Journal>,
    pub stats: &'a mut Stats,
    /// Where the packet at hand lies, if the driver lets it be kept.
    pub frame: Option<super::FrameBuffer>,
    pub sink: &'a mut dyn Sink,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Spliced,
    /// Delivering what it owes in order to step aside.
    Leaving(End),
    /// Its hosts talk directly, and we only pay what we still owe.
    Passthrough,
    /// A host has reset it. The other is still owed what we acknowledged before that.
    Resetting(Reset),
    Ended(End),
}

/// What we know of the host on one side, apart from its TCP.
#[derive(Debug)]
struct Host {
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
    probed_at: u32,
    /// Its latest segment, once the flow is in passthrough.
    latest: Option<Box<Segment>>,
}

#[derive(Debug)]
pub struct Flow {
    key: Key,
    state: State,
    hosts: Sides<Host>,
    legs: Sides<Leg>,
    /// By the side that the data comes from.
    streams: Sides<Stream>,
    /// Absent until there is any evidence.
    reroute: Option<Box<RerouteDetector>>,
    server: Side,
    opened: Instant,
    last_heard: Instant,
    /// Without us the WAN host would use ECN or SACK with a peer that ignores them.
    extended: bool,
    /// Absent unless a host has been asked whether it still knows the flow.
    keepalives: Option<Box<Keepalives>>,
    /// Absent without a journal.
    safekeeping: Option<Box<Safekeeping>>,
    /// Absent if the flow has been there since the handshake.
    taken_up: Option<Box<TakeUp>>,
}

impl Flow {
    pub fn new(now: Instant, key: Key, negotiated: &Negotiated, algorithm: &Algorithm) -> Self {
        let mut legs = Sides {
            lan: Leg::new(now, &negotiated.legs.lan, Algorithm::reno().controller()),
            wan: Leg::new(now, &negotiated.legs.wan, algorithm.controller()),
        };
        legs.lan.sender.allow_blind_retransmission();
        legs.wan.sender.allow_blind_retransmission();
        // The handshake's last ACK ends here, so the server needs one from us.
        legs[negotiated.server].receiver.ack_by(now);
        let host = |side: Side| {
            let setup = &negotiated.legs[side];
            Host {
                template: negotiated.templates[side],
                initial_seq: to_wire(setup.receive_start - 1),
                needs_fragments: false,
                mss: setup.mss,
                overhead: header_len(&key) + setup.timestamp.map_or(0, |_| TIMESTAMP_LEN),
                // As hard to guess as the sequence number, and different for each flow (RFC 7739).
                ident: (setup.send_start >> 8) as u16,
                awaits_answer: false,
                probed_at: 0,
                latest: None,
            }
        };
        Self {
            key,
            state: State::Spliced,
            hosts: Sides::from_fn(host),
            legs,
            streams: Sides::from_fn(|side| {
                Stream::new(now, side, negotiated.legs[side].receive_start)
            }),
            reroute: None,
            server: negotiated.server,
            opened: now,
            last_heard: now,
            extended: negotiated.extended,
            keepalives: None,
            safekeeping: None,
            taken_up: None,
        }
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    pub fn ended(&self) -> Option<End> {
        match self.state {
            State::Ended(end) => Some(end),
            _ => None,
        }
    }

    /// Runs the timers that are due, and sends what can be sent.
    pub fn service(&mut self, cx: &mut Context<'_>) {
        if self.ended().is_some() || !self.pursue_rescue(cx) {
            return;
        }
        self.check_for_missed_fin(cx.now);
        if self.hole_expiry().is_some_and(|at| at <= cx.now) {
            self.leave(End::Memory);
        }
        self.secure(cx);
        self.pump(cx);
        self.send_data(cx);
        // What has just been sent on makes room, which the ACKs should tell of.
        self.pump(cx);
        self.send_acks(cx);
        if let Some(end) = self.conclude(cx) {
            self.state = State::Ended(end);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        if let Some(rescue) = self.rescuing() {
            return Some(rescue.deadline());
        }
        if let State::Resetting(reset) = self.state {
            return earliest([self.legs[reset.by.other()].deadline(), reset.deadline()]);
        }
        if self.state == State::Passthrough {
            return earliest(self.listening().map(|to| self.legs[to].sender.deadline()));
        }
        let (legs, streams) = (&self.legs, &self.streams);
        earliest([
            legs.lan.deadline(),
            legs.wan.deadline(),
            streams.lan.deadline(),
            streams.wan.deadline(),
            self.hole_expiry(),
            self.safekeeping.as_ref().and_then(|kept| kept.deadline()),
            self.ask_at(),
        ])
    }

    /// Begins to step aside.
    pub fn leave(&mut self, reason: End) {
        if self.state != State::Spliced {
            return;
        }
        self.state = State::Leaving(reason);
        // For any other reason, the hole below SACKed data may be one that we can never fill.
        let keep_sacked = matches!(reason, End::Shutdown | End::Policy);
        for side in Side::BOTH {
            self.streams[side].mode = Mode::Closing { keep_sacked };
        }
    }

    /// Ends it now. Hosts that would wait for ever for bytes that we hold are reset.
    pub fn abort(&mut self, cx: &mut Context<'_>, reason: End) {
        let sent_blind = |source: Side| {
            !self.may_owe(source) || self.legs[source.other()].sender.has_sent_blind()
        };
        if self.state == State::Passthrough && Side::BOTH.into_iter().all(sent_blind) {
            return self.forget(End::Rerouted);
        }
        if matches!(self.state, State::Resetting(_))
            || Side::BOTH.into_iter().any(|side| self.owes(side))
        {
            self.reset_both(cx);
            self.state = State::Ended(reason);
            return;
        }
        self.taken_up = None;
        self.leave(End::Shutdown);
        for side in Side::BOTH {
            self.streams[side].mode = Mode::EndToEnd;
        }
        self.service(cx);
    }

    /// Ends it without a word to its hosts.
    pub fn forget(&mut self, reason: End) {
        self.state = State::Ended(reason);
    }

    /// Gives back its pages. To be called before it is dropped.
    pub fn release(&mut self, memory: &mut Memory) {
        for side in Side::BOTH {
            self.streams[side].clear(memory);
        }
    }

    /// The host on that `side` has fallen silent, and news of it would let the flow go on sooner.
    pub fn awaits_path(&self, side: Side) -> bool {
        self.legs[side].sender.awaits_path()
    }

    pub fn resume(&mut self, now: Instant, side: Side) {
        if self.awaits_path(side) {
            self.legs[side].sender.resume(now);
        }
    }

    pub fn wan_rtt(&self) -> Duration {
        self.legs.wan.sender.min_rtt()
    }

    /// Gives a new flow what it shares with others: its rule's link or cap, and what is known of its host.
    pub fn enrol(&mut self, policy: &Policy, matched: RuleMatch<'_>, host_cache: &HostCache) {
        let (address, sender) = (self.key.hosts.wan.addr.into(), &mut self.legs.wan.sender);
        match policy.link(matched.rule) {
            Some(link) => sender.join(Arc::clone(link)),
            None => {
                sender.recall(self.last_heard, &mut || host_cache.get(address));
                sender.set_cap(matched.cap.cloned());
            }
        }
    }

    /// Takes up its rule's new cap, and keeps its algorithm. Returns whether it is now bypassed.
    pub fn follow(&mut self, policy: &Policy) -> bool {
        let matched = policy.for_flow(&self.key, self.server);
        let sender = &mut self.legs.wan.sender;
        // A link keeps to its own rule's cap.
        let links = sender.shared_link().zip(policy.link(matched.rule));
        let is_capped = links.is_some_and(|(ours, its)| Arc::ptr_eq(ours, its));
        sender.set_cap(matched.cap.filter(|_| !is_capped).cloned());
        let bypassed = matched.rule.algorithm.is_none();
        if bypassed {
            self.leave(End::Policy);
        }
        bypassed
    }

    /// We have acknowledged something from `source` that its destination has not.
    fn owes(&self, source: Side) -> bool {
        self.legs[source].receiver.acked() > self.legs[source.other()].sender.acked()
    }

    /// All that has come from `source` has been delivered.
    fn is_drained(&self, source: Side) -> bool {
        self.legs[source].receiver.highest() <= self.legs[source.other()].sender.acked()
    }

    /// Both hosts see the connection exactly as we do.
    fn is_settled(&self) -> bool {
        self.state == State::Spliced && Side::BOTH.into_iter().all(|side| self.is_drained(side))
    }

    /// When to give up data above a hole. No other timer would free it if its source has vanished.
    fn hole_expiry(&self) -> Option<Instant> {
        let waits = self.legs.lan.receiver.has_hole() || self.legs.wan.receiver.has_hole();
        (waits && self.state == State::Spliced).then(|| self.last_heard + GIVE_UP)
    }

    fn pump(&mut self, cx: &mut Context<'_>) {
        for source in Side::BOTH {
            let backing = self
                .safekeeping
                .as_ref()
                .map_or(Backing::None, |it| it.backing(source));
            self.streams[source].pump(cx.now, self.legs.split(source), backing, cx.memory);
        }
    }

    fn conclude(&mut self, cx: &mut Context<'_>) -> Option<End> {
        if Side::BOTH
            .into_iter()
            .all(|side| self.legs[side].sender.is_finished())
        {
            return Some(End::Closed);
        }
        let gone = |leg: &Leg| {
            leg.sender
                .stalled_since()
                .is_some_and(|since| cx.now >= since + GIVE_UP)
        };
        if gone(&self.legs.lan) || gone(&self.legs.wan) {
            self.reset_both(cx);
            return Some(End::TimedOut);
        }
        match self.state {
            State::Leaving(reason) => Side::BOTH
                .into_iter()
                .all(|side| self.streams[side].mode == Mode::EndToEnd)
                .then_some(reason),
            State::Passthrough => self.listening().next().is_none().then_some(End::Rerouted),
            State::Resetting(reset) => self.pass_on_reset(cx, reset),
            State::Spliced | State::Ended(_) => None,
        }
    }
}

//! All that it takes to splice a connection in mid-stream: its handshake's terms, and how far it has got.

use smoltcp::wire::TcpSeqNumber;

use crate::relay::handshake::{Negotiated, ack_delay, max_burst};
use crate::tcp::{Midstream, Offset, Setup, Terms, is_older, to_wire};
use crate::units::{Duration, Instant};
use crate::wire::{Flags, HeaderTemplate, Key, Link, Packet, Segment, Side, Sides, Timestamp};

/// The most that a host is taken to have in flight: a BDP of 1 Gbit/s at half a second.
pub const MOST_IN_FLIGHT: u64 = 64 << 20;
/// The window that a source is offered beyond what it has sent already. It is the most that a SYN offers.
const FIRST_WINDOW: u64 = u16::MAX as u64;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Checkpoint {
    pub key: Key,
    pub server: Side,
    /// The WAN leg has something that the LAN host knows nothing of.
    pub extended: bool,
    pub opened: Instant,
    /// When the connection was last known to be at these positions.
    pub seen: Instant,
    pub hosts: Sides<Endpoint>,
    /// By the side that the data comes from.
    pub streams: Sides<Position>,
}

/// One host, and the leg that leads to it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Endpoint {
    pub template: HeaderTemplate,
    pub initial_seq: TcpSeqNumber,
    pub terms: Terms,
    /// The most payload that a segment to it may have.
    pub mss: u32,
    /// Its latest receive window, in bytes.
    pub window: u32,
    pub min_rtt: Option<Duration>,
    /// Our congestion window toward it, in segments, or zero.
    pub cwnd: u32,
}

/// How far one direction has got. `delivered..end` is what the gateway owes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Position {
    /// The destination has acknowledged this much.
    pub delivered: Offset,
    /// The source may have had an ACK for this much.
    pub end: Offset,
    /// The source has sent this much at least.
    pub highest: Offset,
    /// While bytes are owed, no window can have let it send beyond this.
    pub limit: Offset,
    /// The offset that its FIN takes up, once that has been seen.
    pub fin: Option<Offset>,
    /// The last number before `highest` is not known to be data, so it may be a FIN that we missed.
    pub may_have_closed: bool,
    /// The source's largest segment.
    pub segment_size: u32,
}

impl Position {
    pub fn owes(&self) -> bool {
        self.end > self.delivered
    }

    /// The FIN lies before `end`.
    pub fn is_closed(&self) -> bool {
        self.fin.is_some_and(|fin| fin < self.end)
    }

    /// The end of the bytes before `end`.
    pub fn data_end(&self) -> Offset {
        self.end - u64::from(self.is_closed())
    }

    /// A header shows that the source has sent all before `offset`.
    fn skip_to(&mut self, offset: Offset) {
        self.may_have_closed |= offset > self.highest;
        self.highest = self.highest.max(offset);
    }
}

impl Checkpoint {
    /// That of a connection whose handshake has just gone by.
    pub fn at_handshake(now: Instant, key: Key, negotiated: &Negotiated) -> Self {
        let legs = &negotiated.legs;
        let host = |side: Side| Endpoint {
            template: negotiated.templates[side],
            initial_seq: to_wire(legs[side].receive_start - 1),
            terms: Terms::of(&legs[side]),
            mss: legs[side].mss,
            window: legs[side].send_window as u32,
            min_rtt: legs[side].rtt,
            cwnd: 0,
        };
        let stream = |side: Side| Position {
            delivered: legs[side].receive_start,
            end: legs[side].receive_start,
            highest: legs[side].receive_start,
            limit: legs[side].receive_start,
            ..Position::default()
        };
        Self {
            key,
            server: negotiated.server,
            extended: negotiated.extended,
            opened: now,
            seen: now,
            hosts: Sides::from_fn(host),
            streams: Sides::from_fn(stream),
        }
    }

    pub fn owes(&self) -> bool {
        self.streams.lan.owes() || self.streams.wan.owes()
    }

    /// Takes in a segment that [fits](Self::place) `at` these offsets.
    pub fn advance(&mut self, now: Instant, packet: &Packet<'_>, at: Sides<Offset>) {
        let (from, segment) = (packet.from, &packet.segment);
        let (sent, received) = self.streams.split(from);
        let data_end = at[from] + u64::from(segment.len);
        sent.skip_to(at[from]);
        // A single byte may be a keepalive's.
        sent.may_have_closed &= segment.len <= 1 || data_end < sent.highest;
        sent.highest = sent.highest.max(data_end + u64::from(segment.flags.fin));
        if segment.flags.fin {
            sent.fin.get_or_insert(data_end);
        }
        let ack = at[from.other()];
        received.delivered = ack;
        received.end = received.end.max(ack);
        received.skip_to(ack);

        let (host, other) = self.hosts.split(from);
        host.template = packet.template;
        host.window = u32::from(segment.window) << host.terms.scale;
        let clocks = host.terms.tsval.as_mut().zip(other.terms.tsval.as_mut());
        if let Some((option, (own, others))) = segment.timestamp.zip(clocks) {
            *own = option.value;
            // The host would refuse a segment of ours that is older than the one that it echoes.
            if option.echo != 0 && is_older(*others, option.echo) {
                *others = option.echo;
            }
        }
        self.seen = now;
    }

    /// The keepalive that the other host would send `to` this one.
    pub fn keepalive(&self, to: Side) -> Segment {
        let (host, peer) = (&self.hosts[to], &self.hosts[to.other()]);
        let clocks = peer.terms.tsval.zip(host.terms.tsval);
        Segment {
            seq: to_wire(self.streams[to.other()].delivered - 1),
            ack: to_wire(self.streams[to].delivered),
            flags: Flags {
                ack: true,
                ..Flags::default()
            },
            window: (peer.window >> host.terms.reading_scale).min(u16::MAX.into()) as u16,
            timestamp: clocks.map(|(value, echo)| Timestamp { value, echo }),
            ..Segment::default()
        }
    }

    /// The legs of a flow that goes on from here.
    pub fn negotiated(&self, link: &Link) -> Negotiated {
        let leg = |side: Side| {
            let (host, other) = (&self.hosts[side], &self.hosts[side.other()]);
            let clocks = other.terms.tsval.zip(host.terms.tsval);
            Setup {
                send_start: self.streams[side.other()].delivered,
                send_window: host.window.into(),
                send_scale: host.terms.scale,
                receive_start: self.streams[side].end,
                receive_window: self.first_window(side),
                receive_scale: host.terms.reading_scale,
                mss: host.mss,
                max_burst: max_burst(link),
                sack: host.terms.sack,
                ecn: host.terms.ecn,
                timestamp: clocks.map(|(value, echo)| Timestamp { value, echo }),
                rtt: host.min_rtt,
                ack_delay: ack_delay(side),
            }
        };
        Negotiated {
            server: self.server,
            extended: self.extended,
            legs: Sides::from_fn(leg),
            templates: Sides::from_fn(|side| self.hosts[side].template),
        }
    }

    /// What the leg on `side` must know besides.
    pub fn midstream(&self, side: Side) -> Midstream {
        let (stream, toward) = (&self.streams[side], &self.streams[side.other()]);
        Midstream {
            promised: self.reach(side),
            is_finished: stream.is_closed(),
            segment_size: stream.segment_size,
            sent_by_others: toward.highest.min(self.reach(side.other())),
        }
    }

    /// The furthest that the `source` can have sent without our seeing it.
    pub fn reach(&self, source: Side) -> Offset {
        self.streams[source].end + self.flight(source)
    }

    /// The most that may be on its way from `source`.
    pub fn flight(&self, source: Side) -> u64 {
        // The destination's window may have been larger a moment ago.
        let (to, terms) = (&self.hosts[source.other()], &self.hosts[source].terms);
        let window = 2 * terms.reads(to.window.into(), &to.terms);
        (self.in_flight(source) + window).min(MOST_IN_FLIGHT) + FIRST_WINDOW
    }

    /// A LAN host would fill all of its destination's window at once, and a WAN host is using it.
    fn first_window(&self, source: Side) -> u64 {
        let least = self.in_flight(source) + FIRST_WINDOW;
        match source {
            Side::Lan => least,
            Side::Wan => least.max(u64::from(self.hosts.lan.window).min(MOST_IN_FLIGHT)),
        }
    }

    fn in_flight(&self, source: Side) -> u64 {
        let stream = &self.streams[source];
        (stream.highest - stream.end).min(MOST_IN_FLIGHT)
    }
}

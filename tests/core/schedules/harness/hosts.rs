//! The two hosts' ends of one pair of ports, through all the connections that use it.

use fastrand::Rng;
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{IpVersion, TcpSeqNumber};

use super::connection::{Connection, Loss, Plan};
use super::numbering;
use super::socket::{GIVE_UP, Socket};
use super::tally::Violation;
use crate::common::frames::{Offer, Packet};
use longhaul::tcp::{Setup, first_offset};
use longhaul::wire::{Flags, Segment, Side, Sides, Timestamp};

/// A host lets its clock tick between two connections. Within one tick PAWS protects nobody.
pub const QUIET_TIME: Duration = Duration::from_millis(2);
const SYN_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
pub struct Profile {
    pub offer: Offer,
    pub clock: Clock,
}

/// Where a host's TSvals come from. Each clock ticks once a millisecond.
#[derive(Debug, Clone, Copy)]
pub enum Clock {
    Absent,
    RunsOn {
        start: u32,
    },
    /// Another one for each connection.
    RandomOffset,
}

impl Clock {
    pub fn runs_on(self) -> bool {
        matches!(self, Self::RunsOn { .. })
    }
}

/// A packet that a host has sent.
pub struct Sent {
    pub from: Side,
    pub packet: Packet,
    /// The connection that it belongs to, which is not known of some answers to the gateway.
    pub generation: Option<usize>,
}

/// What the network knows of a packet that belongs to a connection.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub pair: usize,
    pub generation: usize,
    pub is_from_host: bool,
    seq: u32,
    ack: u32,
    flags: Flags,
}

impl Origin {
    pub fn new(pair: usize, generation: usize, segment: &Segment) -> Self {
        Self {
            pair,
            generation,
            is_from_host: true,
            seq: segment.seq.0 as u32,
            ack: segment.ack.0 as u32,
            flags: segment.flags,
        }
    }
}

pub struct Pair {
    /// The last is the current one.
    pub connections: Vec<Connection>,
    /// For the network to take.
    pub sent: Vec<Sent>,
    index: u16,
    version: IpVersion,
    profiles: Sides<Profile>,
    client: Side,
    /// Each with the generation of its connection.
    ends: Sides<Option<(usize, End)>>,
    last_sent: Sides<Instant>,
}

enum End {
    /// SYN-SENT without a `setup`, and SYN-RECEIVED with one.
    Opening {
        setup: Option<Setup>,
        next_syn: Instant,
    },
    Established(Box<Socket>),
}

impl Pair {
    pub fn new(index: u16, version: IpVersion, profiles: Sides<Profile>, client: Side) -> Self {
        Self {
            connections: Vec::new(),
            sent: Vec::new(),
            index,
            version,
            profiles,
            client,
            ends: Sides::default(),
            last_sent: Sides::from_fn(|_| Instant::ZERO),
        }
    }

    /// Does nothing unless the client has let go of its port, and been quiet since.
    pub fn open(&mut self, now: Instant, mut plan: Plan, rng: &mut Rng) -> Option<&mut Connection> {
        if self.ends[self.client].is_some() || now < self.last_sent[self.client] + QUIET_TIME {
            return None;
        }
        if let Some(old) = self.connections.last_mut() {
            old.abort();
        }
        let isns = numbering::choose(now, &mut plan, &self.connections, rng);
        let clocks = Sides::from_fn(|side| match self.profiles[side].clock {
            Clock::Absent => None,
            Clock::RunsOn { start } => Some(start),
            Clock::RandomOffset => Some(rng.u32(..)),
        });
        let (generation, keys) = (self.connections.len(), Sides::from_fn(|_| rng.u64(..)));
        let connection = Connection::new(generation, now, plan.streams, isns, clocks, keys);
        self.connections.push(connection);
        self.begin(now, self.client, None);
        self.connections.last_mut()
    }

    pub fn abort(&mut self, now: Instant, side: Side) {
        let Some((generation, end)) = self.ends[side].take() else {
            return;
        };
        self.connections[generation].abort();
        if let End::Established(socket) = end
            && let Some(reset) = socket.abort(now)
        {
            self.last_sent[side] = now;
            self.send(side, Some(generation), reset);
        }
    }

    /// Nothing protects a connection from an earlier one's late reset or SYN-ACK whose numbers fit.
    /// That is so on any path, so the network loses those.
    pub fn is_too_late(&self, toward: Side, origin: &Origin) -> bool {
        let Some((generation, _)) = self.ends[toward] else {
            return false;
        };
        let (
            later,
            Origin {
                seq, ack, flags, ..
            },
        ) = (&self.connections[generation], origin);
        let fits = later.covers(toward.other(), *seq) || later.covers(toward, *ack);
        generation > origin.generation && (flags.rst || (flags.syn && flags.ack)) && fits
    }

    /// `cause` is the generation that the packet was sent with.
    pub fn receive(
        &mut self,
        now: Instant,
        side: Side,
        packet: &Packet,
        cause: Option<usize>,
    ) -> Result<(), Violation> {
        let segment = &packet.segment;
        let opens = segment.flags.syn && !segment.flags.ack && side != self.client;
        self.ends[side].take_if(|(_, end)| match end {
            End::Established(old) => old.is_closed(now) || (opens && old.yields_to(segment)),
            End::Opening { .. } => false,
        });
        match &mut self.ends[side] {
            None if opens => self.listen(now, side, packet, cause),
            None => self.refuse(side, segment, cause),
            Some((_, End::Opening { .. })) if opens => self.listen(now, side, packet, cause),
            &mut Some((generation, End::Opening { setup, .. })) => {
                let Some(setup) = self.shake(now, side, generation, setup, packet, cause) else {
                    return Ok(());
                };
                let socket = Box::new(Socket::new(now, side, &setup));
                self.ends[side] = Some((generation, End::Established(socket)));
                if side != self.client {
                    self.connections[generation].is_accepted = true;
                    return self.receive(now, side, packet, cause);
                }
            }
            Some((generation, End::Established(socket))) => {
                let connection = &mut self.connections[*generation];
                socket.receive(now, segment, &packet.payload, connection)?;
            }
        }
        self.poll(now, side);
        Ok(())
    }

    pub fn poll(&mut self, now: Instant, side: Side) {
        let Some((generation, end)) = &mut self.ends[side] else {
            return;
        };
        let (connection, before) = (&mut self.connections[*generation], self.sent.len());
        let mut send = |segment, offer, payload| {
            let mut packet = Packet::new(self.version, side, segment, payload);
            packet.offer = offer;
            packet.move_port(side, self.index);
            self.sent.push(Sent {
                from: side,
                packet,
                generation: Some(*generation),
            });
        };
        match end {
            End::Established(socket) => socket.poll(now, connection, |segment, payload| {
                send(segment, Offer::default(), payload)
            }),
            End::Opening { .. } if now >= connection.opened + GIVE_UP => {
                connection.lose(Loss::TimedOut);
                self.ends[side] = None;
            }
            End::Opening { setup, next_syn } if now >= *next_syn => {
                // The interval grows with the wait, though less steeply than Linux's.
                *next_syn = now + SYN_INTERVAL + (now - connection.opened) / 8;
                let mut offer = self.profiles[side].offer;
                if let Some(setup) = setup {
                    offer.sack = setup.sack;
                    offer.scale = self.profiles[side.other()].offer.scale.and(offer.scale);
                }
                send(syn(now, side, connection, *setup), offer, Vec::new());
            }
            End::Opening { .. } => {}
        }
        if self.sent.len() > before {
            self.last_sent[side] = now;
        }
    }

    pub fn deadline(&self, side: Side) -> Option<Instant> {
        match &self.ends[side].as_ref()?.1 {
            End::Opening { next_syn, .. } => Some(*next_syn),
            End::Established(socket) => socket.deadline(),
        }
    }

    /// The server's ISN is part of the plan, so a SYN that the plan has no use for counts as lost.
    fn listen(&mut self, now: Instant, side: Side, packet: &Packet, cause: Option<usize>) {
        let connection = self.connections.last().expect("a SYN has been sent");
        let is_current = packet.segment.seq.0 as u32 == connection.isns[self.client]
            && cause.is_none_or(|generation| generation == connection.generation);
        if is_current && !connection.is_accepted && now >= self.last_sent[side] + QUIET_TIME {
            let setup = self.agree(now, side, connection, packet);
            self.begin(now, side, Some(setup));
        }
    }

    fn begin(&mut self, now: Instant, side: Side, setup: Option<Setup>) {
        let opening = End::Opening {
            setup,
            next_syn: now,
        };
        self.ends[side] = Some((self.connections.len() - 1, opening));
    }

    /// RFC 9293, 3.10.7.3 and 3.10.7.4. Returns the terms if the packet completes the handshake.
    fn shake(
        &mut self,
        now: Instant,
        side: Side,
        generation: usize,
        setup: Option<Setup>,
        packet: &Packet,
        cause: Option<usize>,
    ) -> Option<Setup> {
        let (segment, connection) = (&packet.segment, &self.connections[generation]);
        // Linux also wants the echo of a timestamp that it has sent in this handshake.
        let clock = |at| connection.tsval(side, at);
        let sent = clock(connection.opened).zip(clock(now));
        let echo_fits = segment
            .timestamp
            .zip(sent)
            .is_none_or(|(option, (first, last))| {
                option.echo.wrapping_sub(first) <= last.wrapping_sub(first)
            });
        let acks_syn = segment.flags.ack && segment.ack.0 as u32 == connection.number(side, 0);
        let ahead = (segment.seq.0 as u32).wrapping_sub(connection.number(side.other(), 0));
        match setup {
            None if !(acks_syn && echo_fits) => self.refuse(side, segment, cause),
            None if segment.flags.rst => {
                self.connections[generation].lose(Loss::Reset);
                self.ends[side] = None;
            }
            None if segment.flags.syn => return Some(self.agree(now, side, connection, packet)),
            // An old connection's challenge acknowledges the SYN. Linux would ignore it for ever, with
            // or without a gateway, but only overlaps that are made on purpose bring this about.
            None => self.refuse(side, segment, cause),
            Some(_) if segment.flags.rst && ahead == 0 => self.ends[side] = None,
            Some(_) if !acks_syn || segment.flags.rst => self.refuse(side, segment, cause),
            Some(setup) if echo_fits && u64::from(ahead) <= setup.receive_window => {
                return Some(setup);
            }
            Some(_) => {}
        }
        None
    }

    fn agree(&self, now: Instant, side: Side, connection: &Connection, syn: &Packet) -> Setup {
        let (ours, theirs) = (self.profiles[side].offer, syn.offer);
        let (receive_scale, send_scale) = ours.scale.zip(theirs.scale).unwrap_or((0, 0));
        let stamps = connection.tsval(side, now).zip(syn.segment.timestamp);
        let mss = ours.mss.min(theirs.mss).expect("both hosts offer an MSS");
        Setup {
            send_start: first_offset(TcpSeqNumber(connection.isns[side] as i32)),
            send_window: syn.segment.window.into(),
            send_scale,
            receive_start: first_offset(syn.segment.seq),
            receive_window: connection.streams[side.other()].buffer,
            receive_scale,
            mss: u32::from(mss) - stamps.map_or(0, |_| 12),
            max_burst: 0,
            sack: ours.sack && theirs.sack,
            ecn: false,
            timestamp: stamps.map(|(value, theirs)| Timestamp {
                value,
                echo: theirs.value,
            }),
            rtt: None,
            ack_delay: Duration::from_millis(40),
        }
    }

    /// RFC 9293, 3.5.2: the reset for a segment that belongs to no connection.
    fn refuse(&mut self, side: Side, segment: &Segment, cause: Option<usize>) {
        if segment.flags.ack && !segment.flags.rst {
            let mut reset = Segment::default();
            (reset.seq, reset.flags.rst) = (segment.ack, true);
            // Until a connection is established, all that is refused belongs to an earlier one.
            let current = self.connections.last().expect("a segment has been sent");
            let is_early =
                self.ends[side].is_some() || (side != self.client && !current.is_accepted);
            let earlier = current.generation.checked_sub(1).filter(|_| is_early);
            self.send(side, cause.or(earlier), reset);
        }
    }

    fn send(&mut self, from: Side, generation: Option<usize>, segment: Segment) {
        let mut packet = Packet::new(self.version, from, segment, Vec::new());
        packet.move_port(from, self.index);
        self.sent.push(Sent {
            from,
            packet,
            generation,
        });
    }
}

/// A SYN-ACK if there is a `setup`.
fn syn(now: Instant, side: Side, connection: &Connection, setup: Option<Setup>) -> Segment {
    let echo = setup.map_or(Some(0), |setup| setup.timestamp.map(|option| option.echo));
    let stamps = connection.tsval(side, now).zip(echo);
    Segment {
        seq: TcpSeqNumber(connection.isns[side] as i32),
        ack: TcpSeqNumber(setup.map_or(0, |setup| setup.receive_start as i32)),
        flags: Flags {
            syn: true,
            ack: setup.is_some(),
            ..Flags::default()
        },
        window: connection.streams[side.other()].buffer as u16,
        timestamp: stamps.map(|(value, echo)| Timestamp { value, echo }),
        ..Segment::default()
    }
}

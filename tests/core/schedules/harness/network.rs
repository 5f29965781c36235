//! Plays one schedule: moves frames between the hosts and the gateway, and keeps the time.
//!
//! ```text
//! LAN host -- wire --+-- gateway --+-- wire -- WAN host
//!                    +-- detour ---+
//! ```

use std::collections::BTreeMap;

use fastrand::Rng;
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpVersion, TcpPacket};

use super::connection::{Connection, Fate, Loss};
use super::gateway::{Gateway, Transit};
use super::hosts::{Origin, Pair};
use super::schedule::{Event, Incident, Schedule};
use super::tally::{Tally, Violation};
use super::wire::Wire;
use super::{Gap, Middle, trace};
use crate::common::frames::{Packet, endpoints};
use longhaul::tcp::earliest;
use longhaul::wire::{Side, Sides};

/// A connection that has not ended so long after the last event hangs.
const PATIENCE: Duration = Duration::from_secs(400);
/// By then the gateway has given up on every host, which takes it 15 minutes.
const AFTERMATH: Duration = Duration::from_secs(3600);
/// Turns of the loop at one instant and in all, beyond which something is spinning.
const MOST_TURNS: (u32, u32) = (1000, 200_000);

pub struct Network<'a> {
    schedule: &'a Schedule,
    middle: Middle,
    trace: bool,
    now: Instant,
    rng: Rng,
    pairs: Vec<Pair>,
    gateway: Gateway,
    wires: Sides<Wire>,
    /// The hosts whose frames go around the gateway.
    detour: Sides<bool>,
    in_transit: BTreeMap<(Instant, u64), (Node, Transit)>,
    serial: u64,
    turns: u32,
    /// The pairs and generations whose loss the trace has told of.
    told: Vec<(usize, usize)>,
    /// The gap that hid the connection whose host has accepted something wrong.
    blamed: Option<Gap>,
    tally: Tally,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Node {
    Gateway,
    Host,
}

impl<'a> Network<'a> {
    pub fn new(schedule: &'a Schedule, middle: Middle, trace: bool) -> Self {
        let pair = |(index, &client)| Pair::new(index, schedule.version, schedule.hosts, client);
        Self {
            schedule,
            middle,
            trace,
            now: Instant::ZERO,
            rng: Rng::with_seed(!schedule.seed),
            pairs: (0..).zip(&schedule.clients).map(pair).collect(),
            gateway: Gateway::new(schedule, middle),
            wires: schedule.wires,
            detour: Sides::default(),
            in_transit: BTreeMap::new(),
            serial: 0,
            turns: 0,
            told: Vec::new(),
            blamed: None,
            tally: Tally::default(),
        }
    }

    pub fn run(mut self) -> Tally {
        if self.trace {
            let Schedule {
                seed,
                hosts,
                wires,
                settings,
                directory,
                ..
            } = self.schedule;
            println!(
                "seed {seed}, {:?}, state directory {directory:?}",
                self.middle
            );
            println!("{hosts:?}\n{wires:?}\n{settings:?}");
        }
        let played = self.play();
        self.tally.relays = self.gateway.conclude();
        let seed = self.schedule.seed;
        for connection in self.pairs.iter().flat_map(|pair| &pair.connections) {
            self.tally.count(seed, connection);
        }
        let verdict = match self.gateway.violation.or(played.err()) {
            Some(violation) => Tally::of_violation(seed, violation, self.blamed),
            None => Tally::of_safe_schedule(),
        };
        [self.tally, verdict].into_iter().sum()
    }

    fn play(&mut self) -> Result<(), Violation> {
        for &(at, event) in &self.schedule.events {
            self.run_until(at)?;
            self.apply(event);
        }
        self.run_until(self.now + PATIENCE)?;
        self.connections().for_each(|it| it.lose(Loss::Hung));
        for pair in 0..self.pairs.len() {
            for host in Side::BOTH {
                self.apply(Event::Abort { pair, host });
            }
        }
        self.run_until(self.now + AFTERMATH)?;
        match self.gateway.holds_buffers() {
            true => Err(Violation::MemoryKept),
            false => Ok(()),
        }
    }

    fn apply(&mut self, event: Event) {
        let now = self.now;
        if self.trace {
            trace::print(now, format_args!("{event:?}"));
        }
        match event {
            Event::Open { pair, plan } => {
                let gap = self.gap();
                if let Some(connection) = self.pairs[pair].open(now, plan, &mut self.rng) {
                    connection.gap = gap;
                }
            }
            Event::Abort { pair, host } => self.pairs[pair].abort(now, host),
            Event::Gateway(incident) => {
                self.gateway.undergo(now, incident);
                self.gateway.poll(now);
            }
            Event::Detour(hosts) => {
                self.detour = hosts;
                if hosts != Sides::default() && self.middle == Middle::Gateway {
                    self.connections().for_each(|it| it.is_excused = true);
                }
            }
            Event::Outage(wires) => {
                for side in Side::BOTH {
                    self.wires[side].is_down = wires[side];
                }
            }
        }
        self.collect();
        (0..self.pairs.len()).for_each(|pair| self.note_overlap(pair));
    }

    fn run_until(&mut self, end: Instant) -> Result<(), Violation> {
        let mut turns_in_place = 0;
        while let Some(at) = self.next_deadline().filter(|&at| at <= end) {
            turns_in_place = if at > self.now { 0 } else { turns_in_place + 1 };
            self.turns += 1;
            if turns_in_place > MOST_TURNS.0 || self.turns > MOST_TURNS.1 {
                return Err(Violation::Spinning);
            }
            self.now = self.now.max(at);
            self.turn()?;
        }
        self.now = end;
        Ok(())
    }

    fn next_deadline(&self) -> Option<Instant> {
        let arrival = self.in_transit.keys().next().map(|&(at, _)| at);
        let hosts = |pair: &Pair| earliest(Side::BOTH.map(|side| pair.deadline(side)));
        let hosts = earliest(self.pairs.iter().map(hosts));
        earliest([arrival, hosts, self.gateway.deadline()])
    }

    fn turn(&mut self) -> Result<(), Violation> {
        let now = self.now;
        let is_due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        let mut has_batch = false;
        while let Some(first) = self.in_transit.first_entry().filter(|it| it.key().0 <= now) {
            match first.remove() {
                (node, transit) if self.is_too_late(node, &transit) => {}
                (Node::Host, transit) => self.deliver(&transit)?,
                (Node::Gateway, transit) => has_batch |= self.forward(transit),
            }
        }
        if has_batch || is_due(self.gateway.deadline()) {
            self.gateway.poll(now);
        }
        for pair in &mut self.pairs {
            for side in Side::BOTH {
                if is_due(pair.deadline(side)) {
                    pair.poll(now, side);
                }
            }
        }
        self.collect();
        Ok(())
    }

    fn is_too_late(&self, node: Node, transit: &Transit) -> bool {
        let is_late = |origin: Origin| {
            let pair = &self.pairs[origin.pair];
            // Until then the gateway may still have the earlier connection, and must learn of its end.
            let is_open = pair.connections.last().is_some_and(|it| it.is_accepted);
            (node == Node::Host || is_open) && pair.is_too_late(transit.toward, &origin)
        };
        transit.origin.is_some_and(is_late)
    }

    /// Returns whether the frame went to the gateway, and not around it.
    fn forward(&mut self, transit: Transit) -> bool {
        if self.detour[transit.toward.other()] {
            self.send(Node::Host, transit);
            return false;
        }
        self.gateway.receive(self.now, transit);
        true
    }

    fn deliver(&mut self, transit: &Transit) -> Result<(), Violation> {
        let (side, gap) = (transit.toward, self.gap());
        let (index, packet) = self.parse(transit);
        if self.trace {
            self.print(transit, &format!("{} gets", side.label()));
        }
        let pair = &mut self.pairs[index];
        let cause = transit.origin.map(|origin| origin.generation);
        let received = pair.receive(self.now, side, &packet, cause);
        let current = pair.connections.last_mut().expect("a frame has been sent");
        if !current.is_accepted {
            current.gap = gap.or(current.gap);
        }
        if received.is_err() {
            self.blamed = current.gap;
        }
        self.note_overlap(index);
        received
    }

    /// Looks whether a receiver stands within held bytes, which some schedules take as their cue.
    fn note_overlap(&mut self, pair: usize) {
        let Some((current, earlier)) = self.pairs[pair].connections.split_last() else {
            return;
        };
        let Some(hidden_by) = current.gap.filter(|_| current.fate().is_none()) else {
            return;
        };
        if !earlier.iter().any(|old| current.stands_within(old)) {
            return;
        }
        match self.gap() {
            None => self.tally.note_overlap(hidden_by),
            Some(_) if !self.schedule.returns_at_overlap => {}
            Some(Gap::Detour) => self.apply(Event::Detour(Sides::default())),
            Some(_) => self.apply(Event::Gateway(Incident::Return {
                dies_after_steps: None,
            })),
        }
    }

    fn gap(&self) -> Option<Gap> {
        let detour = (self.detour != Sides::default()).then_some(Gap::Detour);
        self.gateway.gap(self.now).or(detour)
    }

    /// Puts on the wires what the hosts and the gateway have sent.
    fn collect(&mut self) {
        if self.trace {
            self.print_losses();
        }
        if std::mem::take(&mut self.gateway.has_lost_state) {
            self.connections()
                .for_each(|it| (it.is_excused, it.is_forgotten) = (true, true));
        }
        for mut transit in std::mem::take(&mut self.gateway.sent) {
            transit.origin = transit.origin.or_else(|| self.origin_of_reset(&transit));
            self.send(Node::Host, transit);
        }
        for pair in 0..self.pairs.len() {
            for sent in std::mem::take(&mut self.pairs[pair].sent) {
                let transit = Transit {
                    toward: sent.from.other(),
                    bytes: sent.packet.to_bytes(),
                    origin: sent
                        .generation
                        .map(|generation| Origin::new(pair, generation, &sent.packet.segment)),
                };
                if self.trace {
                    self.print(&transit, &format!("{} sends", sent.from.label()));
                }
                self.send(Node::Gateway, transit);
            }
        }
    }

    /// A reset of the gateway's is taken for the earliest connection's that its number fits.
    fn origin_of_reset(&self, transit: &Transit) -> Option<Origin> {
        let ip_header = match self.schedule.version {
            IpVersion::Ipv4 => IPV4_HEADER_LEN,
            IpVersion::Ipv6 => IPV6_HEADER_LEN,
        };
        let is_reset = TcpPacket::new_unchecked(&transit.bytes[ip_header..]).rst();
        let (pair, packet) = is_reset.then(|| self.parse(transit))?;
        let (source, seq) = (transit.toward.other(), packet.segment.seq.0 as u32);
        let generation = self.pairs[pair]
            .connections
            .iter()
            .position(|it| it.covers(source, seq))?;
        let mut origin = Origin::new(pair, generation, &packet.segment);
        origin.is_from_host = false;
        Some(origin)
    }

    fn send(&mut self, to: Node, transit: Transit) {
        let wire = match to {
            Node::Host => &mut self.wires[transit.toward],
            Node::Gateway => &mut self.wires[transit.toward.other()],
        };
        let crossing = wire.cross(self.now, transit.toward, transit.bytes.len(), &mut self.rng);
        let Some((arrival, duplicate)) = crossing else {
            return;
        };
        self.serial += 2;
        if let Some(at) = duplicate {
            self.in_transit
                .insert((at, self.serial + 1), (to, transit.clone()));
        }
        self.in_transit
            .insert((arrival, self.serial), (to, transit));
    }

    fn connections(&mut self) -> impl Iterator<Item = &mut Connection> {
        self.pairs.iter_mut().flat_map(|pair| &mut pair.connections)
    }

    /// The packet, and the index of its pair of ports.
    fn parse(&self, transit: &Transit) -> (usize, Packet) {
        let packet = Packet::parse(&transit.bytes).expect("a sound frame");
        let lan = match transit.toward {
            Side::Lan => packet.destination,
            Side::Wan => packet.source,
        };
        let first = endpoints(self.schedule.version).lan;
        ((lan.port - first.port).into(), packet)
    }

    fn print_losses(&mut self) {
        for (index, pair) in self.pairs.iter().enumerate() {
            for connection in &pair.connections {
                let name = (index, connection.generation);
                if let Some(fate @ Fate::Lost { .. }) = connection.fate()
                    && !self.told.contains(&name)
                {
                    self.told.push(name);
                    trace::print(self.now, format_args!("{index}.{} is {fate:?}", name.1));
                }
            }
        }
    }

    fn print(&self, transit: &Transit, what: &str) {
        let (pair, Packet { segment, .. }) = self.parse(transit);
        let text = trace::describe(&self.pairs[pair].connections, transit, &segment);
        trace::print(self.now, format_args!("{what:9} {pair}.{text}"));
    }
}

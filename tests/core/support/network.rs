//! Two hosts, with one relay or two facing each other, joined by wires that misbehave.
//!
//! ```text
//! host -- LAN -- relay -- WAN -- [relay -- LAN --] host
//! ```

use std::collections::BTreeMap;

use fastrand::Rng;
use smoltcp::time::{Duration, Instant};

use super::ended;
use super::host::Host;
use super::supervisor::{Supervisor, Witnessed};
use crate::common::frames::{Outbox, Packet, Parcel, sole_relay};
use longhaul::relay::{End, Relay, Settings};
use longhaul::tcp::earliest;
use longhaul::units::Rate;
use longhaul::wire::{Link, Side, Sides, Verdict};

/// Turns of the loop at one instant, beyond which something is spinning.
const MAX_TURNS: u32 = 10_000;
/// A frame that would wait longer than this is dropped.
const QUEUE: Duration = Duration::from_millis(50);

/// One hop, the same in both directions.
#[derive(Debug, Clone, Copy)]
pub struct Wire {
    pub rate: Rate,
    pub delay: Duration,
    pub loss: f64,
    pub reordering: f64,
    pub duplication: f64,
    pub corruption: f64,
}

impl Wire {
    pub fn clean(mbit: u64, delay: Duration) -> Self {
        Self {
            rate: Rate::from_mbit(mbit),
            delay,
            loss: 0.0,
            reordering: 0.0,
            duplication: 0.0,
            corruption: 0.0,
        }
    }
}

/// Nodes are numbered from the LAN host. A direction is named by the host that it leads to.
pub struct Network {
    pub now: Instant,
    pub hosts: Sides<Box<dyn Host>>,
    pub relays: Vec<Relay>,
    /// The resets that the relays made themselves.
    pub resets: u64,
    /// Prints each segment as it arrives.
    pub trace: bool,
    /// Crashes and restarts the first relay.
    pub supervisor: Option<Supervisor>,
    link: Link,
    /// Each with the time until which it is busy.
    wires: Vec<(Wire, Sides<Instant>)>,
    in_transit: BTreeMap<(Instant, u64), (usize, Side, Parcel)>,
    serial: u64,
    rng: Rng,
}

impl Network {
    /// There is a relay between each two of `wires`.
    pub fn new(
        seed: u64,
        hosts: Sides<Box<dyn Host>>,
        wires: &[Wire],
        settings: &Settings,
        link: Link,
    ) -> Self {
        let idle = Sides::from_fn(|_| Instant::ZERO);
        Self {
            now: Instant::ZERO,
            hosts,
            relays: wires[1..]
                .iter()
                .map(|_| sole_relay(settings.clone(), link))
                .collect(),
            resets: 0,
            trace: false,
            supervisor: None,
            link,
            wires: wires.iter().map(|&wire| (wire, idle)).collect(),
            in_transit: BTreeMap::new(),
            serial: 0,
            rng: Rng::with_seed(seed),
        }
    }

    /// Runs until `end`, or until nothing is left to happen.
    pub fn run_until(&mut self, end: Instant) {
        let mut turns = 0;
        while let Some(at) = self.next_event().filter(|&at| at <= end) {
            turns = if at > self.now { 0 } else { turns + 1 };
            assert!(turns < MAX_TURNS, "time stands still at {}", self.now);
            self.now = self.now.max(at);
            self.turn();
        }
        for relay in &self.relays {
            assert_eq!(ended(relay, End::Fault), 0);
        }
    }

    fn next_event(&mut self) -> Option<Instant> {
        let arrival = self.in_transit.keys().next().map(|&(at, _)| at);
        let hosts = Side::BOTH.map(|side| self.hosts[side].deadline(self.now));
        let restart = self.supervisor.as_ref().and_then(Supervisor::down_until);
        let running = self.relays.iter().skip(restart.iter().len());
        earliest(
            running
                .map(Relay::deadline)
                .chain(hosts)
                .chain([arrival, restart]),
        )
    }

    fn turn(&mut self) {
        if let Some(supervisor) = &mut self.supervisor {
            supervisor.revive(self.now, &mut self.relays[0]);
        }
        while let Some(first) = self
            .in_transit
            .first_entry()
            .filter(|e| e.key().0 <= self.now)
        {
            let (node, toward, parcel) = first.remove();
            self.deliver(node, toward, parcel);
        }
        for node in 1..self.wires.len() {
            self.with_relay(node, |relay, now, sink| relay.poll(now, sink));
        }
        for side in Side::BOTH {
            if self.hosts[side]
                .deadline(self.now)
                .is_some_and(|at| at <= self.now)
            {
                self.poll_host(side);
            }
        }
    }

    fn deliver(&mut self, node: usize, toward: Side, parcel: Parcel) {
        if self.trace
            && let Some(Packet { segment, .. }) = Packet::parse(&parcel.bytes)
        {
            println!("{} at node {node} toward {toward:?}: {segment:?}", self.now);
        }
        if node == self.node_of(toward) {
            for piece in parcel.cut() {
                self.hosts[toward].receive(self.now, piece.bytes);
                self.poll_host(toward);
            }
            return;
        }
        let from = facing(node, toward.other());
        let verdict = self.with_relay(node, |relay, now, sink| {
            relay.receive(now, from, parcel.frame(), None, sink)
        });
        if verdict != Some(Verdict::Consumed) {
            self.send(node, toward, parcel);
        }
    }

    /// `None` while the relay is down.
    pub fn with_relay<T>(
        &mut self,
        node: usize,
        action: impl FnOnce(&mut Relay, Instant, &mut Witnessed) -> T,
    ) -> Option<T> {
        let supervisor = self.supervisor.as_mut().filter(|_| node == 1);
        if supervisor
            .as_ref()
            .is_some_and(|it| it.down_until().is_some())
        {
            return None;
        }
        let mut sink = Witnessed::by(supervisor.as_deref());
        let result = action(&mut self.relays[node - 1], self.now, &mut sink);
        if let Some(supervisor) = supervisor {
            supervisor.check(self.now, &self.relays[0]);
        }
        self.send_all(node, sink.outbox);
        Some(result)
    }

    fn node_of(&self, host: Side) -> usize {
        if host == Side::Lan {
            0
        } else {
            self.wires.len()
        }
    }

    fn poll_host(&mut self, side: Side) {
        for parcel in self.hosts[side].poll(self.now) {
            self.send(self.node_of(side), side.other(), parcel);
        }
    }

    fn send_all(&mut self, node: usize, outbox: Outbox) {
        for (to, parcel) in outbox.0 {
            let packet = Packet::parse(&parcel.bytes).expect("a relay's frame is sound");
            self.resets += u64::from(packet.segment.flags.rst);
            let surplus = parcel
                .segment_size
                .map_or(0, |size| packet.payload.len() - usize::from(size));
            assert!(parcel.bytes.len() - surplus <= self.link.mtu.into());
            self.send(node, facing(node, to), parcel);
        }
    }

    fn send(&mut self, node: usize, toward: Side, parcel: Parcel) {
        let (hop, next) = match toward {
            Side::Wan => (node, node + 1),
            Side::Lan => (node - 1, node - 1),
        };
        let stays_whole = self.link.offload && hop != 1;
        for mut piece in if stays_whole {
            vec![parcel]
        } else {
            parcel.cut()
        } {
            for at in self.cross(hop, toward, &mut piece.bytes) {
                self.serial += 1;
                self.in_transit
                    .insert((at, self.serial), (next, toward, piece.clone()));
            }
        }
    }

    /// The times at which the frame arrives.
    fn cross(&mut self, hop: usize, toward: Side, bytes: &mut [u8]) -> Vec<Instant> {
        let ((wire, busy), rng) = (&mut self.wires[hop], &mut self.rng);
        if busy[toward] > self.now + QUEUE || rng.f64() < wire.loss {
            return Vec::new();
        }
        let micros = bytes.len() as u64 * 8_000_000 / wire.rate.bits_per_second();
        busy[toward] = busy[toward].max(self.now) + Duration::from_micros(micros);
        // A checksum is sure to catch one wrong bit, and a second hop may add another.
        if rng.f64() < wire.corruption && Packet::parse(bytes).is_some() {
            bytes[rng.usize(..bytes.len())] ^= 1 << rng.u8(..8);
        }
        let copies = 1 + usize::from(rng.f64() < wire.duplication);
        let arrival = |_| {
            let most = if rng.f64() < wire.reordering {
                3 * wire.delay.total_micros()
            } else {
                0
            };
            busy[toward] + wire.delay + Duration::from_micros(rng.u64(..=most))
        };
        (0..copies).map(arrival).collect()
    }
}

/// Turns a direction into a relay's side, or back. The second relay is the first one's mirror.
fn facing(node: usize, side: Side) -> Side {
    if node == 1 { side } else { side.other() }
}

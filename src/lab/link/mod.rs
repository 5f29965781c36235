//! One direction of a link: a queue, a transmitter, and a wire that delays and loses packets.
//!
//! The model does no I/O and reads no clock, so it serves in real and in simulated time alike.

mod faults;
mod policer;
mod propagation;
mod queue;
mod trace;
mod transmitter;

use std::collections::VecDeque;
use std::sync::Arc;

use crate::tcp::earliest;
use crate::units::{Duration, Fraction, Instant, Rate, Size};
use policer::Bucket;
use propagation::Propagation;
use queue::{Manager, Signal};
use transmitter::Transmitter;

pub use faults::{Faults, Handovers};
pub use policer::Policer;
pub use queue::{Queue, QueueKind, Red};
pub use trace::{CapacityTrace, DelayTrace};

/// The bytes of a full Ethernet frame.
pub const FULL_FRAME: u64 = 1514;

/// What a link carries.
pub trait Packet {
    /// Sets ECN's congestion mark, and says whether the packet was capable of one.
    fn mark(&mut self) -> bool;

    /// Whether both are ACKs of one flow, with no data, SACK blocks or other news.
    fn supersedes(&self, earlier: &Self) -> bool;
}

/// How a link's rate varies.
#[derive(Debug, Clone, PartialEq)]
pub enum Capacity {
    Steady,
    /// It rises and falls at random, by up to about this factor.
    Fading {
        depth: f64,
    },
    Recorded(Arc<CapacityTrace>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// The mean, if the capacity varies.
    pub rate: Rate,
    pub capacity: Capacity,
    pub policer: Option<Policer>,
    /// From the end of a packet's transmission to its arrival.
    pub delay: Duration,
    pub delays: Option<Arc<DelayTrace>>,
    /// The queue's size, including the packet that is being transmitted.
    pub buffer: Size,
    /// Each packet's chance of being lost on the wire, after it has used its share of the rate.
    pub loss: Fraction,
    pub queue: Queue,
    pub faults: Faults,
}

/// What has happened to the packets that were offered to a link.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    /// Packets that the queue took, including those that the wire then lost.
    pub transmitted: u64,
    /// Packets for which the buffer or the policer had no room.
    pub overflow_drops: u64,
    /// Packets that RED dropped before the buffer was full.
    pub early_drops: u64,
    pub marks: u64,
    pub random_drops: u64,
    /// The time that transmitted packets waited for their turn, summed.
    pub total_queueing: Duration,
}

/// Offer packets with [`send`](Self::send), and collect them with [`receive`](Self::receive) from
/// the time that [`next_arrival`](Self::next_arrival) names. Time must not run backwards.
#[derive(Debug)]
pub struct Link<P> {
    settings: Settings,
    bucket: Bucket,
    transmitter: Transmitter,
    propagation: Propagation,
    /// A packet's arrival time is known once the queue takes it, so this one list holds the
    /// packets in the queue as well as those on the wire.
    under_way: VecDeque<(Instant, P)>,
    /// Reordered packets, which the others overtake.
    late: VecDeque<(Instant, P)>,
    manager: Manager,
    lost_last: bool,
    random: fastrand::Rng,
    counters: Counters,
}

impl<P: Packet> Link<P> {
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self {
            bucket: Bucket::default(),
            transmitter: Transmitter::new(&settings, seed),
            propagation: Propagation::new(seed),
            settings,
            under_way: VecDeque::new(),
            late: VecDeque::new(),
            manager: Manager::default(),
            lost_last: false,
            random: fastrand::Rng::with_seed(seed),
            counters: Counters::default(),
        }
    }

    /// Packets that the link has already taken keep their arrival times, and are not overtaken.
    pub fn change(&mut self, settings: Settings) {
        self.transmitter.set_rate(settings.rate);
        self.settings = settings;
    }

    /// Offers a packet that is `bytes` long on the wire. If it will arrive, returns its wait in the queue.
    pub fn send(&mut self, now: Instant, mut packet: P, bytes: usize) -> Option<Duration> {
        if let Some(policer) = &self.settings.policer
            && !self.bucket.admits(policer, now, bytes)
        {
            self.counters.overflow_drops += 1;
            return None;
        }
        let found = self.transmitter.advance(now);
        let (queue, random) = (&self.settings.queue, &mut self.random);
        let signal = self.manager.judge(queue, found, random);
        // An idle link takes any packet, however small its buffer.
        if found.bytes > 0 && found.bytes + bytes as u64 > self.settings.buffer.bytes() {
            self.counters.overflow_drops += 1;
            return None;
        }
        if matches!(signal, Signal::Mark | Signal::MarkOrDrop) && packet.mark() {
            self.counters.marks += 1;
        } else if matches!(signal, Signal::MarkOrDrop | Signal::Drop) {
            self.counters.early_drops += 1;
            return None;
        }
        let departure = self.transmitter.transmit(bytes);
        self.counters.transmitted += 1;
        self.counters.total_queueing += found.wait;
        if self.wire_loses() || self.settings.faults.handovers.is_in_gap(departure) {
            self.counters.random_drops += 1;
            return None;
        }
        let (settings, random) = (&self.settings, &mut self.random);
        let arrival = self.propagation.arrival(settings, departure, random);
        self.deliver_at(arrival, packet);
        Some(found.wait)
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        earliest([&self.under_way, &self.late].map(|packets| Some(packets.front()?.0)))
    }

    /// The next packet that has arrived by `now`.
    pub fn receive(&mut self, now: Instant) -> Option<P> {
        let first = self.next_arrival().filter(|&arrival| arrival <= now)?;
        let mut lists = [&mut self.under_way, &mut self.late].into_iter();
        let (_, packet) = lists.find_map(|it| it.pop_front_if(|(at, _)| *at == first))?;
        Some(packet)
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    fn deliver_at(&mut self, arrival: Instant, packet: P) {
        let faults = self.settings.faults;
        if self.happens(faults.reorder.get()) {
            let arrival = arrival + faults.reorder_delay;
            return self.late.push_back((arrival, packet));
        }
        if faults.thin_acks {
            self.under_way
                .pop_back_if(|(at, earlier)| *at == arrival && packet.supersedes(earlier));
        }
        self.under_way.push_back((arrival, packet));
    }

    fn wire_loses(&mut self) -> bool {
        let Settings { faults, loss, .. } = self.settings;
        self.lost_last = self.happens(faults.loss_chance(loss, self.lost_last));
        self.lost_last
    }

    fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.random.f64() < chance
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/lab/link.rs"]
mod tests;

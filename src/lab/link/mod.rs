//! One direction of a link: a queue, a transmitter, and a wire that delays and loses packets.
//!
//! The model does no I/O and reads no clock, so it serves in real and in simulated time alike.

mod faults;
mod queue;

use std::collections::VecDeque;

use smoltcp::time::{Duration, Instant};

use crate::tcp::earliest;
use crate::units::{Fraction, Rate, Size};
use queue::{Manager, Occupancy, Signal};

pub use faults::Faults;
pub use queue::{Queue, Red};

/// What a link carries.
pub trait Packet {
    /// Sets ECN's congestion mark, and says whether the packet was capable of one.
    fn mark(&mut self) -> bool;
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Settings {
    pub rate: Rate,
    /// From the end of a packet's transmission to its arrival.
    pub delay: Duration,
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
    pub transmitted_bytes: u64,
    pub overflow_drops: u64,
    /// Packets that RED dropped before the buffer was full.
    pub early_drops: u64,
    pub marks: u64,
    pub random_drops: u64,
    /// The time that transmitted packets waited for their turn, summed.
    pub total_queueing: Duration,
    pub max_queueing: Duration,
}

impl Counters {
    pub fn mean_queueing(&self) -> Duration {
        Duration::from_micros(self.total_queueing.total_micros() / self.transmitted.max(1))
    }
}

/// Offer packets with [`send`](Self::send), and collect them with [`receive`](Self::receive) from
/// the time that [`next_arrival`](Self::next_arrival) names. Time must not run backwards.
#[derive(Debug)]
pub struct Link<P> {
    settings: Settings,
    transmitter: Transmitter,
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
            settings,
            transmitter: Transmitter::new(settings.rate),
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
        self.settings = settings;
        self.transmitter.set_rate(settings.rate);
    }

    /// Offers a packet that is `bytes` long on the wire.
    pub fn send(&mut self, now: Instant, mut packet: P, bytes: usize) {
        let found = self.transmitter.advance(now);
        let signal = self
            .manager
            .judge(&self.settings.queue, found, &mut self.random);
        if !self.queue_admits(bytes) {
            self.counters.overflow_drops += 1;
            return;
        }
        if matches!(signal, Signal::Mark | Signal::MarkOrDrop) && packet.mark() {
            self.counters.marks += 1;
        } else if matches!(signal, Signal::MarkOrDrop | Signal::Drop) {
            self.counters.early_drops += 1;
            return;
        }
        let departure = self.transmitter.transmit(bytes);
        self.count_transmission(bytes, found.wait);
        if self.wire_loses() {
            self.counters.random_drops += 1;
            return;
        }
        let Faults {
            jitter,
            reorder,
            reorder_delay,
            ..
        } = self.settings.faults;
        let mut arrival = departure + self.settings.delay;
        if jitter > Duration::ZERO {
            arrival += Duration::from_micros(self.random.u64(..=jitter.total_micros()));
        }
        if self.happens(reorder.get()) {
            self.late.push_back((arrival + reorder_delay, packet));
        } else {
            self.under_way.push_back((arrival, packet));
        }
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        earliest([&self.under_way, &self.late].map(|packets| Some(packets.front()?.0)))
    }

    /// The next packet that has arrived by `now`.
    pub fn receive(&mut self, now: Instant) -> Option<P> {
        let first = self.next_arrival().filter(|&arrival| arrival <= now)?;
        let is_late = self.under_way.front().is_none_or(|(at, _)| *at != first);
        let packets = if is_late {
            &mut self.late
        } else {
            &mut self.under_way
        };
        packets.pop_front().map(|(_, packet)| packet)
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// An idle link takes any packet, however small its buffer.
    fn queue_admits(&self, bytes: usize) -> bool {
        let queued = self.transmitter.backlog_bytes();
        queued == 0 || queued + bytes as u64 <= self.settings.buffer.bytes()
    }

    fn wire_loses(&mut self) -> bool {
        let chance = self
            .settings
            .faults
            .loss_chance(self.settings.loss, self.lost_last);
        self.lost_last = self.happens(chance);
        self.lost_last
    }

    fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.random.f64() < chance
    }

    fn count_transmission(&mut self, bytes: usize, queueing: Duration) {
        let counters = &mut self.counters;
        counters.transmitted += 1;
        counters.transmitted_bytes += bytes as u64;
        counters.total_queueing += queueing;
        counters.max_queueing = counters.max_queueing.max(queueing);
    }
}

/// The work that a link has taken on and not yet done.
#[derive(Debug)]
struct Transmitter {
    micros_per_byte: f64,
    /// Fractional, because a fast link sends several packets in one tick of the clock.
    backlog_micros: f64,
    as_of: Instant,
}

impl Transmitter {
    fn new(rate: Rate) -> Self {
        let mut idle = Self {
            micros_per_byte: 0.0,
            backlog_micros: 0.0,
            as_of: Instant::ZERO,
        };
        idle.set_rate(rate);
        idle
    }

    fn set_rate(&mut self, rate: Rate) {
        self.micros_per_byte = 8e6 / rate.bits_per_second().max(1) as f64;
    }

    /// Returns what a packet that comes at `now` finds.
    fn advance(&mut self, now: Instant) -> Occupancy {
        let elapsed = now.total_micros() - self.as_of.total_micros();
        let idle_micros = (elapsed as f64 - self.backlog_micros).max(0.0);
        self.backlog_micros = (self.backlog_micros - elapsed as f64).max(0.0);
        self.as_of = now;
        Occupancy {
            bytes: self.backlog_bytes(),
            wait: Duration::from_micros(self.backlog_micros as u64),
            idle_bytes: idle_micros / self.micros_per_byte,
        }
    }

    fn backlog_bytes(&self) -> u64 {
        (self.backlog_micros / self.micros_per_byte + 0.5) as u64
    }

    /// Returns when the packet's last bit leaves, to the nearest microsecond.
    fn transmit(&mut self, bytes: usize) -> Instant {
        self.backlog_micros += bytes as f64 * self.micros_per_byte;
        self.as_of + Duration::from_micros((self.backlog_micros + 0.5) as u64)
    }
}

#[cfg(test)]
mod tests;

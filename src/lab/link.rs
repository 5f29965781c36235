//! One direction of a link: a queue, a transmitter, and a wire that delays and loses packets.
//!
//! The model does no I/O and reads no clock, so it serves in real and in simulated time alike.

use std::collections::VecDeque;

use smoltcp::time::{Duration, Instant};

use crate::units::{Fraction, Rate, Size};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Settings {
    pub rate: Rate,
    /// From the end of a packet's transmission to its arrival.
    pub delay: Duration,
    /// The drop-tail queue, including the packet that is being transmitted.
    pub buffer: Size,
    /// Each packet's chance of being lost on the wire, after it has used its share of the rate.
    pub loss: Fraction,
}

/// What has happened to the packets that were offered to a link.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    /// Packets that the queue took, including those that the wire then lost.
    pub transmitted: u64,
    pub transmitted_bytes: u64,
    pub overflow_drops: u64,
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
    random: fastrand::Rng,
    counters: Counters,
}

impl<P> Link<P> {
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self {
            settings,
            transmitter: Transmitter::new(settings.rate),
            under_way: VecDeque::new(),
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
    pub fn send(&mut self, now: Instant, packet: P, bytes: usize) {
        let queueing = self.transmitter.advance(now);
        if !self.queue_admits(bytes) {
            self.counters.overflow_drops += 1;
            return;
        }
        let departure = self.transmitter.transmit(bytes);
        self.count_transmission(bytes, queueing);
        if self.wire_loses() {
            self.counters.random_drops += 1;
            return;
        }
        let arrival = departure + self.settings.delay;
        self.under_way.push_back((arrival, packet));
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.under_way.front().map(|&(arrival, _)| arrival)
    }

    /// The next packet that has arrived by `now`.
    pub fn receive(&mut self, now: Instant) -> Option<P> {
        let due = self.under_way.pop_front_if(|(arrival, _)| *arrival <= now);
        due.map(|(_, packet)| packet)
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
        let chance = self.settings.loss.get();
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

    /// Returns how long a packet that comes at `now` has to wait.
    fn advance(&mut self, now: Instant) -> Duration {
        let elapsed = now.total_micros() - self.as_of.total_micros();
        self.backlog_micros = (self.backlog_micros - elapsed as f64).max(0.0);
        self.as_of = now;
        Duration::from_micros(self.backlog_micros as u64)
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
mod tests {
    use super::*;

    /// 1,000 bytes take a millisecond.
    const SLOW: Settings = Settings {
        rate: Rate::from_mbit(8),
        delay: Duration::from_millis(10),
        buffer: Size::from_bytes(3000),
        loss: Fraction::ZERO,
    };

    /// Empties the link, and lists each packet with its arrival time in microseconds.
    fn arrivals(link: &mut Link<u32>) -> Vec<(u32, i64)> {
        let mut now = Instant::ZERO;
        let next = || {
            now = now.max(link.next_arrival()?);
            Some((link.receive(now)?, now.total_micros()))
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn a_burst_is_spaced_by_the_rate_and_cut_off_by_the_buffer() {
        let mut link = Link::new(SLOW, 0);
        (0..5).for_each(|packet| link.send(Instant::ZERO, packet, 1000));
        link.send(Instant::from_millis(1), 5, 1000);

        assert_eq!(link.receive(Instant::from_micros(10_999)), None);
        let expected = [(0, 11_000), (1, 12_000), (2, 13_000), (5, 14_000)];
        assert_eq!(arrivals(&mut link), expected);
        let counters = link.counters();
        assert_eq!((counters.transmitted, counters.overflow_drops), (4, 2));
        assert_eq!(counters.mean_queueing(), Duration::from_micros(1250));
        assert_eq!(counters.max_queueing, Duration::from_millis(2));
    }

    #[test]
    fn idle_time_earns_no_credit() {
        let mut link = Link::new(SLOW, 0);
        link.send(Instant::ZERO, 0, 1000);
        link.send(Instant::from_secs(1), 1, 5000);
        assert_eq!(arrivals(&mut link), [(0, 11_000), (1, 1_015_000)]);
    }

    #[test]
    fn packets_shorter_than_a_microsecond_add_up() {
        let fast = Settings {
            rate: Rate::from_mbit(10_000),
            buffer: Size::from_mib(1),
            ..SLOW
        };
        let mut link = Link::new(fast, 0);
        (0..10_000).for_each(|packet| link.send(Instant::ZERO, packet, 64));
        assert_eq!(arrivals(&mut link).last(), Some(&(9999, 10_512)));
    }

    #[test]
    fn loss_follows_its_probability_and_its_seed() {
        let lossy = Settings {
            loss: Fraction::new(0.05),
            ..SLOW
        };
        let run = |seed| {
            let mut link = Link::new(lossy, seed);
            (0..20_000).for_each(|n| link.send(Instant::from_millis(n), n, 1000));
            (arrivals(&mut link), link.counters().random_drops)
        };
        let (arrived, lost) = run(1);
        assert!((900..1100).contains(&lost), "{lost}");
        assert_eq!(arrived.len() as u64 + lost, 20_000);
        assert!(arrived == run(1).0 && arrived != run(2).0);
    }

    #[test]
    fn a_shortened_delay_does_not_reorder() {
        let mut link = Link::new(SLOW, 0);
        link.send(Instant::ZERO, 0, 1000);
        link.change(Settings {
            rate: Rate::from_mbit(4),
            delay: Duration::ZERO,
            ..SLOW
        });
        link.send(Instant::from_millis(1), 1, 1000);
        link.send(Instant::from_millis(20), 2, 1000);
        assert_eq!(arrivals(&mut link), [(0, 11_000), (1, 11_000), (2, 22_000)]);
    }
}

//! Puts packets into the order of their times. A capture of several interfaces writes them in turns.

use smoltcp::time::{Duration, Instant};

use super::decode::Packet;

/// A packet that is later than this for its place in the order begins another capture.
const MOST_LATE: Duration = Duration::from_secs(1);
/// So does one after this long a silence, which is how a clock that has been set looks.
const LONGEST_SILENCE: Duration = Duration::from_secs(3600);

#[derive(Debug, Default)]
pub struct Timeline {
    capacity: usize,
    waiting: Vec<Packet>,
    /// The time of the latest packet that came with one.
    previous: Option<Instant>,
    /// The first and the last time that the present capture has released.
    span: Option<(Instant, Instant)>,
    /// That of the captures before it.
    earlier: Duration,
    /// Times that packets were too far out of order to be put right.
    pub disorders: u64,
}

pub enum Event<'a> {
    Packet(&'a Packet),
    /// What follows belongs to another capture.
    Break,
}

impl Timeline {
    /// It can move a packet by half of `capacity` places at least.
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            ..Self::default()
        }
    }

    pub fn push(&mut self, mut packet: Packet, visit: &mut impl FnMut(Event<'_>)) {
        if !packet.is_timed {
            packet.at = self.previous.unwrap_or(packet.at);
        } else if self.previous.replace(packet.at).is_none() {
            self.waiting.iter_mut().for_each(|it| it.at = packet.at);
        }
        match self.span {
            Some((_, last)) if packet.at + MOST_LATE < last => {
                self.disorders += 1;
                self.finish(visit);
            }
            Some((_, last)) if packet.at < last => (packet.at, packet.is_timed) = (last, false),
            _ => {}
        }
        self.waiting.push(packet);
        if self.waiting.len() >= self.capacity {
            self.release(self.capacity.div_ceil(2), visit);
        }
    }

    /// Ends the present capture. Returns the time that all have lasted.
    pub fn finish(&mut self, visit: &mut impl FnMut(Event<'_>)) -> Duration {
        self.release(self.waiting.len(), visit);
        if let Some((first, last)) = self.span.take() {
            self.earlier += last - first;
            visit(Event::Break);
        }
        self.earlier
    }

    fn release(&mut self, count: usize, visit: &mut impl FnMut(Event<'_>)) {
        self.waiting.sort_by_key(|packet| packet.at);
        for packet in self.waiting.drain(..count) {
            let is_over = |(_, last): &mut (_, Instant)| packet.at > *last + LONGEST_SILENCE;
            if let Some((first, last)) = self.span.take_if(is_over) {
                self.earlier += last - first;
                visit(Event::Break);
            }
            self.span.get_or_insert((packet.at, packet.at)).1 = packet.at;
            visit(Event::Packet(&packet));
        }
    }
}

//! Puts packets into the order of their times. A capture of several interfaces writes them in turns.

use super::connections::Connections;
use super::decode::Packet;
use crate::units::{Duration, Instant};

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

impl Timeline {
    /// It can move a packet by half of `capacity` places at least.
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            ..Self::default()
        }
    }

    pub fn push(&mut self, mut packet: Packet, to: &mut Connections) {
        if !packet.is_timed {
            packet.at = self.previous.unwrap_or(packet.at);
        } else if self.previous.replace(packet.at).is_none() {
            self.waiting.iter_mut().for_each(|it| it.at = packet.at);
        }
        match self.span {
            Some((_, last)) if packet.at + MOST_LATE < last => {
                self.disorders += 1;
                self.finish(to);
            }
            Some((_, last)) if packet.at < last => (packet.at, packet.is_timed) = (last, false),
            _ => {}
        }
        self.waiting.push(packet);
        if self.waiting.len() >= self.capacity {
            self.release(self.capacity.div_ceil(2), to);
        }
    }

    /// Ends the present capture. Returns the time that all have lasted.
    pub fn finish(&mut self, to: &mut Connections) -> Duration {
        self.release(self.waiting.len(), to);
        if let Some((first, last)) = self.span.take() {
            self.earlier += last - first;
            to.end_capture();
        }
        self.earlier
    }

    fn release(&mut self, count: usize, to: &mut Connections) {
        self.waiting.sort_by_key(|packet| packet.at);
        for packet in self.waiting.drain(..count) {
            let is_over = |(_, last): &mut (_, Instant)| packet.at > *last + LONGEST_SILENCE;
            if let Some((first, last)) = self.span.take_if(is_over) {
                self.earlier += last - first;
                to.end_capture();
            }
            self.span.get_or_insert((packet.at, packet.at)).1 = packet.at;
            to.on_packet(&packet);
        }
    }
}

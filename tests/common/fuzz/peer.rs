//! A host that knows the connection's real numbers, and keeps to them only as far as the dice say.

use smoltcp::wire::TcpSeqNumber;

use super::dice::Dice;
use crate::common::frames::Offer;
use longhaul::wire::{Ecn, Flags, Segment, Timestamp};

#[derive(Debug, Clone, Copy, Default)]
pub struct Peer {
    pub offer: Offer,
    /// The end of what it has sent, and the relay's latest ACK and right edge for that.
    pub sent: u32,
    pub acked: u32,
    edge: u32,
    /// The end of what the relay has sent to it, the start of the latest part, and its own ACK.
    pub heard: u32,
    pub latest: u32,
    pub acking: u32,
    pub has_closed: bool,
    pub has_reset: bool,
    timestamp: Option<Timestamp>,
    ecn: bool,
}

impl Peer {
    pub fn new(dice: &mut Dice<'_>) -> Self {
        let start = dice.pick(&[1000, u32::MAX - 3000, i32::MAX as u32 - 3000, 0]);
        let mss = [1460, 300, 536, 8960, 256, 65_535, 1].map(Some);
        let clock = dice.pick(&[Some(1), Some(u32::MAX - 50), Some(0), None]);
        Self {
            offer: Offer {
                mss: dice.pick(&[&mss[..], &[None]].concat()),
                scale: dice.pick(&[Some(7), Some(0), Some(14), Some(200), None]),
                sack: dice.below(4) < 3,
            },
            sent: start,
            acked: start,
            edge: start.wrapping_add(65_535),
            timestamp: clock.map(|value| Timestamp { value, echo: 0 }),
            ecn: dice.flip(),
            ..Self::default()
        }
    }

    pub fn meet(&mut self, other: &Self) {
        (self.heard, self.latest, self.acking) = (other.sent, other.sent, other.sent);
    }

    pub fn mss(&self) -> u32 {
        u32::from(self.offer.mss.unwrap_or(536)).clamp(13, 8960) - 12
    }

    pub fn has_room(&self) -> bool {
        is_before(self.sent, self.edge)
    }

    pub fn hear(&mut self, segment: &Segment) {
        let start = segment.seq.0 as u32;
        let end = start.wrapping_add(segment.len + u32::from(segment.flags.fin));
        if end != start {
            self.latest = start;
            self.heard = later(self.heard, end);
        }
        self.acked = segment.ack.0 as u32;
        let scale = self.offer.scale.unwrap_or(0).min(14);
        self.edge = self.acked.wrapping_add(u32::from(segment.window) << scale);
        if let Some((own, theirs)) = self.timestamp.as_mut().zip(segment.timestamp) {
            own.echo = theirs.value;
        }
    }

    pub fn note_ending(&mut self, sent: &Segment) {
        self.has_closed |= sent.flags.fin;
        self.has_reset |= sent.flags.rst;
    }

    pub fn syn(&mut self, answers: bool, window: u16) -> Segment {
        let mut segment = self.ordinary(0);
        segment.seq = segment.seq - 1;
        segment.window = window;
        segment.flags = Flags {
            syn: true,
            ack: answers,
            ece: self.ecn,
            cwr: self.ecn && !answers,
            ..Flags::default()
        };
        segment
    }

    /// Its next `len` bytes.
    pub fn ordinary(&mut self, len: u32) -> Segment {
        let seq = self.sent;
        self.sent = seq.wrapping_add(len);
        if let Some(timestamp) = &mut self.timestamp {
            timestamp.value = timestamp.value.wrapping_add(1);
        }
        Segment {
            seq: TcpSeqNumber(seq as i32),
            ack: TcpSeqNumber(self.acking as i32),
            flags: Flags {
                ack: true,
                ..Flags::default()
            },
            window: u16::MAX,
            len,
            timestamp: self.timestamp,
            ..Segment::default()
        }
    }

    /// An ordinary segment, with some of its fields changed.
    pub fn strange(&mut self, dice: &mut Dice<'_>) -> Segment {
        let (mss, sent) = (self.mss(), self.sent);
        let mut segment = self.ordinary(dice.pick(&[0, 0, 0, mss, mss, 1, 100, 4 * mss]));
        for _ in 0..dice.below(4) {
            self.change(&mut segment, sent, dice);
        }
        segment
    }

    fn change(&mut self, segment: &mut Segment, sent: u32, dice: &mut Dice<'_>) {
        let (mss, theirs) = (self.mss(), [self.heard, self.acking, self.latest]);
        match dice.below(12) {
            0 | 1 => {
                let ack = dice.near(&theirs, mss);
                if !is_before(self.heard, ack) {
                    self.acking = later(self.acking, ack);
                }
                segment.ack = TcpSeqNumber(ack as i32);
            }
            2 | 3 => {
                self.sent = sent;
                segment.seq = TcpSeqNumber(dice.near(&[self.acked, sent, self.edge], mss) as i32);
            }
            4 | 5 => {
                let block = (dice.near(&theirs, mss), dice.near(&theirs, mss));
                segment.sack = [Some(block), segment.sack[0], segment.sack[1]];
            }
            6 => segment.window = dice.pick(&[0, 1, 2, 10, 100, 1000, 5000]),
            7 => segment.flags.fin = true,
            8 => {
                let bits = dice.below(128);
                let [syn, no_ack, fin, rst, psh, ece, cwr] =
                    std::array::from_fn(|bit| bits >> bit & 1 == 1);
                segment.flags = Flags {
                    syn,
                    ack: !no_ack,
                    fin,
                    rst,
                    psh,
                    ece,
                    cwr,
                };
            }
            9 => (segment.flags.ece, segment.ecn) = (dice.flip(), Ecn::Congested),
            10 => {
                segment.timestamp = self.timestamp.filter(|_| dice.flip()).map(|own| Timestamp {
                    value: dice.near(&[own.value], 1000),
                    echo: dice.near(&[own.echo], 1000),
                });
            }
            _ => segment.len = dice.near(&[mss], mss) % 60_000,
        }
    }
}

pub fn is_before(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

fn later(a: u32, b: u32) -> u32 {
    if is_before(a, b) { b } else { a }
}

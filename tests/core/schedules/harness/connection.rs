//! What the applications of one connection mean to do, and what has come of it.

use std::ops::Range;

use smoltcp::time::{Duration, Instant};

use super::Gap;
use super::numbering::Numbering;
use longhaul::wire::{Side, Sides};

#[derive(Debug, Clone, Copy)]
pub struct Plan {
    /// By their sources.
    pub streams: Sides<Stream>,
    pub numbering: Numbering,
}

/// The source writes, pauses, writes, pauses and closes. The reader reads a little, and then
/// nothing until its pause is over. Each counts time from when its own socket was established.
#[derive(Debug, Clone, Copy)]
pub struct Stream {
    pub writes: [u64; 2],
    pub write_pause: Duration,
    pub close_pause: Duration,
    /// The reader's.
    pub buffer: u64,
    pub read_first: u64,
    pub read_pause: Duration,
}

impl Stream {
    pub fn length(&self) -> u64 {
        self.writes[0] + self.writes[1]
    }

    /// Where the receiver stands while the applications pause.
    pub fn resting_position(&self) -> u64 {
        match self.read_pause {
            Duration::ZERO => self.writes[0],
            _ => self.writes[0].min(self.read_first + self.buffer),
        }
    }
}

/// All that comes in `Sides` is indexed by the source of the direction.
#[derive(Debug)]
pub struct Connection {
    /// How many connections have had its ports before.
    pub generation: usize,
    pub opened: Instant,
    pub streams: Sides<Stream>,
    pub isns: Sides<u32>,
    /// The TSvals at time zero.
    pub clocks: Sides<Option<u32>>,
    /// They choose the bytes.
    pub keys: Sides<u64>,
    pub progress: Sides<Progress>,
    /// The server's socket has been established, so it takes no other SYN for this connection.
    pub is_accepted: bool,
    /// The gap that hid its handshake.
    pub gap: Option<Gap>,
    /// The gateway has lost what it held of it.
    pub is_forgotten: bool,
    pub is_excused: bool,
    fate: Option<Fate>,
}

/// Positions in a stream, in which the FIN takes up one.
#[derive(Debug, Clone, Copy, Default)]
pub struct Progress {
    pub acked: u64,
    pub received: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// Both streams and both FINs have arrived.
    Whole,
    Aborted,
    Lost {
        how: Loss,
        is_excused: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    Reset,
    TimedOut,
    Hung,
}

impl Connection {
    pub fn new(
        generation: usize,
        opened: Instant,
        streams: Sides<Stream>,
        isns: Sides<u32>,
        clocks: Sides<Option<u32>>,
        keys: Sides<u64>,
    ) -> Self {
        Self {
            generation,
            opened,
            streams,
            isns,
            clocks,
            keys,
            progress: Sides::default(),
            is_accepted: false,
            gap: None,
            is_forgotten: false,
            is_excused: false,
            fate: None,
        }
    }

    pub fn bytes(&self, source: Side, positions: Range<u64>) -> impl Iterator<Item = u8> + use<> {
        let key = self.keys[source];
        positions.map(move |position| {
            let mixed = (key ^ position).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            (mixed.wrapping_mul(mixed >> 32 | 1) >> 56) as u8
        })
    }

    pub fn tsval(&self, host: Side, now: Instant) -> Option<u32> {
        self.clocks[host].map(|start| start.wrapping_add(now.total_millis() as u32))
    }

    /// The sequence number of a position.
    pub fn number(&self, source: Side, position: u64) -> u32 {
        self.isns[source].wrapping_add(1 + position as u32)
    }

    /// Whether a sequence number lies within the stream, or just past its FIN.
    pub fn covers(&self, source: Side, number: u32) -> bool {
        u64::from(number.wrapping_sub(self.number(source, 0))) <= self.streams[source].length() + 1
    }

    /// What the source has had acknowledged and the receiver lacks, which only the gateway can have.
    pub fn held(&self, source: Side) -> Range<u64> {
        let progress = self.progress[source];
        progress.received..progress.acked.max(progress.received)
    }

    /// One of its receivers expects a number that the gateway held for `earlier`.
    pub fn stands_within(&self, earlier: &Self) -> bool {
        let stands = |source: Side| {
            let next = self.number(source, self.progress[source].received);
            let position = next.wrapping_sub(earlier.number(source, 0));
            earlier.held(source).contains(&position.into())
        };
        self.is_accepted && !earlier.is_forgotten && Side::BOTH.into_iter().any(stands)
    }

    pub fn fate(&self) -> Option<Fate> {
        self.fate
    }

    pub fn on_received(&mut self, source: Side, position: u64) {
        self.progress[source].received = position;
        let is_whole =
            |source: Side| self.progress[source].received > self.streams[source].length();
        if Side::BOTH.into_iter().all(is_whole) {
            self.fate.get_or_insert(Fate::Whole);
        }
    }

    pub fn abort(&mut self) {
        self.fate.get_or_insert(Fate::Aborted);
    }

    pub fn lose(&mut self, how: Loss) {
        let is_excused = self.is_excused;
        self.fate.get_or_insert(Fate::Lost { how, is_excused });
    }
}

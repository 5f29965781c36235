//! The connections that pass unspliced, and whose terms are known.

use std::collections::HashMap;

use slab::Slab;
use smoltcp::time::{Duration, Instant};

use super::checkpoint::Checkpoint;
use crate::congestion::RESUME_WITHIN;
use crate::relay::journal::Record;
use crate::wire::frame::{Side, Sides};
use crate::wire::key::{Key, shrink_if_sparse};
use crate::wire::parse::Packet;

/// A connection is forgotten after this long a silence. Keepalives usually come every two hours.
const LIFETIME: Duration = Duration::from_secs(3 * 3600);
/// This many segments in a row that do not fit show that the ports have been used anew.
const MOST_STRAYS: u8 = 8;
/// What a host has said holds for this long, which is more than the longest round trip.
const FRESH: Duration = Duration::from_secs(2);
/// A WAN sender would take data that we have let pass, and then do not acknowledge, for lost. So we
/// wait this long for a moment when the LAN host has acknowledged all of it.
const PATIENCE: Duration = Duration::from_secs(1);
/// The pause after a take-up was refused, and the unit of the pause after one that did not last.
const RETRY: Duration = Duration::from_secs(1);
const MOST_DOUBLINGS: u8 = 8;
/// Slots looked at in one search for a connection to forget.
const EVICTION_SCAN: usize = 16;

#[derive(Debug)]
pub struct Dormant {
    pub checkpoint: Checkpoint,
    pub record: Record,
    /// Take-ups in a row that did not last.
    pub setbacks: u8,
    /// It has been spliced, and has not been seen since.
    pub has_gap: bool,
    since: Instant,
    not_before: Instant,
    heard: Sides<Option<Instant>>,
    /// Since when both hosts have been heard.
    ready_since: Option<Instant>,
    strays: u8,
}

/// What a segment has shown of a dormant connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sighting {
    Passing,
    /// It can be taken up now.
    Ready,
    /// It has ended, or it can no longer be spliced.
    Over,
}

impl Dormant {
    /// Nothing may be owed any more.
    pub fn new(now: Instant, mut checkpoint: Checkpoint, setbacks: u8) -> Self {
        for side in Side::BOTH {
            checkpoint.streams[side].delivered = checkpoint.streams[side].end;
        }
        Self {
            has_gap: checkpoint.hosts.wan.cwnd > 0,
            since: checkpoint.seen,
            checkpoint,
            record: Record::default(),
            setbacks,
            not_before: now + RETRY * ((1 << setbacks.min(MOST_DOUBLINGS)) - 1),
            heard: Sides::default(),
            ready_since: None,
            strays: 0,
        }
    }

    /// `segment_size` is that of the segments which an offloaded frame stands for.
    pub fn observe(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        segment_size: Option<u16>,
    ) -> Sighting {
        let (from, segment, checkpoint) = (packet.from, &packet.segment, &mut self.checkpoint);
        if segment.flags.syn && segment.seq == checkpoint.hosts[from].initial_seq {
            return Sighting::Passing;
        }
        if segment.flags.syn || segment.flags.rst || packet.unspliceable.is_some() {
            return Sighting::Over;
        }
        let Some(at) = checkpoint.locate(now, from, segment) else {
            self.strays += 1;
            return match self.strays >= MOST_STRAYS || segment.flags.fin {
                true => Sighting::Over,
                false => Sighting::Passing,
            };
        };
        self.strays = 0;
        if checkpoint.advance(now, packet, at) {
            self.heard[from] = Some(now);
        }
        let size = segment_size.map_or(segment.len, |size| segment.len.min(size.into()));
        let streams = &mut checkpoint.streams;
        streams[from].segment_size = streams[from].segment_size.max(size);
        if streams.lan.fin.is_some() && streams.wan.fin.is_some() {
            Sighting::Over
        } else if self.is_ready(now) {
            Sighting::Ready
        } else {
            Sighting::Passing
        }
    }

    /// The relay cannot take it up now.
    pub fn postpone(&mut self, now: Instant) {
        self.not_before = now + RETRY;
    }

    /// The checkpoint to go on from, without a congestion window that is out of date.
    pub fn resume(&self, now: Instant) -> Checkpoint {
        let mut checkpoint = self.checkpoint;
        if now > self.since + RESUME_WITHIN {
            checkpoint.hosts.wan.cwnd = 0;
        }
        checkpoint
    }

    fn is_ready(&mut self, now: Instant) -> bool {
        let streams = &self.checkpoint.streams;
        let is_known = |side: Side| {
            let is_closing = streams[side].fin.is_some() && !streams[side].is_closed();
            self.heard[side].is_some_and(|at| now <= at + FRESH) && !is_closing
        };
        if now < self.not_before || !Side::BOTH.into_iter().all(is_known) {
            self.ready_since = None;
            return false;
        }
        let since = *self.ready_since.get_or_insert(now);
        streams.wan.highest <= streams.wan.delivered || now >= since + PATIENCE
    }
}

#[derive(Debug, Default)]
pub struct DormantTable {
    entries: Slab<Box<Dormant>>,
    slots: HashMap<Key, usize>,
    hand: usize,
}

impl DormantTable {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&mut self, key: &Key) -> Option<&mut Dormant> {
        if self.entries.is_empty() {
            return None;
        }
        Some(&mut self.entries[*self.slots.get(key)?])
    }

    /// There must be none with its key.
    pub fn insert(&mut self, dormant: Dormant) {
        let key = dormant.checkpoint.key;
        self.slots.insert(key, self.entries.insert(dormant.into()));
    }

    pub fn remove(&mut self, key: &Key) -> Option<Box<Dormant>> {
        let dormant = self.entries.remove(self.slots.remove(key)?);
        shrink_if_sparse(&mut self.slots);
        Some(dormant)
    }

    /// One of the least valuable. A handshake that nothing has followed may be part of a flood.
    pub fn victim(&mut self) -> Option<Key> {
        let worth = |it: &Checkpoint| (it.seen > it.opened, it.seen);
        let slots = self.turn_hand(EVICTION_SCAN);
        let candidates = slots.filter_map(|slot| Some(&self.entries.get(slot)?.checkpoint));
        Some(candidates.min_by_key(|it| worth(it))?.key)
    }

    /// Those among the next so many `slots` that have been silent for too long since `began`.
    pub fn expired(&mut self, now: Instant, began: Instant, slots: usize) -> Vec<Key> {
        let slots = self.turn_hand(slots);
        let checkpoints = slots.filter_map(|slot| Some(&self.entries.get(slot)?.checkpoint));
        let expired = checkpoints.filter(|it| now > it.seen.max(began) + LIFETIME);
        expired.map(|it| it.key).collect()
    }

    fn turn_hand(&mut self, steps: usize) -> impl Iterator<Item = usize> + use<> {
        let (from, slots) = (self.hand, self.entries.capacity().max(1));
        self.hand = (from + steps) % slots;
        (0..steps.min(slots)).map(move |step| (from + step) % slots)
    }
}

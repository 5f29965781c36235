//! Every connection that the relay knows, found by key, and the order in which they need attention.

use std::collections::{BTreeSet, HashMap, VecDeque};

use slab::Slab;
use smoltcp::wire::IpAddress;

use super::checkpoint::Checkpoint;
use super::connection::{Connection, State};
use super::stats::listing::{Cursor, Page};
use crate::units::Instant;
use crate::wire::{Key, Side, Sides};

/// One search for a connection to forget looks at so many slots, and so many candidates in them.
const SEARCH: (usize, usize) = (1024, 64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(usize);

/// What a connection counts as. Each kind has its own limit.
#[derive(Debug, Clone, Copy)]
pub enum Kind {
    Handshake,
    /// A handshake that is followed only for its terms.
    Watched,
    Flow,
    Dormant,
    Timed,
}

const KINDS: usize = Kind::Timed as usize + 1;

#[derive(Debug)]
struct Entry {
    connection: Connection,
    kinds: [bool; KINDS],
    /// The hosts for which it is listed among the outages.
    awaits: Sides<bool>,
    timer: Option<Instant>,
    ready: bool,
}

#[derive(Debug, Default)]
pub struct Table {
    entries: Slab<Box<Entry>>,
    /// The standard hasher is keyed at random, so nobody can choose ports that collide.
    ids: HashMap<Key, Id>,
    /// Frames come in runs of one connection, and comparing a key is cheaper than hashing it.
    latest: usize,
    counts: [usize; KINDS],
    ready: VecDeque<Id>,
    timers: BTreeSet<(Instant, Id)>,
    /// The flows that wait for a silent host, by its address.
    outages: BTreeSet<(IpAddress, Id)>,
    search_hand: usize,
}

impl Table {
    pub fn count(&self, kind: Kind) -> usize {
        self.counts[kind as usize]
    }

    pub fn ids(&self) -> Vec<Id> {
        self.entries.iter().map(|(index, _)| Id(index)).collect()
    }

    /// The connections in the next `slots` places, and where to go on if there are more.
    pub fn page(&self, from: Cursor, slots: usize) -> Page<&Connection> {
        let (entries, next) = from.page(&self.entries, slots);
        (entries.iter().map(|it| &it.connection).collect(), next)
    }

    pub fn find(&mut self, key: &Key) -> Option<Id> {
        let latest = self.entries.get(self.latest);
        if latest.is_none_or(|entry| entry.connection.key != *key) {
            self.latest = self.ids.get(key)?.0;
        }
        Some(Id(self.latest))
    }

    pub fn get(&mut self, id: Id) -> &mut Connection {
        &mut self.entries[id.0].connection
    }

    /// There must be none with that key.
    pub fn insert(&mut self, key: Key) -> Id {
        let id = Id(self.entries.insert(Box::new(Entry {
            connection: Connection::new(key),
            kinds: [false; KINDS],
            awaits: Sides::default(),
            timer: None,
            ready: false,
        })));
        self.ids.insert(key, id);
        id
    }

    /// Brings the counts and the outages up to date after a connection has changed.
    pub fn recount(&mut self, id: Id) {
        let entry = &mut *self.entries[id.0];
        let connection = &mut entry.connection;
        let is_for_splice = connection.handshake().map(|it| it.is_for_splice());
        let kinds = [
            is_for_splice == Some(true),
            is_for_splice == Some(false),
            connection.state.flow().is_some(),
            matches!(connection.state, State::Dormant(_)),
            connection.timed.is_some(),
        ];
        for ((count, was), is) in self.counts.iter_mut().zip(&mut entry.kinds).zip(kinds) {
            *count = *count + usize::from(is) - usize::from(std::mem::replace(was, is));
        }
        for side in Side::BOTH {
            let flow = connection.state.flow();
            let waits = flow.is_some_and(|it| it.legs[side].sender.awaits_path());
            if std::mem::replace(&mut entry.awaits[side], waits) != waits {
                let outage = (connection.key.hosts[side].addr, id);
                match waits {
                    true => self.outages.insert(outage),
                    false => self.outages.remove(&outage),
                };
            }
        }
    }

    /// Takes one of the flows that wait for `host` off the list.
    pub fn take_waiting(&mut self, host: IpAddress) -> Option<Id> {
        let waiting = (host, Id(0))..=(host, Id(usize::MAX));
        let outage = *self.outages.range(waiting).next()?;
        self.outages.take(&outage).map(|(_, id)| id)
    }

    /// Has the connection serviced in the next poll.
    pub fn wake(&mut self, id: Id) {
        if !std::mem::replace(&mut self.entries[id.0].ready, true) {
            self.ready.push_back(id);
        }
    }

    /// Removes a serviced connection if nothing is left of it. If not, sets its timer, if that brings
    /// it forward. Most ACKs put a deadline off, and one needless wake-up is cheaper than moving the
    /// timer for each.
    pub fn put_back(&mut self, id: Id) {
        let entry = &mut self.entries[id.0];
        if entry.kinds == [false; KINDS] && !entry.ready {
            if let Some(at) = entry.timer {
                self.timers.remove(&(at, id));
            }
            self.ids.remove(&self.entries.remove(id.0).connection.key);
            // Gives back the room that a flood of connections has left.
            let ample = 2 * self.ids.len().max(512);
            if self.ids.capacity() > 4 * ample {
                self.ids.shrink_to(ample);
            }
            return;
        }
        let deadline = entry.connection.deadline();
        let Some(at) = deadline.filter(|&at| entry.timer.is_none_or(|old| at < old)) else {
            return;
        };
        if let Some(old) = entry.timer.replace(at) {
            self.timers.remove(&(old, id));
        }
        self.timers.insert((at, id));
    }

    /// Wakes the connections whose timer is due.
    pub fn fire(&mut self, now: Instant) {
        while let Some(&(_, id)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.timers.pop_first();
            self.entries[id.0].timer = None;
            self.wake(id);
        }
    }

    pub fn next_ready(&mut self) -> Option<Id> {
        let id = self.ready.pop_front()?;
        self.entries[id.0].ready = false;
        Some(id)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let at_once = self.ready.front().map(|_| Instant::ZERO);
        at_once.or(self.timers.first().map(|(at, _)| *at))
    }

    /// A flow that may make way for a new one, if a short search finds one.
    pub fn find_evictable(&mut self, now: Instant) -> Option<Id> {
        let flows = self.search(|state| matches!(state, State::Spliced(_)));
        flows.into_iter().find(|&id| {
            self.wake(id);
            let flow = self.get(id).state.flow_mut();
            flow.is_some_and(|it| it.makes_way(now))
        })
    }

    /// One of the least valuable. A handshake that nothing has followed may be part of a flood.
    pub fn find_needless_dormant(&mut self) -> Option<Id> {
        let dormant = self.search(|state| matches!(state, State::Dormant(_)));
        let value = |it: &Checkpoint| (it.seen > it.opened, it.seen);
        let value_of = |id: &Id| match &self.entries[id.0].connection.state {
            State::Dormant(it) => Some(value(&it.checkpoint)),
            _ => None,
        };
        dormant.into_iter().min_by_key(value_of)
    }

    /// The next few connections in such a state. Each search goes on where the last has ended.
    fn search(&mut self, is_wanted: fn(&State) -> bool) -> Vec<Id> {
        let ((most_slots, most_found), slots) = (SEARCH, self.entries.capacity());
        let found = (0..most_slots.min(slots)).filter_map(|_| {
            self.search_hand = (self.search_hand + 1) % slots;
            let entry = self.entries.get(self.search_hand)?;
            is_wanted(&entry.connection.state).then_some(Id(self.search_hand))
        });
        found.take(most_found).collect()
    }
}

//! The spliced flows, found by key, and the order in which they need attention.

pub mod outages;

use std::collections::{BTreeSet, HashMap, VecDeque};

use slab::Slab;
use smoltcp::time::Instant;

use super::flow::{Eviction, Flow};
use super::stats::destinations::StatsId;
use super::stats::listing::Cursor;
use crate::wire::frame::Sides;
use crate::wire::key::{Key, shrink_if_sparse};

/// Slots looked at in one search for an idle flow.
const EVICTION_SCAN: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowId(usize);

impl FlowId {
    pub const FIRST: Self = Self(0);
    pub const LAST: Self = Self(usize::MAX);
}

#[derive(Debug)]
pub struct Entry {
    pub flow: Flow,
    pub stats_id: StatsId,
    /// The hosts for which it is listed among the relay's outages.
    pub awaits: Sides<bool>,
    timer: Option<Instant>,
    ready: bool,
}

#[derive(Debug, Default)]
pub struct Table {
    entries: Slab<Box<Entry>>,
    /// The standard hasher is keyed at random, so nobody can choose ports that collide.
    ids: HashMap<Key, FlowId>,
    /// Frames come in runs of one flow, and comparing a key is cheaper than hashing it.
    latest: usize,
    ready: VecDeque<FlowId>,
    timers: BTreeSet<(Instant, FlowId)>,
    eviction_hand: usize,
}

impl Table {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn ids(&self) -> Vec<FlowId> {
        self.entries
            .iter()
            .map(|(index, _)| FlowId(index))
            .collect()
    }

    /// The flows in the next `slots` places, and where to go on if there are more.
    pub fn page(
        &self,
        from: Cursor,
        slots: usize,
    ) -> (impl Iterator<Item = &Entry>, Option<Cursor>) {
        let (entries, next) = from.page(&self.entries, slots);
        (entries.map(Box::as_ref), next)
    }

    pub fn find(&mut self, key: &Key) -> Option<FlowId> {
        if self
            .entries
            .get(self.latest)
            .is_none_or(|entry| entry.flow.key() != key)
        {
            self.latest = self.ids.get(key)?.0;
        }
        Some(FlowId(self.latest))
    }

    pub fn get(&mut self, id: FlowId) -> &mut Entry {
        &mut self.entries[id.0]
    }

    pub fn insert(&mut self, flow: Flow, stats_id: StatsId) -> FlowId {
        let key = *flow.key();
        let id = FlowId(self.entries.insert(Box::new(Entry {
            flow,
            stats_id,
            awaits: Sides::default(),
            timer: None,
            ready: false,
        })));
        self.ids.insert(key, id);
        id
    }

    pub fn remove(&mut self, id: FlowId) -> Box<Entry> {
        let entry = self.entries.remove(id.0);
        self.ids.remove(entry.flow.key());
        shrink_if_sparse(&mut self.ids);
        if let Some(at) = entry.timer {
            self.timers.remove(&(at, id));
        }
        entry
    }

    /// Has the flow serviced in the next poll.
    pub fn wake(&mut self, id: FlowId) {
        if !std::mem::replace(&mut self.get(id).ready, true) {
            self.ready.push_back(id);
        }
    }

    /// Sets the flow's timer, if that brings it forward. Most ACKs put a deadline off, and one
    /// needless wake-up is cheaper than moving the timer for each.
    pub fn arm(&mut self, id: FlowId) {
        let entry = &mut self.entries[id.0];
        let Some(at) = entry
            .flow
            .deadline()
            .filter(|&at| entry.timer.is_none_or(|old| at < old))
        else {
            return;
        };
        if let Some(old) = entry.timer.replace(at) {
            self.timers.remove(&(old, id));
        }
        self.timers.insert((at, id));
    }

    /// Wakes the flows whose timer is due.
    pub fn fire(&mut self, now: Instant) {
        while let Some(&(_, id)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.timers.pop_first();
            self.get(id).timer = None;
            self.wake(id);
        }
    }

    pub fn next_ready(&mut self) -> Option<FlowId> {
        loop {
            let id = self.ready.pop_front()?;
            if self
                .entries
                .get_mut(id.0)
                .is_some_and(|entry| std::mem::take(&mut entry.ready))
            {
                return Some(id);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        if self.ready.is_empty() {
            self.timers.first().map(|(at, _)| *at)
        } else {
            Some(Instant::ZERO)
        }
    }

    /// A flow that may make way for a new one, if a short search finds one. Those in doubt ask
    /// their hosts, so that a later search knows.
    pub fn find_evictable(&mut self, now: Instant) -> Option<FlowId> {
        let slots = self.entries.len().max(1);
        (0..EVICTION_SCAN.min(slots)).find_map(|_| {
            self.eviction_hand = (self.eviction_hand + 1) % slots;
            let id = FlowId(self.eviction_hand);
            let flow = &mut self.entries.get_mut(id.0)?.flow;
            let eviction = flow.eviction(now);
            if eviction == Eviction::NeedsKeepalive {
                flow.ask_hosts(now);
                self.wake(id);
            }
            (eviction == Eviction::Evictable).then_some(id)
        })
    }
}

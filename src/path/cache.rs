//! What the flows to one remote address have learned of the path to it (RFC 9040).

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::Path;
use crate::units::{Duration, Instant, Rate};

/// How long a measured rate is trusted.
const LIFETIME: Duration = Duration::from_secs(600);
/// A busy flow takes a reading at least once in this many round trips.
const BUSY_RTTS: u32 = 2;
/// Addresses in each of the two generations.
const GENERATION: usize = 8192;

/// The remote addresses that were used last.
#[derive(Debug, Default)]
pub struct HostCache(Mutex<[HashMap<IpAddr, Arc<HostEntry>>; 2]>);

impl HostCache {
    pub fn get(&self, address: IpAddr) -> Arc<HostEntry> {
        let mut generations = self.0.lock();
        let [young, old] = &mut *generations;
        if let Some(remote) = young.get(&address) {
            return remote.clone();
        }
        let remote = old.remove(&address).unwrap_or_default();
        if young.len() >= GENERATION {
            *old = std::mem::take(young);
        }
        young.insert(address, remote.clone());
        remote
    }

    pub fn capacities(&self) -> Vec<(IpAddr, Capacity)> {
        let generations = self.0.lock();
        let known = |(address, entry): (&IpAddr, &Arc<HostEntry>)| {
            Some((*address, entry.knowledge()?.capacity?))
        };
        let oldest_first = generations.iter().rev().flatten();
        oldest_first.filter_map(known).collect()
    }

    pub fn remember(&self, address: IpAddr, capacity: Capacity) {
        if let Some(mut known) = self.get(address).knowledge() {
            known.capacity = Some(capacity);
        }
    }
}

#[derive(Debug, Default)]
pub struct HostEntry(Mutex<PathState>);

#[derive(Debug, Default)]
struct PathState {
    capacity: Option<Capacity>,
    /// A flow is using the path, or has just jumped to its capacity.
    busy_until: Option<Instant>,
}

/// What one flow lately got through the path.
#[derive(Debug, Clone, Copy)]
pub struct Capacity {
    pub rate: Rate,
    pub rtt: Duration,
    pub at: Instant,
}

impl HostEntry {
    pub(super) fn is_known(&self) -> bool {
        self.knowledge().is_some_and(|it| it.capacity.is_some())
    }

    /// RFC 9959, 3.1.
    pub(super) fn observe(&self, path: &Path) {
        let (Some(mut known), estimate) = (self.knowledge(), &path.estimate) else {
            return;
        };
        let old = known.capacity.filter(|it| path.now < it.at + LIFETIME);
        if estimate.capacity(old.map_or(Rate::ZERO, |it| it.rate)) == estimate.rate {
            known.capacity = Some(Capacity {
                rate: estimate.rate,
                rtt: path.min_rtt,
                at: path.now,
            });
        }
        if !estimate.app_limited {
            known.busy_until = Some(path.now + path.smoothed_rtt * BUSY_RTTS);
        }
    }

    /// The capacity, for one flow at a time and only while the path is idle (RFC 9959, 3.2).
    pub(super) fn claim(&self, now: Instant) -> Option<Capacity> {
        let mut known = self.knowledge()?;
        let is_idle = known.busy_until.is_none_or(|until| now >= until);
        let capacity = known
            .capacity
            .filter(|it| is_idle && now < it.at + LIFETIME)?;
        known.busy_until = Some(now + capacity.rtt * BUSY_RTTS);
        Some(capacity)
    }

    pub(super) fn forget(&self) {
        if let Some(mut known) = self.knowledge() {
            known.capacity = None;
        }
    }

    /// `None` while another worker is at it. No packet waits for what is only a hint.
    fn knowledge(&self) -> Option<MutexGuard<'_, PathState>> {
        self.0.try_lock()
    }
}

#[cfg(test)]
#[path = "../../tests/unit/path/cache.rs"]
mod tests;

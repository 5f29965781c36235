//! What the flows to one remote address have learned of the path to it (RFC 9040).

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use smoltcp::time::{Duration, Instant};

use crate::units::Rate;

/// Addresses in each of the two generations.
const GENERATION: usize = 8192;

/// The remote addresses that were used last.
#[derive(Debug, Default)]
pub struct HostCache(Mutex<[HashMap<IpAddr, Arc<HostEntry>>; 2]>);

impl HostCache {
    pub fn get(&self, address: IpAddr) -> Arc<HostEntry> {
        let mut generations = self.0.lock().unwrap_or_else(PoisonError::into_inner);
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
        let generations = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let known = |(address, entry): (&IpAddr, &Arc<HostEntry>)| {
            Some((*address, entry.knowledge()?.capacity?))
        };
        generations
            .iter()
            .rev()
            .flatten()
            .filter_map(known)
            .collect()
    }

    pub fn remember(&self, address: IpAddr, capacity: Capacity) {
        if let Some(mut known) = self.get(address).knowledge() {
            known.capacity = Some(capacity);
        }
    }
}

#[derive(Debug, Default)]
pub struct HostEntry(Mutex<Knowledge>);

#[derive(Debug, Default)]
pub(super) struct Knowledge {
    pub capacity: Option<Capacity>,
    /// From the busy flow that took a reading last.
    pub report: Option<Report>,
    /// Flows that have used it, which gives each a number.
    pub flows: u64,
}

/// What one flow lately got through the path.
#[derive(Debug, Clone, Copy)]
pub struct Capacity {
    pub rate: Rate,
    pub rtt: Duration,
    pub at: Instant,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Report {
    pub flow: u64,
    pub rate: Rate,
    pub at: Instant,
}

impl HostEntry {
    /// `None` while another worker is at it. No packet waits for what is only a hint.
    pub(super) fn knowledge(&self) -> Option<MutexGuard<'_, Knowledge>> {
        self.0.try_lock().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_in_use_are_kept_and_the_others_make_way() {
        let host_cache = HostCache::default();
        let address = |n: usize| IpAddr::from((n as u32).to_be_bytes());
        let (used, unused) = (host_cache.get(address(0)), host_cache.get(address(1)));
        for n in 2..5 * GENERATION {
            host_cache.get(address(n));
            assert!(n % 1000 != 0 || Arc::ptr_eq(&used, &host_cache.get(address(0))));
        }
        assert_eq!(Arc::strong_count(&unused), 1);
        let held: usize = host_cache.0.lock().unwrap().iter().map(HashMap::len).sum();
        assert!(held <= 2 * GENERATION);
    }
}

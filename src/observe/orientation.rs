//! Which end of a connection lies across the WAN.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;

use super::connection::Connection;
use super::decode::FlowKey;
use crate::units::Duration;

/// One end is the remote one if it is this many times as far as the other, and further than this.
const FURTHER: (u32, Duration) = (2, Duration::from_millis(1));
/// The hosts whose side is remembered.
const MOST_HOSTS: usize = 1 << 16;

#[derive(Debug, Default)]
pub struct Orientation {
    /// How much more often each host has been the remote end than the near one.
    votes: HashMap<IpAddr, i64>,
}

impl Orientation {
    pub fn learn(&mut self, key: &FlowKey, connection: &Connection) {
        let Some(remote) = by_distance(connection.distances()) else {
            return;
        };
        for (end, vote) in [(remote, 1), (1 - remote, -1)] {
            let host = key.ends[end].0;
            if self.votes.len() < MOST_HOSTS || self.votes.contains_key(&host) {
                *self.votes.entry(host).or_default() += vote;
            }
        }
    }

    /// Each kind of evidence counts only if the ones before it say nothing.
    pub fn remote_end(&self, key: &FlowKey, connection: &Connection, lan: &[IpNet]) -> usize {
        let hosts = key.ends.map(|(host, _)| host);
        let distances = connection.distances();
        // A delayed ACK can make a near host seem far, so one distance alone counts for little.
        let alone = distances.map(|it| it.unwrap_or(FURTHER.1 * FURTHER.0));
        let vote = |host| self.votes.get(&host).map_or(0, |it| it.signum());
        greater(hosts.map(|host| !lan.iter().any(|prefix| prefix.contains(&host))))
            .or_else(|| greater(hosts.map(vote)))
            .or_else(|| by_distance(distances))
            .or_else(|| greater(hosts.map(|host| !is_private(host))))
            .or_else(|| by_distance(alone.map(Some)))
            .unwrap_or(1 - connection.first)
    }
}

fn by_distance(distances: [Option<Duration>; 2]) -> Option<usize> {
    let distances = [distances[0]?, distances[1]?];
    let far = greater(distances)?;
    (distances[far] > (distances[1 - far] * FURTHER.0).max(FURTHER.1)).then_some(far)
}

fn greater<T: Ord>([one, other]: [T; 2]) -> Option<usize> {
    (one != other).then_some(usize::from(other > one))
}

pub fn is_private(host: IpAddr) -> bool {
    match host {
        IpAddr::V4(host) => host.is_private() || host.is_link_local(),
        IpAddr::V6(host) => host.is_unique_local() || host.is_unicast_link_local(),
    }
}

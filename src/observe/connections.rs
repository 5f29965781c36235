//! The connections of a capture, which are counted up by their remote prefixes when they end.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;

use super::connection::Connection;
use super::copies::Copies;
use super::decode::{FlowKey, Packet};
use super::orientation::{Orientation, is_private};
use super::{Options, PathReport};
use crate::relay::PrefixLengths;

/// Connections are kept in two generations of this many. One that is silent while a whole
/// generation fills is counted up, and is a new one if it goes on.
const GENERATION: usize = 1 << 16;
/// Further prefixes are counted together, under the prefix of length zero.
const MOST_PATHS: usize = 1 << 16;

#[derive(Debug, Default)]
pub struct Connections {
    options: Options,
    young: HashMap<FlowKey, Box<Connection>>,
    old: HashMap<FlowKey, Box<Connection>>,
    copies: Copies,
    orientation: Orientation,
    pub paths: BTreeMap<IpNet, PathReport>,
    /// Frames that showed a packet again.
    pub copied_frames: u64,
}

impl Connections {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            ..Self::default()
        }
    }

    /// What follows belongs to another capture.
    pub fn end_capture(&mut self) {
        self.copies = Copies::default();
        let all = [&mut self.old, &mut self.young].map(std::mem::take);
        self.count_up(all.into_iter().flatten());
    }

    pub fn on_packet(&mut self, packet: &Packet) {
        let known = self.young.get_mut(&packet.key);
        let Some(connection) = known.filter(|it| !it.is_replaced_by(packet)) else {
            self.open(packet);
            return self.on_packet(packet);
        };
        let original = match connection.is_seen_elsewhere(packet) {
            true => Some(packet.key),
            false => self.copies.original(packet, connection.rtt()),
        };
        self.copied_frames += u64::from(original.is_some());
        if original != Some(packet.key) {
            connection.on_packet(packet);
        }
        // Of a connection on both sides of a NAT, the one with the host's own address counts.
        if let Some(other) = original.filter(|it| *it != packet.key) {
            let rank = |it: &FlowKey| (it.ends.iter().filter(|end| is_private(end.0)).count(), *it);
            let translated = std::cmp::min_by_key(packet.key, other, rank);
            if let Some(connection) = self.young.get_mut(&translated) {
                connection.is_translation = true;
            }
        }
    }

    /// Gives the packet a young connection.
    fn open(&mut self, packet: &Packet) {
        let key = packet.key;
        let connection = match self.young.remove(&key).or_else(|| self.old.remove(&key)) {
            Some(earlier) if !earlier.is_replaced_by(packet) => earlier,
            replaced => {
                self.count_up(replaced.map(|it| (key, it)));
                Box::new(Connection::new(packet))
            }
        };
        if self.young.len() >= GENERATION {
            let silent = std::mem::replace(&mut self.old, std::mem::take(&mut self.young));
            self.count_up(silent);
        }
        self.young.insert(key, connection);
    }

    /// All have their say on which hosts are near before any is placed.
    fn count_up(&mut self, connections: impl IntoIterator<Item = (FlowKey, Box<Connection>)>) {
        let mut connections = Vec::from_iter(connections);
        connections.retain(|(_, it)| !it.is_translation);
        for (key, connection) in &connections {
            self.orientation.learn(key, connection);
        }
        for (key, connection) in connections {
            let lan = &self.options.lan;
            let remote = self.orientation.remote_end(&key, &connection, lan);
            let prefix = self.prefix_of(key.ends[remote].0);
            let path = self.paths.entry(prefix).or_default();
            path.prefix = prefix;
            connection.add_to(path, remote);
        }
    }

    fn prefix_of(&self, address: IpAddr) -> IpNet {
        let (ipv4, ipv6) = self.options.prefix_lengths;
        let prefix = PrefixLengths { ipv4, ipv6 }.prefix_of(address);
        match self.paths.len() < MOST_PATHS || self.paths.contains_key(&prefix) {
            true => prefix,
            false => IpNet::new_assert(address, 0).trunc(),
        }
    }
}

//! Measures paths from traffic that nothing has touched: frames go in, and a report for each remote
//! prefix comes out. Memory is bounded however many frames there are.

mod connection;
mod decode;
mod direction;
pub mod file;
mod limit;
mod orientation;
mod path;
mod rtt;

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use smoltcp::time::{Duration, Instant};

use crate::wire::Unreadable;
use connection::Connection;
use decode::FlowKey;
use orientation::Orientation;

pub use decode::LinkType;
pub use limit::Limit;
pub use path::{DirectionReport, Gain, PathReport, Verdict};

/// Connections are kept in two generations of this many. One that is silent while a whole
/// generation fills is counted up, and is a new one if it goes on.
const GENERATION: usize = 1 << 16;
/// Further prefixes are counted together, under the prefix of length zero.
const MOST_PATHS: usize = 1 << 16;

/// One frame of a capture.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    pub at: Instant,
    pub link: LinkType,
    /// As much of it as was captured.
    pub bytes: &'a [u8],
    /// On the wire.
    pub length: usize,
    /// Which of the capture's interfaces it is from.
    pub interface: u32,
}

#[derive(Debug, Clone)]
pub struct Options {
    /// The prefixes of the site's own hosts, if the operator has named them.
    pub lan: Vec<IpNet>,
    /// The lengths of the remote prefixes, for IPv4 and for IPv6.
    pub prefix_lengths: (u8, u8),
}

#[derive(Debug)]
pub struct Observer {
    prefix_lengths: (u8, u8),
    young: HashMap<FlowKey, Box<Connection>>,
    old: HashMap<FlowKey, Box<Connection>>,
    orientation: Orientation,
    paths: BTreeMap<IpNet, PathReport>,
    totals: Totals,
    /// The first frame's time, and the latest of any.
    span: Option<(Instant, Instant)>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Totals {
    pub frames: u64,
    /// They are neither TCP nor UDP over IP, or are later fragments.
    pub other_frames: u64,
    /// They end before their ports or their TCP header do.
    pub short_frames: u64,
    /// Their link type is not supported.
    pub foreign_frames: u64,
}

#[derive(Debug)]
pub struct Observation {
    /// The busiest comes first.
    pub paths: Vec<PathReport>,
    pub totals: Totals,
    pub duration: Duration,
}

impl Default for Options {
    /// The longest prefixes that are usually routed.
    fn default() -> Self {
        Self {
            lan: Vec::new(),
            prefix_lengths: (24, 48),
        }
    }
}

impl Observer {
    pub fn new(options: Options) -> Self {
        Self {
            prefix_lengths: options.prefix_lengths,
            young: HashMap::new(),
            old: HashMap::new(),
            orientation: Orientation::new(options.lan),
            paths: BTreeMap::new(),
            totals: Totals::default(),
            span: None,
        }
    }

    pub fn frames(&self) -> u64 {
        self.totals.frames
    }

    pub fn on_frame(&mut self, frame: &Frame<'_>) {
        self.totals.frames += 1;
        // Frames from several queues or files may be out of order, and time must not run backwards.
        let (_, latest) = self.span.get_or_insert((frame.at, frame.at));
        *latest = frame.at.max(*latest);
        let now = *latest;
        let packet = match decode::decode(frame) {
            Ok(packet) => packet,
            Err(_) if frame.link == LinkType::Unsupported => {
                return self.totals.foreign_frames += 1;
            }
            Err(Unreadable::Other) => return self.totals.other_frames += 1,
            Err(Unreadable::Short) => return self.totals.short_frames += 1,
        };
        if let Some(known) = self
            .young
            .get_mut(&packet.key)
            .filter(|it| !it.is_replaced_by(&packet))
        {
            return known.on_packet(now, &packet);
        }
        let earlier = self
            .young
            .remove(&packet.key)
            .or_else(|| self.old.remove(&packet.key));
        let mut connection = match earlier {
            Some(earlier) if !earlier.is_replaced_by(&packet) => earlier,
            replaced => {
                self.count_up(replaced.map(|it| (packet.key, it)));
                Box::new(Connection::new(now, &packet))
            }
        };
        connection.on_packet(now, &packet);
        if self.young.len() >= GENERATION {
            let silent = std::mem::replace(&mut self.old, std::mem::take(&mut self.young));
            self.count_up(silent);
        }
        self.young.insert(packet.key, connection);
    }

    pub fn finish(mut self) -> Observation {
        let all = [&mut self.old, &mut self.young].map(std::mem::take);
        self.count_up(all.into_iter().flatten());
        let mut paths = Vec::from_iter(self.paths.into_values());
        paths.sort_by_key(|path| std::cmp::Reverse(path.bytes()));
        Observation {
            paths,
            totals: self.totals,
            duration: self
                .span
                .map_or(Duration::ZERO, |(first, last)| last - first),
        }
    }

    /// All have their say on which hosts are near before any is placed.
    fn count_up(&mut self, connections: impl IntoIterator<Item = (FlowKey, Box<Connection>)>) {
        let connections = Vec::from_iter(connections);
        for (key, connection) in &connections {
            self.orientation.learn(key, connection);
        }
        for (key, connection) in connections {
            let remote = self.orientation.remote_end(&key, &connection);
            let prefix = self.prefix_of(key.ends[remote].0);
            let path = self
                .paths
                .entry(prefix)
                .or_insert_with(|| PathReport::new(prefix));
            path.add(*connection, remote);
        }
    }

    fn prefix_of(&self, address: IpAddr) -> IpNet {
        let (length, anywhere) = match address {
            IpAddr::V4(_) => (self.prefix_lengths.0, IpAddr::from(Ipv4Addr::UNSPECIFIED)),
            IpAddr::V6(_) => (self.prefix_lengths.1, IpAddr::from(Ipv6Addr::UNSPECIFIED)),
        };
        let prefix = IpNet::new(address, length)
            .unwrap_or(address.into())
            .trunc();
        match self.paths.len() < MOST_PATHS || self.paths.contains_key(&prefix) {
            true => prefix,
            false => IpNet::new_assert(anywhere, 0),
        }
    }
}

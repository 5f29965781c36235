//! What is to be simulated: links in a row, and the flows that cross them.

use std::ops::Range;

use smart_default::SmartDefault;

use crate::congestion::Algorithm;
use crate::lab::path::{FULL_FRAME, Path};
use crate::lab::transfers::{Arrivals, FollowUp};
use crate::units::{Duration, Rate, SaturatingSub, Size};

/// Ethernet, IPv4, and TCP with timestamps.
pub(super) const HEADERS: u32 = crate::path::HEADERS as u32;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Scenario {
    pub duration: Duration,
    /// The figures leave out this first part of the run.
    pub warmup: Duration,
    /// Payload bytes in a full segment.
    pub mss: u32,
    pub links: Vec<Bottleneck>,
    pub groups: Vec<Group>,
    /// A ping crosses all links and returns, at each of the run's samples.
    pub pings: bool,
    /// It comes after the duration, from the sender of the first group.
    pub follow_up: Option<FollowUp>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Bottleneck {
    pub path: Path,
    /// What the path becomes, and when.
    pub changes: Vec<(Duration, Path)>,
}

/// Flows that are alike, and are reported together.
#[derive(Debug, Clone, SmartDefault, PartialEq)]
pub struct Group {
    pub name: String,
    pub algorithm: Algorithm,
    pub count: usize,
    /// Outbound over every link, unless given.
    pub route: Option<Route>,
    /// The round trip with empty queues, if it is longer than that of the links alone.
    pub rtt: Option<Duration>,
    pub start: Duration,
    /// Each flow starts this long after the one before.
    pub stagger: Duration,
    pub stop: Option<Duration>,
    /// Each flow stops this long after its own start.
    pub lifetime: Option<Duration>,
    pub size: Option<Size>,
    /// Takes the place of `start`, `stagger` and `size`. It has a start for each of the flows.
    pub arrivals: Option<Arrivals>,
    /// The rate at which each flow's application supplies data.
    pub max_rate: Option<Rate>,
    /// With `None` the algorithm decides.
    pub ecn: Option<bool>,
    #[default(true)]
    pub sack: bool,
    #[default(true)]
    pub delayed_acks: bool,
    #[default(true)]
    pub timestamps: bool,
    /// A host's CUBIC or Reno is not: it sends whatever an ACK frees at once.
    #[default(true)]
    pub paced: bool,
    /// They share one estimate and one pace, with those of other groups that say so too.
    pub shared_bottleneck: bool,
    /// Their receiver is a gateway with `manage_downloads`, the same for all groups that say so.
    pub managed: bool,
    /// They yield to the others on their shared link.
    pub background: bool,
}

/// Routers are numbered from 0, and link `n` joins router `n` to router `n + 1`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Route {
    pub from: usize,
    pub to: usize,
}

impl Scenario {
    pub const DEFAULT_MSS: u32 = FULL_FRAME as u32 - HEADERS;

    /// All of `groups` over one path.
    pub fn dumbbell(path: Path, groups: Vec<Group>, duration: Duration) -> Self {
        let changes = Vec::new();
        Self {
            duration,
            mss: Self::DEFAULT_MSS,
            links: vec![Bottleneck { path, changes }],
            groups,
            ..Self::default()
        }
    }

    pub fn route(&self, group: &Group) -> Route {
        group.route.unwrap_or(Route {
            from: 0,
            to: self.links.len(),
        })
    }

    /// The round trip of a group's flows with empty queues.
    pub fn rtt(&self, group: &Group) -> Duration {
        group.rtt.unwrap_or_default().max(self.links_rtt(group))
    }

    /// The same, with a further group for each link whose way back carries a download.
    pub(super) fn with_downloads(&self) -> Self {
        let loaded = (0..self.links.len()).filter(|&link| self.links[link].path.download);
        let download = |link| Group {
            route: Some(Route {
                from: link + 1,
                to: link,
            }),
            ..Group::of_hosts(1)
        };
        let mut whole = self.clone();
        whole.groups.extend(loaded.map(download));
        whole
    }

    /// The part of that which the links account for.
    pub(super) fn links_rtt(&self, group: &Group) -> Duration {
        self.paths(group)
            .fold(Duration::ZERO, |sum, path| sum + path.rtt)
    }

    pub(super) fn narrowest(&self, group: &Group) -> Rate {
        let rates = self.paths(group).map(|path| path.rate);
        rates.min().unwrap_or_default()
    }

    /// Bytes on the wire in a full segment.
    pub(super) fn frame(&self) -> u64 {
        u64::from(self.mss + HEADERS)
    }

    /// The packets that fill every link for the whole run: a measure of the work.
    pub fn packets(&self) -> u64 {
        let back = |link: &Bottleneck| link.path.inbound_rate.filter(|_| self.pings);
        let rate = |link: &Bottleneck| link.top_rate().max(back(link).unwrap_or_default());
        let bytes = |link| rate(link).bytes_in(self.duration);
        let later = self.follow_up.iter().flat_map(FollowUp::reply_ends);
        let all = self.links.iter().map(bytes).chain(later);
        all.fold(0, u64::saturating_add) / self.frame()
    }

    /// The packets that fill every queue and the longest round trip: a measure of the memory.
    pub(super) fn packets_held(&self) -> u64 {
        let rtts = self.groups.iter().map(|group| self.rtt(group));
        let longest = rtts.max().unwrap_or_default();
        let bytes = |link: &Bottleneck| {
            let held = |path: &Path| {
                let wire = longest.saturating_sub(path.rtt) + path.longest_rtt();
                let buffer = path.outbound().buffer.max(path.inbound().buffer);
                link.top_rate()
                    .bytes_in(wire)
                    .saturating_add(buffer.bytes())
            };
            link.paths().map(held).max().unwrap_or(0)
        };
        self.links.iter().map(bytes).fold(0, u64::saturating_add) / self.frame()
    }

    fn paths(&self, group: &Group) -> impl Iterator<Item = &Path> {
        self.links[self.route(group).links()]
            .iter()
            .map(|link| &link.path)
    }
}

impl Bottleneck {
    fn top_rate(&self) -> Rate {
        let rates = self.paths().map(Path::busiest_rate);
        rates.max().unwrap_or_default()
    }

    fn paths(&self) -> impl Iterator<Item = &Path> {
        std::iter::once(&self.path).chain(self.changes.iter().map(|(_, path)| path))
    }
}

impl Group {
    /// Flows that always have data, from the first moment to the last.
    pub fn new(algorithm: Algorithm, count: usize) -> Self {
        Self {
            name: algorithm.name().to_owned(),
            algorithm,
            count,
            ..Self::default()
        }
    }

    /// Flows of hosts that have no gateway, and run CUBIC as they come.
    pub fn of_hosts(count: usize) -> Self {
        Self {
            paced: false,
            ..Self::new(Algorithm::cubic(), count)
        }
    }

    /// When the group's flow number `index` is due to start.
    pub(super) fn start_of(&self, index: usize) -> Duration {
        match &self.arrivals {
            Some(arrivals) => arrivals.starts()[index],
            None => self.start + self.stagger * index as u32,
        }
    }

    /// The size of the group's flow that starts at `start`, unless it is endless.
    pub(super) fn size_at(&self, start: Duration) -> Option<Size> {
        let drawn = self.arrivals.as_ref().map(|all| all.size_at(start));
        drawn.or(self.size)
    }
}

impl Route {
    pub(super) fn links(self) -> Range<usize> {
        self.from.min(self.to)..self.from.max(self.to)
    }
}

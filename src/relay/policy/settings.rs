//! What the operator decides about the relay.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;
use smart_default::SmartDefault;

use crate::congestion::Algorithm;
use crate::tcp::{Pacing, Priority};
use crate::units::{Duration, Fraction, Rate, Size};
use crate::wire::Side;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Settings {
    pub default: Rule,
    pub destinations: Vec<Destination>,
    pub limits: Limits,
}

impl Settings {
    /// Each destination's, and then the default.
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        let rules = self.destinations.iter().map(|it| &it.rule);
        rules.chain([&self.default])
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Destination {
    /// Of the host on the WAN side.
    pub prefixes: Vec<IpNet>,
    /// That the connection was opened to. With none, all ports fit.
    pub ports: Vec<RangeInclusive<u16>>,
    pub rule: Rule,
}

impl Destination {
    pub(super) fn has_port(&self, port: u16) -> bool {
        self.ports.is_empty() || self.ports.iter().any(|range| range.contains(&port))
    }
}

/// How the flows to a destination are treated.
#[derive(Debug, Clone, SmartDefault, PartialEq)]
pub struct Rule {
    #[default("default".into())]
    pub name: Arc<str>,
    /// The WAN leg's congestion control. With `None` the flows are left alone.
    #[default(Some(Algorithm::default()))]
    pub algorithm: Option<Algorithm>,
    /// The LAN leg's congestion control.
    #[default(Algorithm::auto())]
    pub lan_algorithm: Algorithm,
    /// Ask for ECN on the WAN leg even if the LAN host does not. With `None` the algorithm decides.
    pub ecn: Option<bool>,
    /// Offer SACK on the WAN leg even if the LAN host does not.
    pub sack: bool,
    /// Offer a window scale of our own on the WAN leg, if the LAN host's is small.
    pub window_scale: bool,
    /// For what all of the rule's flows together send to the WAN.
    pub max_rate: Option<Rate>,
    /// All of the rule's flows cross one narrow link, and share its estimate and its pace.
    pub shared_bottleneck: bool,
    /// The link that it shares with the other rules that name it.
    pub link: Option<Arc<str>>,
    /// Each remote prefix of these lengths has a link of its own, with caps of its own.
    pub link_per_prefix: Option<PrefixLengths>,
    /// Keep the link's incoming queue short, by the windows that the WAN leg advertises.
    pub manage_downloads: bool,
    /// For what all of the link's flows together receive from the WAN.
    pub max_download_rate: Option<Rate>,
    /// Its flows yield to the others on their link.
    pub background: bool,
    /// A connection whose handshake crosses the WAN faster than this is left alone.
    pub min_rtt: Option<Duration>,
    /// This share of its connections is left alone, and all are timed.
    pub control: Fraction,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PrefixLengths {
    pub ipv4: u8,
    pub ipv6: u8,
}

impl PrefixLengths {
    /// What a subscriber usually gets (RFC 6177).
    pub const SUBSCRIBER: Self = Self { ipv4: 32, ipv6: 56 };

    pub fn prefix_of(self, address: IpAddr) -> IpNet {
        let length = match address {
            IpAddr::V4(_) => self.ipv4,
            IpAddr::V6(_) => self.ipv6,
        };
        IpNet::new(address, length).map_or(address.into(), |it| it.trunc())
    }
}

impl Rule {
    /// A rule that names no link has one of its own name.
    pub fn link_name(&self) -> &Arc<str> {
        self.link.as_ref().unwrap_or(&self.name)
    }

    /// What sets the pace of all its data from the `source` side, and the cap, if its flows take turns.
    pub fn pacing(&self, source: Side) -> Option<(Pacing, Option<Rate>)> {
        let algorithm = self.algorithm.as_ref()?;
        match source {
            Side::Lan => {
                let beside = self.manage_downloads.then(|| algorithm.beside_downloads());
                let algorithm = beside.as_ref().unwrap_or(algorithm);
                let pacing = Pacing::of(algorithm, self.shared_bottleneck, self.max_rate.is_some());
                Some((pacing?, self.max_rate))
            }
            Side::Wan if self.manage_downloads => Some((Pacing::Inward, self.max_download_rate)),
            Side::Wan => Some((Pacing::Cap, Some(self.max_download_rate?))),
        }
    }

    /// That of its flows on their link. Under a mere cap all are equal.
    pub fn priority(&self) -> Option<Priority> {
        let has_link = self.shared_bottleneck || self.algorithm.as_ref()?.is_fixed();
        has_link.then_some(match self.background {
            true => Priority::Background,
            false => Priority::Normal,
        })
    }

    /// Whether the WAN leg asks for ECN even if the LAN host does not.
    pub fn wants_ecn(&self) -> bool {
        let needed = self.algorithm.as_ref().is_some_and(Algorithm::needs_ecn);
        self.ecn.unwrap_or(needed)
    }
}

#[derive(Debug, Clone, Copy, SmartDefault, PartialEq, Eq, derive_more::AddAssign)]
pub struct Limits {
    /// All flows' buffers together.
    #[default(Size::from_mib(512))]
    pub memory: Size,
    #[default(200_000)]
    pub max_flows: usize,
    /// Handshakes that have begun and not finished.
    #[default(16_384)]
    pub max_handshakes: usize,
    /// Links that are made for prefixes. All relays share them, and so each has the whole limit.
    #[default(65_536)]
    #[add_assign(skip)]
    pub max_links: usize,
}

/// One relay's place among those that share the limits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Share {
    pub index: usize,
    pub of: usize,
}

impl Limits {
    /// The parts differ by one at most, and add up to the whole.
    pub(crate) fn part(&self, share: Share) -> Self {
        let (index, of) = (share.index as u64, share.of as u64);
        let part = |whole: u64| whole / of + u64::from(index < whole % of);
        Self {
            memory: Size::from_bytes(part(self.memory.bytes())),
            max_flows: part(self.max_flows as u64) as usize,
            max_handshakes: part(self.max_handshakes as u64) as usize,
            max_links: self.max_links,
        }
    }
}

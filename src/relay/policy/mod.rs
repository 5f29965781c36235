//! Which rule a connection gets.

pub mod links;
pub mod settings;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;

use crate::units::Rate;
use crate::wire::{Key, Side};
use links::Links;
use settings::{Destination, Rule, Settings};

/// The settings, laid out for look-up. Building one takes a while, so it is done off the packet
/// path; relays that share one also share its links.
#[derive(Debug)]
pub struct Policy {
    settings: Settings,
    /// For each prefix, its destinations: those with ports last.
    v4: PrefixMap<Ipv4Net, Vec<usize>>,
    v6: PrefixMap<Ipv6Net, Vec<usize>>,
    links: Links,
}

impl Policy {
    pub fn new(settings: Settings) -> Self {
        let (mut v4, mut v6) = (PrefixMap::<_, Vec<_>>::new(), PrefixMap::<_, Vec<_>>::new());
        let mut numbered: Vec<_> = settings.destinations.iter().enumerate().collect();
        numbered.sort_by_key(|(_, destination)| destination.ports.is_empty());
        numbered.reverse();
        for (index, destination) in numbered {
            for prefix in &destination.prefixes {
                match prefix.trunc() {
                    IpNet::V4(prefix) => v4.entry(prefix).or_default().push(index),
                    IpNet::V6(prefix) => v6.entry(prefix).or_default().push(index),
                }
            }
        }
        Self {
            links: Links::of(&settings),
            settings,
            v4,
            v6,
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// `address` is the WAN host's, and `port` the one that the connection was opened to. The
    /// longest prefix wins, among the rules whose ports fit.
    pub fn lookup(&self, address: IpAddr, port: u16) -> &Rule {
        let fitting = self.covering(address).filter(|it| it.has_port(port));
        fitting.last().map_or(&self.settings.default, |it| &it.rule)
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    /// The rates of the links that have been measured on the way out, by their names. Those of
    /// prefixes are not among them.
    pub fn link_rates(&self) -> impl Iterator<Item = (Arc<str>, Rate)> {
        let named = self.links.named().into_iter();
        let rates =
            named.filter_map(|(name, it)| Some((name, it.measured(Side::Lan)?.known_rate())));
        rates.filter(|&(_, rate)| rate > Rate::ZERO)
    }

    /// Gives the links the `rates` that an earlier process measured.
    pub fn recall_links(&self, rates: BTreeMap<String, Rate>) {
        let has_one_link = |rule: &&Rule| rule.shared_bottleneck && rule.link_per_prefix.is_none();
        for rule in self.settings.rules().filter(has_one_link) {
            if let Some(&rate) = rates.get(&**rule.link_name())
                && let Some(link) = self.links.get(rule, Ipv4Addr::UNSPECIFIED.into()).0.lan
            {
                link.recall(rate);
            }
        }
    }

    /// The rule of a connection that was opened to the host on the side `server`.
    pub(super) fn for_flow(&self, key: &Key, server: Side) -> &Rule {
        self.lookup(key.hosts.wan.addr.into(), key.hosts[server].port)
    }

    /// The WAN addresses that are bypassed whatever the port, in order and with none adjacent.
    pub fn bypassed_addresses(&self) -> Vec<RangeInclusive<IpAddr>> {
        let mut ranges = self.bypassed_in(u32::MAX.into(), |bits| {
            Ipv4Addr::from_bits(bits as u32).into()
        });
        ranges.extend(self.bypassed_in(u128::MAX, |bits| Ipv6Addr::from_bits(bits).into()));
        ranges
    }

    /// The answer can only change where a prefix begins or ends.
    fn bypassed_in(&self, last: u128, address: fn(u128) -> IpAddr) -> Vec<RangeInclusive<IpAddr>> {
        let bits = |address| match address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        };
        let prefixes = self
            .settings
            .destinations
            .iter()
            .flat_map(|it| &it.prefixes);
        let mut starts = BTreeSet::<u128>::from([0]);
        for prefix in prefixes.filter(|it| it.addr().is_ipv4() == address(0).is_ipv4()) {
            starts.insert(bits(prefix.network()));
            starts.insert(u128::wrapping_add(bits(prefix.broadcast()), 1) & last);
        }
        let step = |start| (start, self.is_bypassed(address(start)));
        let mut steps = Vec::from_iter(starts.into_iter().map(step));
        steps.dedup_by_key(|(_, bypassed)| *bypassed);
        let ends = steps.iter().skip(1).map(|(next, _)| next - 1).chain([last]);
        let bypassed = std::iter::zip(&steps, ends).filter(|(step, _)| step.1);
        Vec::from_iter(bypassed.map(|(step, end)| address(step.0)..=address(end)))
    }

    fn is_bypassed(&self, address: IpAddr) -> bool {
        let by_default = self.settings.default.algorithm.is_none();
        self.covering(address).fold(by_default, |so_far, it| {
            it.rule.algorithm.is_none() && (it.ports.is_empty() || so_far)
        })
    }

    /// The destinations whose prefixes hold `address`, from the shortest prefix to the longest.
    fn covering(&self, address: IpAddr) -> impl Iterator<Item = &Destination> {
        let (v4, v6) = match address {
            IpAddr::V4(it) => (Some(self.v4.cover_values(&it.into())), None),
            IpAddr::V6(it) => (None, Some(self.v6.cover_values(&it.into()))),
        };
        let found = v4.into_iter().flatten().chain(v6.into_iter().flatten());
        found.flatten().map(|&it| &self.settings.destinations[it])
    }
}

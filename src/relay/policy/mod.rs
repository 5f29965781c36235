//! Which rule a connection gets.

pub mod links;
pub mod settings;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;

use crate::units::Rate;
use crate::wire::frame::Side;
use crate::wire::key::Key;
use links::Links;
use settings::{Destination, Limits, Rule, Settings};

/// The settings, laid out for look-up. Building one takes a while, so it is done off the packet
/// path; relays that share one also share its links.
#[derive(Debug)]
pub struct Policy {
    settings: Settings,
    /// For each prefix, its destinations: those with ports first.
    v4: PrefixMap<Ipv4Net, Vec<usize>>,
    v6: PrefixMap<Ipv6Net, Vec<usize>>,
    links: Links,
}

impl Policy {
    pub fn new(settings: Settings) -> Self {
        let (mut v4, mut v6) = (PrefixMap::<_, Vec<_>>::new(), PrefixMap::<_, Vec<_>>::new());
        let mut numbered: Vec<_> = settings.destinations.iter().enumerate().collect();
        numbered.sort_by_key(|(_, destination)| destination.ports.is_empty());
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

    pub fn limits(&self) -> &Limits {
        &self.settings.limits
    }

    /// `address` is the WAN host's, and `port` the one that the connection was opened to. The
    /// longest prefix wins, among the rules whose ports fit.
    pub fn lookup(&self, address: IpAddr, port: u16) -> &Rule {
        let destinations = &self.settings.destinations;
        let mut found = None;
        self.cover(address, |candidates| {
            found = candidates
                .iter()
                .copied()
                .find(|&index| destinations[index].has_port(port))
                .or(found);
        });
        found.map_or(&self.settings.default, |index| &destinations[index].rule)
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
            .flat_map(|destination| &destination.prefixes);
        let mut starts: Vec<u128> = prefixes
            .filter(|prefix| prefix.addr().is_ipv4() == address(0).is_ipv4())
            .flat_map(|prefix| {
                [
                    bits(prefix.network()),
                    bits(prefix.broadcast()).wrapping_add(1) & last,
                ]
            })
            .chain([0])
            .collect();
        starts.sort_unstable();
        let mut steps: Vec<_> = starts
            .into_iter()
            .map(|start| (start, self.is_bypassed(address(start))))
            .collect();
        steps.dedup_by_key(|(_, bypassed)| *bypassed);
        let ends = steps.iter().skip(1).map(|(next, _)| next - 1).chain([last]);
        let bypassed = steps
            .iter()
            .zip(ends)
            .filter(|((_, bypassed), _)| *bypassed);
        bypassed
            .map(|((start, _), end)| address(*start)..=address(end))
            .collect()
    }

    fn is_bypassed(&self, address: IpAddr) -> bool {
        let mut bypassed = self.settings.default.algorithm.is_none();
        self.cover(address, |candidates| {
            for destination in candidates
                .iter()
                .rev()
                .map(|&index| &self.settings.destinations[index])
            {
                let Destination { ports, rule, .. } = destination;
                bypassed = rule.algorithm.is_none() && (ports.is_empty() || bypassed);
            }
        });
        bypassed
    }

    /// Visits the prefixes that hold `address`, from the shortest to the longest.
    fn cover(&self, address: IpAddr, mut visit: impl FnMut(&[usize])) {
        match address {
            IpAddr::V4(address) => self
                .v4
                .cover(&address.into())
                .for_each(|(_, found)| visit(found)),
            IpAddr::V6(address) => self
                .v6
                .cover(&address.into())
                .for_each(|(_, found)| visit(found)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(destinations: &[(&str, &str, &[RangeInclusive<u16>])]) -> Policy {
        let destination = |&(name, prefix, ports): &(&str, &str, &[_])| Destination {
            prefixes: vec![prefix.parse().unwrap()],
            ports: ports.to_vec(),
            rule: Rule {
                name: name.into(),
                algorithm: Rule::default()
                    .algorithm
                    .filter(|_| !name.starts_with("no")),
                ..Rule::default()
            },
        };
        Policy::new(Settings {
            destinations: destinations.iter().map(destination).collect(),
            ..Settings::default()
        })
    }

    #[test]
    fn the_longest_prefix_wins_and_then_the_rule_with_ports() {
        let policy = policy(&[
            ("wide", "10.0.0.0/8", &[]),
            ("wide-web", "10.0.0.0/8", &[80..=80, 443..=443]),
            ("narrow-range", "10.1.0.0/16", &[5000..=5100]),
            ("host", "10.2.0.1/32", &[]),
            ("six", "2001:db8::/32", &[]),
        ]);
        for (address, port, name) in [
            ("10.9.9.9", 22, "wide"),
            ("10.9.9.9", 443, "wide-web"),
            ("10.1.0.1", 5100, "narrow-range"),
            ("10.1.0.1", 80, "wide-web"),
            ("10.2.0.1", 80, "host"),
            ("11.0.0.0", 80, "default"),
            ("2001:db8::1", 80, "six"),
            ("::a00:1", 80, "default"),
        ] {
            assert_eq!(
                &*policy.lookup(address.parse().unwrap(), port).name,
                name,
                "{address} {port}"
            );
        }
    }

    #[test]
    fn only_addresses_that_no_port_accelerates_are_left_to_the_kernel() {
        let policy = policy(&[
            ("no-wide", "10.0.0.0/8", &[]),
            ("no-next", "11.0.0.0/8", &[]),
            ("web", "10.1.0.0/16", &[443..=443]),
            ("no-inner", "10.1.255.0/24", &[]),
            ("no-ssh", "12.0.0.0/8", &[22..=22]),
            ("no-top", "ffff::/16", &[]),
        ]);
        let ranges: Vec<_> = policy
            .bypassed_addresses()
            .iter()
            .map(|range| format!("{range:?}"))
            .collect();
        let top = "ffff::..=ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff";
        assert_eq!(
            ranges,
            [
                "10.0.0.0..=10.0.255.255",
                "10.1.255.0..=11.255.255.255",
                top
            ]
        );
    }
}

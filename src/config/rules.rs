//! The `[default]` and `[[destination]]` tables.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;

use ipnet::IpNet;

use super::values::{self, Choice, name, switch, unless_off};
use super::{Section, fold, links};
use crate::congestion::Algorithm;
use crate::relay::{Destination, Rule};
use crate::units::parse_duration;

const MOST_DESTINATIONS: usize = 20_000;
const MOST_PREFIXES: usize = 200_000;
const MOST_PORTS: usize = 256;

/// `forced` takes the place of the default's algorithm.
pub fn read(top: &mut Section<'_>, forced: Option<Choice>) -> (Rule, Vec<Destination>) {
    let mut default = RuleBuilder {
        rule: Rule::default(),
        algorithms: Algorithm::all(),
        is_lan_chosen: false,
    };
    let mut list = DestinationList::default();
    top.section("default", |section| {
        default.amend(section, forced);
        list.links.admit(section, &default.rule);
    });
    top.allow_empty("destination");
    top.tables("destination", MOST_DESTINATIONS, |section| {
        list.read(section, &default);
    });
    (default.rule, list.destinations)
}

/// A rule, with the constants of every algorithm, since one that inherits from it may choose another.
#[derive(Clone)]
struct RuleBuilder {
    rule: Rule,
    algorithms: Vec<Algorithm>,
    /// Constants that were set for the WAN leg reach the LAN leg only if its algorithm is named too.
    is_lan_chosen: bool,
}

impl RuleBuilder {
    fn amend(&mut self, section: &mut Section<'_>, forced: Option<Choice>) {
        let (parent, own) = (self.rule.clone(), links::OwnKeys::of(section));
        let rule = &mut self.rule;
        let written = section.get("algorithm", str::parse);
        let name = match forced.or(written) {
            Some(Choice::Accelerate(name)) => Some(name),
            Some(Choice::Bypass) => None,
            None => rule.algorithm.as_ref().map(Algorithm::name),
        };
        self.is_lan_chosen |= section.has("lan_algorithm");
        section.update("lan_algorithm", &mut rule.lan_algorithm, lan_algorithm);
        section.update("ecn", &mut rule.ecn, |text| switch(text).map(Some));
        section.update("sack", &mut rule.sack, switch);
        section.update("window_scale", &mut rule.window_scale, switch);
        section.update("max_rate", &mut rule.max_rate, unless_off(str::parse));
        section.update("shared_bottleneck", &mut rule.shared_bottleneck, switch);
        links::read(section, rule);
        section.update("min_rtt", &mut rule.min_rtt, unless_off(parse_duration));
        let share = |text: &str| unless_off(str::parse)(text).map(Option::unwrap_or_default);
        section.update("control", &mut rule.control, share);
        for algorithm in &mut self.algorithms {
            section.section(algorithm.name(), |constants| {
                constants.each(|key, text| algorithm.set(key, text));
            });
        }
        let tuned = |name: &str| self.algorithms.iter().find(|it| it.name() == name).cloned();
        rule.algorithm = name.and_then(tuned);
        if self.is_lan_chosen {
            rule.lan_algorithm = tuned(rule.lan_algorithm.name()).expect("every algorithm");
        }
        own.settle(section, rule, &parent);
        check(section, rule);
    }
}

fn lan_algorithm(text: &str) -> Result<Algorithm, String> {
    let algorithm = Algorithm::from_str(text).map_err(|error| error.to_string())?;
    let problem = "fixed needs a rate, which the LAN leg has not; choose another";
    match algorithm.is_fixed() {
        true => Err(problem.into()),
        false => Ok(algorithm),
    }
}

fn check(section: &mut Section<'_>, rule: &Rule) {
    let Some(algorithm) = &rule.algorithm else {
        return;
    };
    if algorithm.is_fixed() && rule.max_rate.is_none() {
        let problem = "is missing; fixed sends at this rate, so give the link's, such as 50Mbit";
        section.report("max_rate", problem);
    }
    if rule.shared_bottleneck && !algorithm.can_share() {
        let problem = format!(
            "{} cannot share a link's estimate; choose another algorithm, or set this to false",
            algorithm.name()
        );
        section.report("shared_bottleneck", problem);
    }
}

/// The destinations so far, and which of them has each name and each prefix.
#[derive(Default)]
struct DestinationList {
    destinations: Vec<Destination>,
    names: HashMap<String, usize>,
    prefixes: HashMap<IpNet, Vec<usize>>,
    links: links::Register,
}

impl DestinationList {
    fn read(&mut self, section: &mut Section<'_>, default: &RuleBuilder) {
        section.require("name", "give one for the metrics, such as \"tokyo\"");
        section.require("prefixes", "list them, such as [\"198.51.100.0/24\"]");
        let name = section.get("name", |text| self.claim_name(text));
        let mut prefixes = section.list("prefixes", MOST_PREFIXES, values::prefix);
        prefixes.sort_unstable();
        prefixes.dedup();
        let has_ports = section.has("ports");
        let ports = section.list("ports", MOST_PORTS, values::port_range);
        // If all of its ports were bad, it would seem to clash with the rule for all ports.
        if has_ports != ports.is_empty() {
            for &prefix in &prefixes {
                if let Err(clash) = self.claim_prefix(prefix, &ports) {
                    section.report("prefixes", clash);
                }
            }
        }
        let mut draft = default.clone();
        draft.rule.name = name.unwrap_or_default();
        draft.amend(section, None);
        self.links.admit(section, &draft.rule);
        self.destinations.push(Destination {
            prefixes,
            ports,
            rule: draft.rule,
        });
    }

    fn claim_name(&mut self, text: &str) -> Result<Arc<str>, String> {
        name(text).map_err(|error| error.to_string())?;
        let next = self.destinations.len();
        let owner = *self.names.entry(fold(text)).or_insert(next);
        if fold(text) == *Rule::default().name {
            Err(format!("{text:?} is the name of [default]; choose another"))
        } else if owner != next {
            let owner = self.describe(owner);
            Err(format!("{text:?} is taken by {owner}; choose another"))
        } else {
            Ok(text.into())
        }
    }

    fn claim_prefix(&mut self, prefix: IpNet, ports: &[RangeInclusive<u16>]) -> Result<(), String> {
        let owners = self.prefixes.entry(prefix).or_default();
        let clash = owners.iter().find_map(|&owner| {
            Some((owner, common_ports(ports, &self.destinations[owner].ports)?))
        });
        let Some((owner, common)) = clash else {
            owners.push(self.destinations.len());
            return Ok(());
        };
        Err(format!(
            "{prefix} already has a rule for {common}, in {}; keep one, or give them different ports",
            self.describe(owner)
        ))
    }

    fn describe(&self, index: usize) -> String {
        let name = &self.destinations[index].rule.name;
        format!("destination[{}] {name:?}", index + 1)
    }
}

/// What two rules for one prefix would both claim. One with ports wins over one without.
fn common_ports(ours: &[RangeInclusive<u16>], theirs: &[RangeInclusive<u16>]) -> Option<String> {
    if ours.is_empty() && theirs.is_empty() {
        return Some("all ports".into());
    }
    let mut pairs = ours.iter().flat_map(|a| theirs.iter().map(move |b| (a, b)));
    pairs.find_map(|(a, b)| {
        let first = a.start().max(b.start());
        (first <= a.end().min(b.end())).then(|| format!("port {first}"))
    })
}

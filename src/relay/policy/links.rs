//! The shared links of a policy's rules. Each is made for its first flow, and outlives reloads.
//!
//! A rule with `link_per_prefix` has a link for each remote prefix. Those are forgotten when idle.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use ipnet::IpNet;
use parking_lot::Mutex;

use super::settings::{PrefixLengths, Rule, Settings};
use crate::tcp::{LinkReport, Pacing, SharedLink};
use crate::units::{Duration, Instant, Rate};
use crate::wire::{Side, Sides};

/// A prefix's link is kept this long after its last flow, as a single host's rate is in the cache.
const FORGET_AFTER: Duration = Duration::from_secs(600);
/// The links that each new one looks at. Two let the idle ones go faster than new ones come.
const SWEEP: usize = 2;
/// Those that it looks at for an unused one, if the limit has been reached.
const LONGEST_SEARCH: usize = 64;

/// Links without a prefix sort first.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub prefix: Option<IpNet>,
    pub name: Arc<str>,
}

/// A link at one moment.
#[derive(Debug, Clone)]
pub struct LinkInfo {
    pub id: LinkId,
    pub flows: usize,
    /// By the side that the data comes from. A direction that is at most capped has none.
    pub directions: Sides<Option<LinkReport>>,
}

#[derive(Debug)]
pub struct Links {
    plans: BTreeMap<Arc<str>, Plan>,
    most_for_prefixes: usize,
    /// Each change is whole before anything can panic.
    made: Mutex<Made>,
}

/// What the rules say of the links with one name.
#[derive(Debug)]
struct Plan {
    pacing: Sides<Option<(Pacing, Option<Rate>)>>,
    per_prefix: Option<PrefixLengths>,
}

#[derive(Debug, Default)]
struct Made {
    links: BTreeMap<LinkId, Link>,
    for_prefixes: usize,
    /// Where the search for idle links goes on.
    swept_to: Option<LinkId>,
}

/// Its directions, by the side that their data comes from.
#[derive(Debug, Clone, Default)]
pub struct Link(pub Sides<Option<Arc<SharedLink>>>);

impl Links {
    pub fn of(settings: &Settings) -> Self {
        let plan = |rule: &Rule| {
            let plan = Plan {
                pacing: Sides::from_fn(|source| rule.pacing(source)),
                per_prefix: rule.link_per_prefix,
            };
            let has_link = Side::any(|source| plan.pacing[source].is_some());
            has_link.then(|| (rule.link_name().clone(), plan))
        };
        Self {
            plans: settings.rules().filter_map(plan).collect(),
            most_for_prefixes: settings.limits.max_links,
            made: Mutex::default(),
        }
    }

    /// That of a flow with the WAN host at `address`. It is made whatever the limit says, since a flow
    /// that runs already must keep to its cap.
    pub fn get(&self, rule: &Rule, address: IpAddr) -> Link {
        let Some((id, plan)) = self.identify(rule, address) else {
            return Link::default();
        };
        let make = || plan.make(&Link::default());
        self.made.lock().get_or_make(id, make)
    }

    /// Whether a new flow can have its link within the limit. An unused link makes way if need be.
    pub fn make_room(&self, now: Instant, rule: &Rule, address: IpAddr) -> bool {
        let found = self.identify(rule, address);
        let Some((id, _)) = found.filter(|it| it.0.prefix.is_some()) else {
            return true;
        };
        let mut made = self.made.lock();
        if made.links.contains_key(&id) {
            return true;
        }
        for _ in 0..SWEEP {
            made.sweep(|link| link.is_stale(now));
        }
        for _ in 0..LONGEST_SEARCH {
            if made.for_prefixes < self.most_for_prefixes {
                break;
            }
            made.sweep(|link| link.flows() == 0);
        }
        made.for_prefixes < self.most_for_prefixes
    }

    /// The links without a prefix that have had a flow.
    pub fn named(&self) -> Vec<(Arc<str>, Link)> {
        let made = self.made.lock();
        let named = made.links.iter().take_while(|(id, _)| id.prefix.is_none());
        Vec::from_iter(named.map(|(id, it)| (id.name.clone(), it.clone())))
    }

    /// Those of the `most` links `after` that one which are more than a cap, and where to go on.
    pub fn page(
        &self,
        now: Instant,
        after: Option<LinkId>,
        most: usize,
    ) -> (Vec<LinkInfo>, Option<LinkId>) {
        let mut made = self.made.lock();
        let after = after.map_or(Unbounded, Excluded);
        let later = made.links.range((after, Unbounded));
        let ids = Vec::from_iter(later.take(most).map(|(id, _)| id.clone()));
        let next = ids.get(most - 1).cloned();
        let describe = |id: LinkId| {
            made.forget_if(&id, |link| link.is_stale(now));
            let link = made.links.get(&id)?;
            let directions = Sides::from_fn(|source| Some(link.measured(source)?.report(now)));
            Side::any(|source| directions[source].is_some()).then(|| LinkInfo {
                id,
                flows: link.flows(),
                directions,
            })
        };
        (ids.into_iter().filter_map(describe).collect(), next)
    }

    /// Each worker calls this before it uses these links, and the first does the work.
    pub fn inherit(&self, former: &Self) {
        if std::ptr::eq(self, former) {
            return;
        }
        let earlier = former.made.lock().links.clone();
        let mut made = self.made.lock();
        for (id, link) in earlier {
            let fits = |plan: &&Plan| match id.prefix {
                Some(prefix) => plan.prefix_of(prefix.addr()) == id.prefix,
                None => plan.per_prefix.is_none(),
            };
            if let Some(plan) = self.plans.get(&id.name).filter(fits) {
                made.get_or_make(id, || plan.make(&link));
            }
        }
    }

    fn identify(&self, rule: &Rule, address: IpAddr) -> Option<(LinkId, &Plan)> {
        rule.algorithm.as_ref()?;
        let (name, plan) = self.plans.get_key_value(rule.link_name())?;
        let (prefix, name) = (plan.prefix_of(address), name.clone());
        Some((LinkId { prefix, name }, plan))
    }
}

impl Plan {
    fn prefix_of(&self, address: IpAddr) -> Option<IpNet> {
        Some(self.per_prefix?.prefix_of(address))
    }

    /// It keeps each direction of the `earlier` link whose pace is set in the same way.
    fn make(&self, earlier: &Link) -> Link {
        Link(Sides::from_fn(|source| {
            let (pacing, max_rate) = self.pacing[source].as_ref()?;
            let kept = earlier.0[source].clone().filter(|it| it.pacing() == pacing);
            let kept = kept.inspect(|it| it.set_max_rate(*max_rate));
            Some(kept.unwrap_or_else(|| SharedLink::new(pacing.clone(), *max_rate).into()))
        }))
    }
}

impl Made {
    fn get_or_make(&mut self, id: LinkId, make: impl FnOnce() -> Link) -> Link {
        let is_for_prefix = id.prefix.is_some();
        let link = self.links.entry(id).or_insert_with(|| {
            self.for_prefixes += usize::from(is_for_prefix);
            make()
        });
        link.clone()
    }

    /// Looks at the next prefix's link in turn.
    fn sweep(&mut self, is_unwanted: impl Fn(&Link) -> bool) {
        let before = self.swept_to.take().map_or(Unbounded, Excluded);
        let mut ids = self.links.range((Unbounded, before)).map(|(id, _)| id);
        self.swept_to = ids.next_back().filter(|id| id.prefix.is_some()).cloned();
        if let Some(id) = self.swept_to.clone() {
            self.forget_if(&id, is_unwanted);
        }
    }

    fn forget_if(&mut self, id: &LinkId, is_unwanted: impl Fn(&Link) -> bool) {
        if id.prefix.is_some() && self.links.get(id).is_some_and(is_unwanted) {
            self.links.remove(id);
            self.for_prefixes -= 1;
        }
    }
}

impl Link {
    /// The direction from `source`, unless it is at most capped, and so measures nothing.
    pub fn measured(&self, source: Side) -> Option<&Arc<SharedLink>> {
        let direction = self.0[source].as_ref();
        direction.filter(|it| *it.pacing() != Pacing::Cap)
    }

    fn directions(&self) -> impl Iterator<Item = &Arc<SharedLink>> {
        self.0.lan.iter().chain(&self.0.wan)
    }

    fn flows(&self) -> usize {
        self.directions().map(|it| it.members()).max().unwrap_or(0)
    }

    fn is_stale(&self, now: Instant) -> bool {
        let is_forgotten = |it: &Arc<SharedLink>| now >= it.left_at() + FORGET_AFTER;
        self.flows() == 0 && self.directions().all(is_forgotten)
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/relay/policy/links.rs"]
mod tests;

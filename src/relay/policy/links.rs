//! The shared links of a policy's rules. Each is made for its first flow, and outlives reloads.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use super::settings::{Rule, Settings};
use crate::tcp::{Pacing, SharedLink};
use crate::units::Rate;
use crate::wire::frame::Side;

/// Those of one direction, by their names.
#[derive(Debug)]
pub struct Links(BTreeMap<Arc<str>, Slot>);

#[derive(Debug)]
struct Slot {
    pacing: Pacing,
    max_rate: Option<Rate>,
    link: OnceLock<Arc<SharedLink>>,
}

impl Links {
    /// `source` is the side that their data comes from.
    pub fn of(settings: &Settings, source: Side) -> Self {
        let slot = |rule: &Rule| {
            let (pacing, max_rate) = rule.pacing(source)?;
            let slot = Slot {
                pacing,
                max_rate,
                link: OnceLock::new(),
            };
            Some((rule.link_name().clone(), slot))
        };
        Self(settings.rules().filter_map(slot).collect())
    }

    pub fn get(&self, rule: &Rule) -> Option<&Arc<SharedLink>> {
        let slot = self
            .0
            .get(rule.link_name())
            .filter(|_| rule.algorithm.is_some())?;
        Some(
            slot.link
                .get_or_init(|| SharedLink::new(slot.pacing.clone(), slot.max_rate).into()),
        )
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<str>, &Arc<SharedLink>)> {
        self.0
            .iter()
            .filter_map(|(name, slot)| Some((name, slot.link.get()?)))
    }

    /// Each worker calls this before it uses these links, and the first does the work.
    pub fn inherit(&self, former: &Self) {
        for (name, link) in former.iter() {
            if let Some(slot) = self
                .0
                .get(name)
                .filter(|slot| slot.pacing == *link.pacing())
            {
                link.set_max_rate(slot.max_rate);
                slot.link.get_or_init(|| Arc::clone(link));
            }
        }
    }
}

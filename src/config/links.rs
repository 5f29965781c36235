//! The keys of a rule that concern its link, and the check that the rules of one link agree.

use std::collections::HashMap;

use super::values::{name, switch, unless_off};
use super::{Section, fold};
use crate::congestion::Algorithm;
use crate::relay::{PrefixLengths, Rule};
use crate::units::parse_within;

/// The keys that a rule sets itself. One that it only inherits gives way to them.
pub struct OwnKeys(Vec<&'static str>);

impl OwnKeys {
    /// To be called before any is read.
    pub fn of(section: &Section<'_>) -> Self {
        let keys = [
            "link",
            "link_per_prefix",
            "shared_bottleneck",
            "manage_downloads",
            "background",
            "max_rate",
            "max_download_rate",
        ];
        Self(keys.into_iter().filter(|key| section.has(key)).collect())
    }

    /// Works out what the keys imply for each other, once all have been read. `parent` is the rule
    /// that this one inherits from.
    pub fn settle(&self, section: &mut Section<'_>, rule: &mut Rule, parent: &Rule) {
        let is_fixed = rule.algorithm.as_ref().is_some_and(Algorithm::is_fixed);
        let implying = |rule: &Rule| {
            let named = rule.link.as_ref().map(|_| "link");
            let per_prefix = rule.link_per_prefix.map(|_| "link_per_prefix");
            Vec::from_iter(named.into_iter().chain(per_prefix))
        };
        if !self.has("shared_bottleneck") && !implying(rule).is_empty() {
            rule.shared_bottleneck = !is_fixed;
        } else if self.has("shared_bottleneck") && !rule.shared_bottleneck && !is_fixed {
            for key in implying(rule).into_iter().filter(|key| self.has(key)) {
                let problem = "makes the rule's flows share it; remove shared_bottleneck = false";
                section.report(key, problem);
            }
            (rule.link, rule.link_per_prefix) = (None, None);
        } else if !self.has("shared_bottleneck") && !implying(parent).is_empty() {
            // It has left the link that implied it.
            rule.shared_bottleneck = false;
        }
        // A rule inherits no cap, but one on its parent's link is under that link's.
        let shares_caps =
            rule.algorithm.is_some() && rule.link.is_some() && rule.link == parent.link;
        for (key, cap) in [
            ("max_rate", &mut rule.max_rate),
            ("max_download_rate", &mut rule.max_download_rate),
        ] {
            cap.take_if(|_| !shares_caps && !self.has(key));
        }
        if rule.shared_bottleneck || is_fixed || rule.algorithm.is_none() {
            return;
        }
        for (key, is_set) in [
            ("manage_downloads", &mut rule.manage_downloads),
            ("background", &mut rule.background),
        ] {
            if std::mem::take(is_set) && self.has(key) {
                let problem = "needs a shared link; name one, such as link = \"uplink\"";
                section.report(key, problem);
            }
        }
    }

    fn has(&self, key: &str) -> bool {
        self.0.contains(&key)
    }
}

pub fn read(section: &mut Section<'_>, rule: &mut Rule) {
    section.update("link", &mut rule.link, unless_off(name));
    read_prefix_lengths(section, &mut rule.link_per_prefix);
    section.update("manage_downloads", &mut rule.manage_downloads, switch);
    let rate = unless_off(str::parse);
    section.update("max_download_rate", &mut rule.max_download_rate, rate);
    section.update("background", &mut rule.background, switch);
}

/// A table of lengths, or `off`. A length that it leaves out is inherited, or is a subscriber's.
fn read_prefix_lengths(section: &mut Section<'_>, setting: &mut Option<PrefixLengths>) {
    const KEY: &str = "link_per_prefix";
    let has_table = section.has_table(KEY);
    if section.has(KEY) && !has_table {
        let advice = "give the lengths, such as { ipv4 = 32, ipv6 = 56 }, or \"off\"";
        return section.update(KEY, setting, unless_off(|_| Err(advice)));
    }
    let length = |most: u8| {
        move |text: &str| parse_within(text, ..=most, &format!("a length from 0 to {most}"))
    };
    let (ipv4, ipv6) = section.section(KEY, |it| {
        (it.get("ipv4", length(32)), it.get("ipv6", length(128)))
    });
    if has_table || ipv4.or(ipv6).is_some() {
        let others = setting.unwrap_or(PrefixLengths::SUBSCRIBER);
        *setting = Some(PrefixLengths {
            ipv4: ipv4.unwrap_or(others.ipv4),
            ipv6: ipv6.unwrap_or(others.ipv6),
        });
    }
}

/// The first rule of each link, by the link's folded name.
#[derive(Default)]
pub struct Register(HashMap<String, Rule>);

impl Register {
    pub fn admit(&mut self, section: &mut Section<'_>, rule: &Rule) {
        if rule.algorithm.is_none() || rule.name.is_empty() {
            return;
        }
        let link = rule.link_name();
        let first = self.0.entry(fold(link)).or_insert_with(|| rule.clone());
        let other = &first.name;
        let clash = match (&first.link, &rule.link) {
            (None, None) => return,
            (Some(ours), Some(theirs)) if ours == theirs => None,
            (Some(spelt), Some(_)) => {
                Some(format!("{other:?} spells it {spelt:?}; write it alike"))
            }
            (None, Some(_)) => Some(format!(
                "{link:?} is the name of a rule that is not on it; choose another"
            )),
            (Some(_), None) => Some(format!(
                "{link:?} is the name of the link of {other:?}; join that link, or choose another"
            )),
        };
        if let Some(problem) = clash {
            return section.report(rule.link.as_ref().map_or("name", |_| "link"), problem);
        }
        let problem = format!(
            "differs from that of {other:?}, which is on the link {link:?} too; give both the same, or set link = \"off\" here"
        );
        macro_rules! compare {
            ($($key:ident),*) => {
                $(if rule.$key != first.$key {
                    section.report(stringify!($key), &problem);
                })*
            };
        }
        compare! { algorithm, link_per_prefix, max_rate, manage_downloads, max_download_rate }
    }
}

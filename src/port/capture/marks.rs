//! Keeping the marks and priorities of packets, which a TAP strips.
//!
//! As a frame is captured, each of its labels that is not zero is saved in a map under its
//! connection. Every frame that the gateway puts back in that direction gets the saved labels. The
//! kernel cannot change the value of an element, so an outdated one is deleted and added anew.
//!
//! A map's value could be loaded straight into a key, but `nft list ruleset` aborts on such a rule.
//! So it goes there by way of the packet's own label.

use std::time::Duration;

use self::Store::{Changed, Pairs, Pending, Saved};
use super::encapsulation::{Encapsulation, VERSIONS, Version};
use crate::port::kernel::nft::Step::{self, Delete, NotIn, Set, Update};
use crate::port::kernel::nft::{DynamicSet, Element, Flag, Hook, Label, Rule, Type, Value};

/// How long a label is kept after the last frame that had it, captured or put back. A flow that owes
/// bytes sends at least every 60 s, and a reset waits behind them for 2 minutes at most.
const LIFETIME: Duration = Duration::from_secs(180);

/// The connections in each set: more than the default limits on flows and handshakes together. Each
/// takes about 200 bytes of the kernel's memory for a label.
const CAPACITY: u32 = 1 << 18;

/// The least time between two changes of a connection's label. A deleted element stays in its hash
/// bucket for about a second, and the kernel adds none to a bucket that holds 16.
const HOLD_DOWN: Duration = Duration::from_millis(200);

/// The sets that keep one label, for one hook and IP version.
#[derive(Debug, Clone, Copy)]
enum Store {
    /// From a connection to its label.
    Saved,
    /// The same pairs as keys. Rules cannot compare two variables, but can look a pair up.
    Pairs,
    /// From a connection to its new label, while the old one is being deleted.
    Pending,
    /// The connections whose label has just changed.
    Changed,
}

/// The labels of the frames that are captured at one hook.
#[derive(Debug, Clone, Copy)]
pub struct SavedMarks(pub Hook);

impl SavedMarks {
    pub fn sets() -> Vec<DynamicSet> {
        let mut sets = Vec::new();
        for labels in [Hook::Egress, Hook::Ingress].map(Self) {
            sets.push(labels.in_use().set());
            for version in VERSIONS {
                let stores = |label| labels.stores(label, version);
                sets.extend(Label::BOTH.into_iter().flat_map(stores));
            }
        }
        sets
    }

    /// Rules that end in `take` once the frame's labels are saved. They leave a frame undecided if
    /// there is no room for them.
    pub fn save(self, encapsulation: Encapsulation, take: &[Step]) -> Vec<Rule> {
        let [mark, priority] = Label::BOTH;
        let keep = |label: Label| {
            let element = |store| self.element(store, label, encapsulation);
            vec![
                label.is_not(0),
                Update(self.in_use().element(), None),
                Update(element(Saved), Some(label.value())),
                Set(label, Value::Mapped(element(Saved))),
                Update(element(Pairs), None),
            ]
        };
        let mut cases = vec![
            vec![mark.is(0), priority.is(0)],
            [vec![priority.is(0)], keep(mark)].concat(),
            [vec![mark.is(0)], keep(priority)].concat(),
        ];
        // An ingress filter that sets both would wipe both signs of a frame that is put back, and
        // the frame would go round for ever.
        if self.0 == Hook::Egress {
            cases.push([keep(mark), keep(priority)].concat());
        }
        let mut rules = vec![[&[mark.is(0), priority.is(0), self.is_unused()], take].concat()];
        let forget = |label| self.forget_outdated(label, encapsulation);
        rules.extend(Label::BOTH.into_iter().flat_map(forget));
        rules.extend(cases.iter().map(|case| [case, take].concat()));
        rules
    }

    /// Gives a frame its connection's label, if it has one.
    pub fn restore(self, label: Label, encapsulation: Encapsulation) -> Rule {
        let saved = self.element(Saved, label, encapsulation);
        vec![
            Set(label, Value::Mapped(saved.clone())),
            Update(self.in_use().element(), None),
            Update(saved, Some(label.value())),
        ]
    }

    /// No connection has a label. That takes one look-up to tell, and spares a frame four.
    pub fn is_unused(self) -> Step {
        NotIn(self.in_use().element())
    }

    /// It is raised before any label is saved or renewed, and outlasts them all.
    fn in_use(self) -> Flag {
        Flag {
            name: match self.0 {
                Hook::Egress => "egress_labels",
                Hook::Ingress => "ingress_labels",
            },
            timeout: LIFETIME + Duration::from_secs(1),
        }
    }

    /// Rules for a label that has gone, and for one that has changed. Each stops at `forget` if
    /// nothing is saved, and otherwise gives the frame its own label back.
    fn forget_outdated(self, label: Label, encapsulation: Encapsulation) -> Vec<Rule> {
        let element = |store| self.element(store, label, encapsulation);
        let forget = [
            Set(label, Value::Mapped(element(Saved))),
            Delete(element(Pairs), None),
            Delete(element(Saved), Some(label.value())),
        ];
        let (may_change, hold) = (NotIn(element(Changed)), Update(element(Changed), None));
        let gone = [label.is(0), may_change.clone()];
        let changed = [
            label.is_not(0),
            NotIn(element(Pairs)),
            may_change,
            Update(element(Pending), Some(label.value())),
        ];
        let own_label = Set(label, Value::Mapped(element(Pending)));
        vec![
            [&gone[..], &forget, &[label.set(0), hold.clone()]].concat(),
            [&changed[..], &forget, &[own_label, hold]].concat(),
        ]
    }

    fn element(self, store: Store, label: Label, encapsulation: Encapsulation) -> Element {
        let mut key = encapsulation.connection();
        key.extend(matches!(store, Pairs).then(|| label.value()));
        Element {
            set: self.name(store, label, encapsulation.version),
            key,
        }
    }

    fn stores(self, label: Label, version: Version) -> [DynamicSet; 4] {
        let connection = [version.address, version.address, Type::Port, Type::Port];
        let its_type = match label {
            Label::Mark => Type::Mark,
            Label::Priority => Type::Class,
        };
        let set = |store, more_key: &[Type], value, timeout| DynamicSet {
            name: self.name(store, label, version),
            key: [&connection, more_key].concat(),
            value,
            timeout,
            size: CAPACITY,
        };
        [
            set(Saved, &[], Some(its_type), LIFETIME),
            set(Pairs, &[its_type], None, LIFETIME),
            set(Pending, &[], Some(its_type), HOLD_DOWN),
            set(Changed, &[], None, HOLD_DOWN),
        ]
    }

    fn name(self, store: Store, label: Label, version: Version) -> String {
        format!("{:?}_{label:?}{}_{store:?}", self.0, version.number).to_lowercase()
    }
}

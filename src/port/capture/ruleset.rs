//! The chains of the table, and the signs by which they tell a frame's second visit from its first.

use super::devices::{DeviceId, Devices, table_name};
use super::encapsulation::Encapsulation;
use super::heartbeat::{self, Signal};
use super::marks::SavedMarks;
use super::uncaptured;
use crate::config::PortSettings;
use crate::port::kernel::nft::Hook::{self, Egress, Ingress};
use crate::port::kernel::nft::Label::{self, Mark, Priority};
use crate::port::kernel::nft::Step::{
    self, Accept, Delete, Discard, Forward, HasAny, In, Is, Jump, Update,
};
use crate::port::kernel::nft::{Chain, Field, Flag, Rule, Table};
use crate::port::kernel::tcx::{CLASS_MAJOR, DIVERTED, RETURNED};

const ALIVE: Flag = Flag {
    name: "alive",
    timeout: heartbeat::TIMEOUT,
};

/// What the rules are made from.
pub struct Ruleset<'a> {
    pub devices: &'a Devices,
    pub settings: &'a PortSettings,
    /// Incoming frames are [led past the tc filters](crate::port::kernel::tcx) to the rules.
    pub diverted: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ipsec {
    Present,
    Absent,
}

impl Ruleset<'_> {
    pub(super) fn table(&self) -> Table {
        let mut sets = vec![ALIVE.set()];
        if self.settings.capture_marked {
            sets.extend(SavedMarks::sets());
        }
        Table {
            name: table_name(&self.devices.interface.name),
            sets,
        }
    }

    /// The chains that those on the hooks jump to.
    pub(super) fn subroutines(&self) -> Vec<Chain> {
        let chain = |name, rules| Chain {
            name,
            hook: None,
            rules,
        };
        let mut chains = Vec::new();
        for hook in [Egress, Ingress] {
            chains.push(chain(restore_chain(hook), self.restore(hook)));
            chains.push(match hook {
                // What is not captured has yet to meet the tc filters.
                Ingress if self.diverted => uncaptured::chain(hook, &self.return_to_ingress()),
                _ => uncaptured::chain(hook, &[Accept]),
            });
            if self.settings.capture_marked {
                let save = |encapsulation| SavedMarks(hook).save(encapsulation, &self.take(hook));
                chains.extend(Encapsulation::all().map(|encapsulation| {
                    chain(save_chain(hook, encapsulation), save(encapsulation))
                }));
            }
        }
        chains
    }

    pub(super) fn hooked_chains(&self, ipsec: Ipsec) -> [Chain; 6] {
        let Devices { interface, taps } = self.devices;
        let (inner, outer) = (&taps.lan, &taps.wan);
        let chain = |name: &str, device: &DeviceId, hook, rules| Chain {
            name: name.into(),
            hook: Some((device.name.clone(), hook)),
            rules,
        };
        [
            chain("from_lan", interface, Egress, self.at_egress()),
            chain("from_wan", interface, Ingress, self.at_ingress(ipsec)),
            chain("to_wan", outer, Ingress, self.put_back_to_wan()),
            chain("to_lan", inner, Ingress, self.put_back_to_lan()),
            chain("quiet_inner", inner, Egress, self.quiet()),
            chain("quiet_outer", outer, Egress, self.quiet()),
        ]
    }

    /// The mark of a frame on its way to the relay. Nothing but the TAPs ever sees it.
    pub fn captured(&self) -> u32 {
        !self.released()
    }

    /// The mark of a frame on its way back from the relay.
    fn released(&self) -> u32 {
        self.settings.mark.get()
    }

    fn at_egress(&self) -> Vec<Rule> {
        let ours = vec![Mark.is(self.released()), Jump(restore_chain(Egress))];
        [vec![ours], self.capture(Egress)].concat()
    }

    fn at_ingress(&self, ipsec: Ipsec) -> Vec<Rule> {
        let mut rules = if self.diverted {
            vec![
                vec![Priority.is_not(DIVERTED), Accept],
                vec![Priority.set(0)],
            ]
        } else {
            // The operator's tc filters run first, and may have overwritten either sign.
            let signs = [Mark.is(self.released()), Priority.is(RETURNED)];
            let ours = signs.map(|sign| vec![sign, Jump(restore_chain(Ingress))]);
            ours.into()
        };
        // A TAP would strip the security path.
        if ipsec == Ipsec::Present {
            rules.push(vec![Is(Field::DECRYPTED, vec![1]), leave(Ingress)]);
        }
        rules.extend(self.capture(Ingress));
        rules
    }

    fn capture(&self, hook: Hook) -> Vec<Rule> {
        let mut rules = Vec::new();
        if !self.settings.capture_marked {
            let labelled = [Mark.is_not(0), HasAny(Priority.field(), CLASS_MAJOR)];
            rules.extend(labelled.map(|condition| vec![condition, leave(hook)]));
        }
        rules.extend(Encapsulation::rules(&[leave(hook)], |encapsulation| {
            let take = match self.settings.capture_marked {
                true => vec![Jump(save_chain(hook, encapsulation))],
                false => self.take(hook),
            };
            let rule = |wanted| [wanted, vec![In(ALIVE.element())], take.clone()].concat();
            let wanted = encapsulation.wanted(hook, self.settings.every_handshake);
            wanted.into_iter().map(rule).collect()
        }));
        rules
    }

    fn take(&self, hook: Hook) -> Rule {
        let tap = match hook {
            Egress => &self.devices.taps.lan,
            Ingress => &self.devices.taps.wan,
        };
        vec![Mark.set(self.captured()), Forward(tap.index)]
    }

    fn put_back_to_wan(&self) -> Vec<Rule> {
        let on =
            |signal: Signal, step| vec![Is(Field::IP_PROTOCOL, vec![signal as u8]), step, Discard];
        let interface = self.devices.interface.index;
        vec![
            on(Signal::Alive, Update(ALIVE.element(), None)),
            on(Signal::Leaving, Delete(ALIVE.element(), None)),
            vec![Mark.set(self.released()), Forward(interface)],
        ]
    }

    fn put_back_to_lan(&self) -> Vec<Rule> {
        // No rule sees a frame after an IFB, so a diverted one gets its mark beforehand.
        vec![match self.diverted {
            true => vec![Jump(restore_chain(Ingress))],
            false => [vec![Mark.set(self.released())], self.return_to_ingress()].concat(),
        }]
    }

    /// Replaces our signs with the labels that were saved at `hook`, and sends the frame on.
    fn restore(&self, hook: Hook) -> Vec<Rule> {
        let (labels, last) = match hook {
            Ingress if self.diverted => (&[Mark][..], self.return_to_ingress()),
            _ => (&Label::BOTH[..], vec![Accept]),
        };
        let mut rules = vec![vec![Mark.set(0), Priority.set(0)]];
        if self.settings.capture_marked {
            rules.push([vec![SavedMarks(hook).is_unused()], last.clone()].concat());
            rules.extend(Encapsulation::rules(&last, |encapsulation| {
                let restore = |&label| SavedMarks(hook).restore(label, encapsulation);
                labels.iter().map(restore).collect()
            }));
        } else {
            rules.push(last);
        }
        rules
    }

    /// The outer TAP's tc filter takes these on to the interface's ingress.
    fn return_to_ingress(&self) -> Rule {
        vec![Priority.set(RETURNED), Forward(self.devices.taps.wan.index)]
    }

    /// What the host itself says on a TAP (MLD reports, a DHCP client) must not reach a network.
    fn quiet(&self) -> Vec<Rule> {
        let not_captured = Mark.is_not(self.captured());
        vec![vec![not_captured, Priority.is_not(RETURNED), Discard]]
    }
}

fn leave(hook: Hook) -> Step {
    Jump(uncaptured::chain_name(hook))
}

fn save_chain(hook: Hook, Encapsulation { version, tags }: Encapsulation) -> String {
    format!("save_{hook:?}{}_tags{tags}", version.number).to_lowercase()
}

fn restore_chain(hook: Hook) -> String {
    format!("restore_{hook:?}").to_lowercase()
}

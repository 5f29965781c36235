//! The rules that take frames off the interface and put them back.

use std::collections::BTreeSet;

use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};

use super::attach::{Layout, Place};
use super::error::{Error, Feature, failed_to};
use super::heartbeat::{self, Signal};
use super::netlink::{Netlink, errno};
use super::nft::Step::{
    Accept, Discard, FlagRaised, Forward, HasAny, Is, IsNot, LowerFlag, NotIn, RaiseFlag, SetMark,
};
use super::nft::{Chain, Field, Hook, Rule, Step, Table};
use super::nft_set::{AddressSet, Change, Interval, MOST_IN_A_BATCH};
use crate::config::PortSettings;

const NFTABLES: Feature = Feature {
    name: "the nftables capture rules",
    options: "CONFIG_NF_TABLES_NETDEV, CONFIG_NFT_FWD_NETDEV and CONFIG_NETFILTER_EGRESS",
};

const IPV4: u16 = libc::ETH_P_IP as u16;
const IPV6: u16 = libc::ETH_P_IPV6 as u16;
const VLAN: u16 = libc::ETH_P_8021Q as u16;
const PROVIDER_VLAN: u16 = libc::ETH_P_8021AD as u16;

const TCP: u8 = libc::IPPROTO_TCP as u8;
const ICMP: u8 = libc::IPPROTO_ICMP as u8;
const ICMPV6: u8 = libc::IPPROTO_ICMPV6 as u8;

/// What the relay must see: EtherType, IP protocol, and the first bytes of that protocol's header.
type Wanted = (u16, u8, &'static [u8]);

const WANTED: [Wanted; 4] = [
    (IPV4, TCP, &[]),
    (IPV6, TCP, &[]),
    // Fragmentation needed (RFC 792) and packet too big (RFC 4443).
    (IPV4, ICMP, &[3, 4]),
    (IPV6, ICMPV6, &[2]),
];

/// A shaper's class sets this half of a packet's priority. The priorities that the kernel derives
/// from the TOS byte, for local sockets and routed packets alike, are small numbers.
const CLASS_MAJOR: u32 = 0xffff_0000;

/// The installed rules. They last as long as the socket that made them.
pub struct Capture {
    owner: Netlink,
    table: String,
    /// The WAN addresses whose TCP stays in the kernel.
    bypassed: BTreeSet<Interval>,
}

/// What the rules are made from.
pub struct Plan<'a> {
    pub layout: &'a Layout,
    pub settings: &'a PortSettings,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ipsec {
    Present,
    Absent,
}

impl Capture {
    pub fn install(plan: &Plan<'_>) -> Result<Self, Error> {
        // The netlink crate reports any failure to open a socket as EPERM, which would mislead.
        let netfilter = SockProtocol::NetlinkNetFilter;
        socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            netfilter,
        )
        .map_err(|cause| NFTABLES.refused(cause.desc()))?;
        let mut owner = Netlink::new();
        let mut install = |ipsec| owner.transact(|batch| plan.table(ipsec).encode(batch));
        match install(Ipsec::Present) {
            // A kernel without IPsec cannot be asked about it, and has none to protect.
            Err(error) if errno(&error) == Some(libc::EOPNOTSUPP) => install(Ipsec::Absent),
            outcome => outcome,
        }
        .map_err(|cause| NFTABLES.refused(cause))?;
        Ok(Self {
            owner,
            table: plan.name(),
            bypassed: BTreeSet::new(),
        })
    }

    /// Leaves exactly `wanted`, which are in order, to the kernel.
    pub fn bypass(&mut self, wanted: &[Interval]) -> Result<(), Error> {
        self.capture_all_but(wanted)?;
        let mut missing = wanted.to_vec();
        missing.retain(|interval| !self.bypassed.contains(interval));
        self.change(Change::Add, &missing)
    }

    /// Takes back from the kernel every interval that is not among `kept`, which are in order.
    pub fn capture_all_but(&mut self, kept: &[Interval]) -> Result<(), Error> {
        let mut surplus = Vec::from_iter(self.bypassed.iter().copied());
        surplus.retain(|interval| kept.binary_search(interval).is_err());
        self.change(Change::Remove, &surplus)
    }

    fn change(&mut self, change: Change, intervals: &[Interval]) -> Result<(), Error> {
        for part in intervals.chunks(MOST_IN_A_BATCH) {
            self.owner
                .transact(|batch| change.encode(batch, &self.table, part))
                .map_err(failed_to("change the kernel's list of bypassed addresses"))?;
            for interval in part {
                match change {
                    Change::Add => self.bypassed.insert(*interval),
                    Change::Remove => self.bypassed.remove(interval),
                };
            }
        }
        Ok(())
    }
}

impl Plan<'_> {
    fn name(&self) -> String {
        format!("longhaul_{}", self.layout.interface.name)
    }

    fn table(&self, ipsec: Ipsec) -> Table {
        use Hook::{Egress, Ingress};
        let Layout { interface, taps } = self.layout;
        let (inner, outer) = (&taps.lan, &taps.wan);
        let chain = |name, device: &Place, hook, rules| Chain {
            name,
            device: device.name.clone(),
            hook,
            rules,
        };
        let on =
            |signal: Signal, step| vec![Is(Field::IP_PROTOCOL, vec![signal as u8]), step, Discard];
        let release = |to: &Place| vec![SetMark(self.released()), Forward(to.index)];
        let from_outer = vec![
            on(Signal::Alive, RaiseFlag),
            on(Signal::Leaving, LowerFlag),
            release(interface),
        ];
        Table {
            name: self.name(),
            flag_timeout: heartbeat::TIMEOUT,
            chains: vec![
                chain(
                    "from_lan",
                    interface,
                    Egress,
                    self.capture(inner, Egress, Ipsec::Absent),
                ),
                chain(
                    "from_wan",
                    interface,
                    Ingress,
                    self.capture(outer, Ingress, ipsec),
                ),
                chain("to_wan", outer, Ingress, from_outer),
                // The outer TAP's tc filter takes these on to the interface's ingress.
                chain("to_lan", inner, Ingress, vec![release(outer)]),
                chain("quiet_inner", inner, Egress, self.quiet()),
                chain("quiet_outer", outer, Egress, self.quiet()),
            ],
        }
    }

    fn capture(&self, tap: &Place, hook: Hook, ipsec: Ipsec) -> Vec<Rule> {
        let released = Is(Field::MARK, self.released().to_ne_bytes().into());
        let mut rules = vec![vec![released, SetMark(0), Accept]];
        // A TAP would strip the security path, the mark and the priority.
        if ipsec == Ipsec::Present {
            rules.push(vec![Is(Field::DECRYPTED, vec![1]), Accept]);
        }
        if !self.settings.capture_marked {
            rules.push(vec![mark_is_not(0), Accept]);
            rules.push(vec![HasAny(Field::PRIORITY, CLASS_MAJOR), Accept]);
        }
        let take = |mut rule: Rule| {
            rule.extend([FlagRaised, SetMark(self.captured()), Forward(tap.index)]);
            rule
        };
        rules.extend(WANTED.map(|wanted| take(parsed_by_kernel(hook, wanted))));
        let is_not = |tag: u16| IsNot(Field::ETHER_TYPE, tag.to_be_bytes().into());
        rules.push(vec![is_not(VLAN), is_not(PROVIDER_VLAN), Accept]);
        for tags in [1, 2] {
            rules.extend(WANTED.map(|wanted| take(behind_tags(hook, tags, wanted))));
        }
        rules
    }

    /// What the host itself says on a TAP (MLD reports, a DHCP client) must not reach a network.
    fn quiet(&self) -> Vec<Rule> {
        let ours = [self.captured(), self.released()];
        vec![ours.map(mark_is_not).into_iter().chain([Discard]).collect()]
    }

    /// The mark of a frame on its way back from the relay.
    fn released(&self) -> u32 {
        self.settings.mark.get()
    }

    /// The mark of a frame on its way to the relay. Nothing but the TAPs ever sees it.
    fn captured(&self) -> u32 {
        !self.released()
    }
}

/// Matches in a frame without a VLAN tag, or with one that the kernel holds apart, as is usual.
fn parsed_by_kernel(hook: Hook, wanted: Wanted) -> Rule {
    let (ether_type, protocol, start) = wanted;
    let mut rule = vec![
        ether_type_is(ether_type),
        Is(Field::IP_PROTOCOL, vec![protocol]),
    ];
    rule.extend(starts_with(Field::Transport(0), start));
    rule.extend(not_bypassed(hook, wanted, Field::Network));
    rule
}

/// Matches in a frame with a tag among its bytes, past which the kernel does not look.
fn behind_tags(hook: Hook, tags: u32, wanted: Wanted) -> Rule {
    let (ether_type, protocol, start) = wanted;
    let type_after = |tags| 12 + 4 * tags;
    let type_is = |tags, value: u16| Is(Field::Frame(type_after(tags)), value.to_be_bytes().into());
    let ip = type_after(tags) + 2;
    let (protocol_at, header_length) = if ether_type == IPV4 { (9, 20) } else { (6, 40) };
    let mut rule: Rule = (1..tags).map(|before| type_is(before, VLAN)).collect();
    rule.push(type_is(tags, ether_type));
    rule.push(Is(Field::Frame(ip + protocol_at), vec![protocol]));
    rule.extend(starts_with(Field::Frame(ip + header_length), start));
    rule.extend(not_bypassed(hook, wanted, |offset| {
        Field::Frame(ip + offset)
    }));
    rule
}

/// Tests the WAN host's address. ICMP is exempt: it comes from a router on the way, whose address
/// says nothing of the flow. `in_header` gives the field at an offset in the IP header.
fn not_bypassed(
    hook: Hook,
    (ether_type, protocol, _): Wanted,
    in_header: impl Fn(u32) -> Field,
) -> Option<Step> {
    let (set, source) = match ether_type {
        IPV4 => (AddressSet::V4, 12),
        _ => (AddressSet::V6, 8),
    };
    let offset = match hook {
        Hook::Ingress => source,
        Hook::Egress => source + set.key_length(),
    };
    (protocol == TCP).then(|| NotIn(in_header(offset), set))
}

fn starts_with(field: Field, bytes: &[u8]) -> Option<Step> {
    (!bytes.is_empty()).then(|| Is(field, bytes.to_vec()))
}

fn ether_type_is(ether_type: u16) -> Step {
    Is(Field::ETHER_TYPE, ether_type.to_be_bytes().into())
}

fn mark_is_not(mark: u32) -> Step {
    IsNot(Field::MARK, mark.to_ne_bytes().into())
}

//! The rules that take frames off the interface and put them back.

pub mod devices;
pub mod encapsulation;
pub mod heartbeat;
pub mod marks;
pub mod ruleset;
pub mod uncaptured;

use std::collections::BTreeSet;

use nix::sys::socket::SockProtocol;

use super::error::{Error, Feature, failed_to};
use super::kernel::netlink::{Netlink, errno};
use super::kernel::nft::{Chain, Change, Interval, MOST_IN_A_BATCH};
use super::kernel::tcx::{Link, TcBypass};
use crate::port::kernel::netlink;
use ruleset::Ipsec;

pub use ruleset::Ruleset;

const NFTABLES: Feature = Feature {
    name: "the nftables capture rules",
    options: "CONFIG_NF_TABLES_NETDEV, CONFIG_NFT_FWD_NETDEV and CONFIG_NETFILTER_EGRESS",
};

/// About 60 rules, each of whose answers takes up to 1 KiB of a buffer of 208 KiB.
const CHAINS_IN_A_BATCH: usize = 7;

/// The installed rules. They last as long as the socket that made them.
pub struct Capture {
    // Dropped first, so that no frame skips the tc filters without a rule to bring it back.
    tc_bypass: Option<Link>,
    owner: Netlink,
    table: String,
    /// The WAN addresses whose TCP stays in the kernel.
    bypassed: BTreeSet<Interval>,
}

impl Capture {
    pub fn install(ruleset: &Ruleset<'_>) -> Result<Self, Error> {
        // The netlink crate reports any failure to open a socket as EPERM, which would mislead.
        netlink::open(SockProtocol::NetlinkNetFilter)
            .map_err(|cause| NFTABLES.refused(cause.desc()))?;
        let mut owner = Netlink::new();
        let table = ruleset.table();
        let refused = |cause| NFTABLES.refused(cause);
        owner.transact(|it| table.encode(it)).map_err(refused)?;
        // In parts, since all the answers to one must fit the socket's buffer.
        let mut add = |chains: &[Chain]| {
            owner.transact(|batch| chains.iter().for_each(|it| it.encode(batch, &table.name)))
        };
        for chains in ruleset.subroutines().chunks(CHAINS_IN_A_BATCH) {
            add(chains).map_err(refused)?;
        }
        match add(&ruleset.hooked_chains(Ipsec::Present)) {
            // A kernel without IPsec cannot be asked about it, and has none to protect.
            Err(error) if errno(&error) == Some(libc::EOPNOTSUPP) => {
                add(&ruleset.hooked_chains(Ipsec::Absent))
            }
            outcome => outcome,
        }
        .map_err(refused)?;
        Ok(Self {
            tc_bypass: None,
            owner,
            table: table.name,
            bypassed: BTreeSet::new(),
        })
    }

    /// For rules that were planned as diverted.
    pub fn divert(&mut self, tc_bypass: &TcBypass, interface: u32) -> Result<(), Error> {
        self.tc_bypass = Some(tc_bypass.attach(interface).map_err(Error::NoTcBypass)?);
        Ok(())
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

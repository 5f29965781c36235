//! Keeps a machine that does NAT from resetting connections between two gateways.
//!
//! After a crash a WAN sender may be far ahead of the LAN host that is still owed bytes. Conntrack
//! calls its segments invalid and does not translate them, so they reach this machine's own TCP,
//! which answers with a reset. One rule drops such answers, in a table that outlives the process.

use crate::port::error::{Error, Feature, failed_to};
use crate::port::kernel::conntrack;
use crate::port::kernel::netlink::{Netlink, errno};
use crate::port::kernel::nft::Step::{Discard, HasAny, Is};
use crate::port::kernel::nft::{Field, OutputTable};

/// Where a TCP header has its flags, and those of an answer to a segment that has no connection.
const FLAGS_AT: u32 = 13;
const RST_ALONE: u8 = 0x04;
/// From linux/netfilter/nf_conntrack_common.h.
const NF_CT_STATE_INVALID_BIT: u32 = 1;

const CT_RULE: Feature = Feature {
    name: "the rule that drops NAT's resets",
    options: "CONFIG_NF_TABLES_INET and CONFIG_NFT_CT (module nft_ct)",
};

pub struct ResetGuard {
    netlink: Netlink,
    table: OutputTable,
}

impl ResetGuard {
    pub fn new(interface: &str) -> Self {
        let rule = vec![
            Is(Field::IP_PROTOCOL, vec![libc::IPPROTO_TCP as u8]),
            Is(Field::Transport(FLAGS_AT), vec![RST_ALONE]),
            HasAny(Field::ConnectionState, NF_CT_STATE_INVALID_BIT),
            Discard,
        ];
        Self {
            netlink: Netlink::new(),
            table: OutputTable {
                name: format!("longhaul_resets_{interface}"),
                rule,
            },
        }
    }

    /// The rule would turn conntrack on, so it waits until something else has.
    pub fn is_needed() -> bool {
        conntrack::is_in_use()
    }

    /// Asks of the kernel all that `install` does, and leaves nothing. It too is only for a machine
    /// where the guard [is needed](Self::is_needed).
    pub fn rehearse() -> Result<(), Error> {
        let Self { mut netlink, table } = Self::new(&format!("check{:08x}", fastrand::u32(..)));
        let outcome = netlink.transact(|batch| table.encode_rehearsal(batch));
        outcome.map_err(|cause| CT_RULE.refused(cause.as_io_error()))
    }

    /// Does nothing if it is there.
    pub fn install(&mut self) -> Result<(), Error> {
        if self.netlink.has(&self.table.lookup()) {
            return Ok(());
        }
        let installed = self.netlink.transact(|batch| self.table.encode(batch));
        installed.map_err(failed_to(
            "keep NAT from resetting connections after a crash",
        ))
    }

    pub fn remove(&mut self) -> Result<(), Error> {
        match self.netlink.transact(|it| self.table.encode_removal(it)) {
            Err(error) if errno(&error) == Some(libc::ENOENT) => Ok(()),
            outcome => outcome.map_err(failed_to("remove the rule that drops NAT's resets")),
        }
    }
}

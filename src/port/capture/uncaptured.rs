//! Counts the traffic that stays in the kernel.

use std::collections::BTreeMap;

use crate::label::labelled;
use crate::port::kernel::netlink::Netlink;
use crate::port::kernel::nft::{Chain, Field, Hook, Step, counted_bytes};
use crate::relay::Side;

labelled! {
    Protocol {
        Tcp = "tcp",
        Udp = "udp",
        Other = "other",
    }
}

/// Reads the counters of one interface, which start anew with each attachment.
pub struct Uncaptured {
    netlink: Netlink,
    table: String,
    /// By the side that they went to: the latest reading, and the sum over all attachments.
    bytes: BTreeMap<(Side, Protocol), (u64, u64)>,
}

/// The chain that counts a frame at `hook`, and then lets it `leave`.
pub(super) fn chain(hook: Hook, leave: &[Step]) -> Chain {
    let rule = |protocol| {
        let number = match protocol {
            Protocol::Tcp => Some(libc::IPPROTO_TCP),
            Protocol::Udp => Some(libc::IPPROTO_UDP),
            Protocol::Other => None,
        };
        let condition = number.map(|it| Step::Is(Field::IP_PROTOCOL, vec![it as u8]));
        [condition.as_slice(), &[Step::Count], leave].concat()
    };
    Chain {
        name: chain_name(hook),
        hook: None,
        rules: Protocol::ALL.map(rule).into(),
    }
}

pub(super) fn chain_name(hook: Hook) -> String {
    format!("leave_{hook:?}").to_lowercase()
}

impl Uncaptured {
    pub fn new(interface: &str) -> Self {
        let keys = Side::BOTH
            .into_iter()
            .flat_map(|to| Protocol::ALL.map(|it| (to, it)));
        Self {
            netlink: Netlink::new(),
            table: super::devices::table_name(interface),
            bytes: keys.map(|key| (key, (0, 0))).collect(),
        }
    }

    /// The bytes so far, with their headers, by the side that they went to. The kernel answers without waiting for a lock.
    pub fn read(&mut self) -> BTreeMap<(Side, Protocol), u64> {
        for (to, hook) in [(Side::Lan, Hook::Ingress), (Side::Wan, Hook::Egress)] {
            let counts = counted_bytes(&mut self.netlink, &self.table, &chain_name(hook));
            for (protocol, count) in Protocol::ALL.into_iter().zip(counts.unwrap_or_default()) {
                let (latest, sum) = self.bytes.entry((to, protocol)).or_default();
                *sum += count
                    .checked_sub(std::mem::replace(latest, count))
                    .unwrap_or(count);
            }
        }
        self.bytes
            .iter()
            .map(|(&key, &(_, sum))| (key, sum))
            .collect()
    }
}

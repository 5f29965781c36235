//! Counts the traffic that stays in the kernel.

use crate::label::labelled;
use crate::port::kernel::netlink::Netlink;
use crate::port::kernel::nft::{Chain, Field, Hook, Step, counted_bytes};
use crate::wire::{Side, Sides};

labelled! {
    Protocol {
        Tcp = "tcp",
        Udp = "udp",
        Other = "other",
    }
}

/// So many of each protocol, in the order of their list.
pub type Bytes = [u64; Protocol::ALL.len()];

/// Reads the counters of one interface, which start anew with each attachment.
#[derive(Default)]
pub struct Uncaptured {
    netlink: Netlink,
    table: String,
    /// By the side that they went to: the latest readings, and the sums over all attachments.
    latest: Sides<Bytes>,
    sums: Sides<Bytes>,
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
        Self {
            table: super::devices::table_name(interface),
            ..Self::default()
        }
    }

    /// The bytes so far, with their headers, by the side that they went to. The kernel answers without waiting for a lock.
    pub fn read(&mut self) -> Sides<Bytes> {
        for (to, hook) in [(Side::Lan, Hook::Ingress), (Side::Wan, Hook::Egress)] {
            let counts = counted_bytes(&mut self.netlink, &self.table, &chain_name(hook));
            for (index, count) in (0..Protocol::ALL.len()).zip(counts.unwrap_or_default()) {
                let before = std::mem::replace(&mut self.latest[to][index], count);
                self.sums[to][index] += count.checked_sub(before).unwrap_or(count);
            }
        }
        self.sums
    }
}

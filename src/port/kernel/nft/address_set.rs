//! A table's two sets of addresses, one for each IP version.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use libc::{NFPROTO_NETDEV, NFT_SET_INTERVAL};
use netlink_bindings::nftables::PushSetelemListAttrs;
use netlink_bindings::traits::Pusher;

use super::{Batch, Type, add_set, header};

/// A netlink attribute holds 64 KiB, and an interval takes up to 64 bytes.
pub const MOST_IN_A_BATCH: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AddressSet {
    V4,
    V6,
}

/// Addresses of one version. Those in a set must neither overlap nor touch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval {
    first: IpAddr,
    last: IpAddr,
}

#[derive(Debug, Clone, Copy)]
pub enum Change {
    Add,
    Remove,
}

impl AddressSet {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn name(self) -> &'static str {
        match self {
            Self::V4 => "bypassed4",
            Self::V6 => "bypassed6",
        }
    }

    pub(super) fn declare(self, batch: &mut Batch, table: &str) {
        let key = match self {
            Self::V4 => Type::Ipv4Address,
            Self::V6 => Type::Ipv6Address,
        };
        add_set(batch, (table, self.name()), &[key], NFT_SET_INTERVAL, &[]);
    }
}

impl Change {
    /// `intervals` are in order.
    pub fn encode(self, batch: &mut Batch, table: &str, intervals: &[Interval]) {
        for run in intervals.chunk_by(|a, b| a.set() == b.set()) {
            match self {
                Self::Add => {
                    let mut request = batch
                        .request()
                        .set_create()
                        .op_newsetelem_do(&header(NFPROTO_NETDEV));
                    push_elements(request.encode(), table, run);
                }
                Self::Remove => {
                    let mut request = batch.request().op_delsetelem_do(&header(NFPROTO_NETDEV));
                    push_elements(request.encode(), table, run);
                }
            }
        }
    }
}

/// The kernel keeps an interval as its first address, and the one after its last if there is one.
fn push_elements(request: PushSetelemListAttrs<impl Pusher>, table: &str, run: &[Interval]) {
    let request = request.push_table_bytes(table.as_bytes());
    let set = run[0].set().name();
    let mut list = request.push_set_bytes(set.as_bytes()).nested_elements();
    for interval in run {
        let start = Some((octets(interval.first), 0));
        let end = successor(interval.last).map(|key| (key, libc::NFT_SET_ELEM_INTERVAL_END));
        for (key, flags) in start.into_iter().chain(end) {
            let element = list.nested_elem().push_flags(&flags.to_be_bytes());
            let key = element.nested_key().push_value(&key);
            list = key.end_nested().end_nested();
        }
    }
}

impl Interval {
    fn set(self) -> AddressSet {
        match self.first {
            IpAddr::V4(_) => AddressSet::V4,
            IpAddr::V6(_) => AddressSet::V6,
        }
    }
}

impl From<RangeInclusive<IpAddr>> for Interval {
    fn from(range: RangeInclusive<IpAddr>) -> Self {
        let (first, last) = range.into_inner();
        Self { first, last }
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn successor(address: IpAddr) -> Option<Vec<u8>> {
    Some(match address {
        IpAddr::V4(address) => address.to_bits().checked_add(1)?.to_be_bytes().into(),
        IpAddr::V6(address) => address.to_bits().checked_add(1)?.to_be_bytes().into(),
    })
}

//! Sets and maps that rules fill, and whose elements expire.

use std::time::Duration;

use super::{Batch, Element, Field, Value, add_set};
use crate::port::kernel::netlink::attribute;

// From linux/netfilter/nf_tables.h.
const NFTA_SET_DATA_TYPE: u16 = 6;
const NFTA_SET_DATA_LEN: u16 = 7;
const NFTA_SET_DESC: u16 = 9;
const NFTA_SET_DESC_SIZE: u16 = 1;
const NFTA_SET_TIMEOUT: u16 = 11;

pub struct DynamicSet {
    pub name: String,
    pub key: Vec<Type>,
    /// What makes it a map.
    pub value: Option<Type>,
    pub timeout: Duration,
    /// The most elements, with those that have gone in the last second or so.
    pub size: u32,
}

/// The `nft` tool's numbers. The kernel ignores them, but `nft list ruleset` needs them.
#[derive(Debug, Clone, Copy)]
pub enum Type {
    Family = 2,
    Ipv4Address = 7,
    Ipv6Address = 8,
    Port = 13,
    Mark = 19,
    Class = 23,
}

impl Type {
    /// Each part of a concatenation has this many bits of its number.
    pub(super) const BITS: u32 = 6;

    pub fn length(self) -> u32 {
        match self {
            Self::Family => 1,
            Self::Port => 2,
            Self::Ipv4Address | Self::Mark | Self::Class => 4,
            Self::Ipv6Address => 16,
        }
    }
}

impl DynamicSet {
    pub(super) fn declare(&self, batch: &mut Batch, table: &str) {
        let mut flags = libc::NFT_SET_TIMEOUT | libc::NFT_SET_EVAL;
        // The bindings write some of these in host order, where the kernel reads network order.
        let timeout = self.timeout.as_millis() as u64;
        let size = attribute(NFTA_SET_DESC_SIZE, &self.size.to_be_bytes());
        let mut more = attribute(NFTA_SET_TIMEOUT, &timeout.to_be_bytes());
        more.extend(attribute(NFTA_SET_DESC, &size));
        if let Some(value) = self.value {
            flags |= libc::NFT_SET_MAP;
            more.extend(attribute(NFTA_SET_DATA_TYPE, &(value as u32).to_be_bytes()));
            more.extend(attribute(NFTA_SET_DATA_LEN, &value.length().to_be_bytes()));
        }
        add_set(batch, (table, &self.name), &self.key, flags, &more);
    }
}

/// Room for a flag's one element, and for those before it that the kernel has yet to free.
const FLAG_SIZE: u32 = 1024;

/// A flag that rules can raise and test, and that clears itself: a set with one possible element.
#[derive(Debug, Clone, Copy)]
pub struct Flag {
    pub name: &'static str,
    /// It clears this long after it was last raised.
    pub timeout: Duration,
}

impl Flag {
    pub fn set(self) -> DynamicSet {
        DynamicSet {
            name: self.name.into(),
            key: vec![Type::Family],
            value: None,
            timeout: self.timeout,
            size: FLAG_SIZE,
        }
    }

    pub fn element(self) -> Element {
        Element {
            set: self.name.into(),
            key: vec![Value::Of(Field::FAMILY, Type::Family.length())],
        }
    }
}

//! The little of nftables that the port needs, and its encoding in netlink.
//!
//! All of it is in forms that the `nft` tool knows, so that `nft list ruleset` can show it.

mod address_set;
mod dynamic_set;
mod expression;
mod output_table;

use libc::NFPROTO_NETDEV;
use netlink_bindings::nftables::{Chained, ExprOps, Nfgenmsg, Request};
use netlink_bindings::traits::Pusher;
use netlink_socket2::ReplyError;

use super::netlink::Netlink;
use expression::Expressions;

pub use address_set::{AddressSet, Change, Interval, MOST_IN_A_BATCH};
pub use dynamic_set::{DynamicSet, Flag, Type};
pub use output_table::OutputTable;

// From linux/netfilter/nf_tables.h, where libc lacks them.
const NFT_TABLE_F_DORMANT: u32 = 1;
const NFT_TABLE_F_OWNER: u32 = 2;
const NFT_META_SECPATH: i32 = 25;

/// Requests that the kernel applies together.
type Batch = Chained<'static>;

/// A `netdev` table without its chains. The kernel removes it when the socket that made it closes.
pub struct Table {
    pub name: String,
    pub sets: Vec<DynamicSet>,
}

pub struct Chain {
    pub name: String,
    /// A chain on a device's hook runs before all others there, and accepts what no rule decides.
    /// One without is for jumps.
    pub hook: Option<(String, Hook)>,
    pub rules: Vec<Rule>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hook {
    Ingress,
    Egress,
}

/// Steps that run in order until one fails.
pub type Rule = Vec<Step>;

#[derive(Debug, Clone)]
pub enum Step {
    Is(Field, Vec<u8>),
    IsNot(Field, Vec<u8>),
    /// The field, a 32-bit number in host order, has one of these bits.
    HasAny(Field, u32),
    In(Element),
    NotIn(Element),
    /// Adds the element, or restarts its timeout. Fails if there is no room. An element of a map
    /// needs a value, and keeps the one that it was added with.
    Update(Element, Option<Value>),
    /// The kernel wants a value for an element of a map, and ignores it.
    Delete(Element, Option<Value>),
    Set(Label, Value),
    /// Adds the frame to a counter of the rule's own.
    Count,
    /// Sends the frame out of the device with this index.
    Forward(u32),
    /// Runs a chain, and goes on with the next rule if that decides nothing.
    Jump(String),
    Accept,
    Discard,
}

/// A key in the set or map of this name.
#[derive(Debug, Clone)]
pub struct Element {
    pub set: String,
    pub key: Vec<Value>,
}

#[derive(Debug, Clone)]
pub enum Value {
    Constant(u32),
    /// So many bytes of a field.
    Of(Field, u32),
    /// The 32 bits that a map holds for the element. The step fails if there are none.
    /// `nft` cannot list a rule that has this in a key.
    Mapped(Element),
}

#[derive(Debug, Clone, Copy)]
pub enum Field {
    Meta(i32),
    /// Bytes at an offset from the start of the frame, as it is on the wire.
    Frame(u32),
    /// Bytes at an offset from the start of the IP header.
    Network(u32),
    /// Bytes at an offset from the end of the IP headers.
    Transport(u32),
    /// 32 bits that say what conntrack has made of the packet.
    ConnectionState,
}

/// A number that the kernel keeps with a packet, and that rules can set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Label {
    Mark,
    Priority,
}

impl Field {
    /// One byte: the hook's family, which is the same for every frame.
    pub const FAMILY: Self = Self::Meta(libc::NFT_META_NFPROTO);
    /// The EtherType, after any VLAN tag that the kernel holds apart from the frame. Newer kernels
    /// skip one more.
    pub const ETHER_TYPE: Self = Self::Meta(libc::NFT_META_PROTOCOL);
    pub const IP_PROTOCOL: Self = Self::Meta(libc::NFT_META_L4PROTO);
    /// One byte: whether IPsec decrypted the packet. Only for [`Hook::Ingress`].
    pub const DECRYPTED: Self = Self::Meta(NFT_META_SECPATH);
}

impl Label {
    pub const BOTH: [Self; 2] = [Self::Mark, Self::Priority];

    pub fn field(self) -> Field {
        Field::Meta(self.meta_key())
    }

    pub fn value(self) -> Value {
        Value::Of(self.field(), u32::BITS / 8)
    }

    pub fn is(self, value: u32) -> Step {
        Step::Is(self.field(), value.to_ne_bytes().into())
    }

    pub fn is_not(self, value: u32) -> Step {
        Step::IsNot(self.field(), value.to_ne_bytes().into())
    }

    pub fn set(self, value: u32) -> Step {
        Step::Set(self, Value::Constant(value))
    }

    fn meta_key(self) -> i32 {
        match self {
            Self::Mark => libc::NFT_META_MARK,
            Self::Priority => libc::NFT_META_PRIORITY,
        }
    }
}

impl Table {
    pub fn encode(&self, batch: &mut Batch) {
        add_table(batch, NFPROTO_NETDEV, &self.name, NFT_TABLE_F_OWNER);
        for set in AddressSet::BOTH {
            set.declare(batch, &self.name);
        }
        for set in &self.sets {
            set.declare(batch, &self.name);
        }
    }
}

impl Chain {
    pub fn encode(&self, batch: &mut Batch, table: &str) {
        self.declare(batch, table);
        for rule in &self.rules {
            append_rule(batch, NFPROTO_NETDEV, table, &self.name, rule);
        }
    }

    fn declare(&self, batch: &mut Batch, table: &str) {
        let mut request = batch
            .request()
            .set_create()
            .op_newchain_do(&header(NFPROTO_NETDEV));
        let chain = request
            .encode()
            .push_table_bytes(table.as_bytes())
            .push_name_bytes(self.name.as_bytes());
        let Some((device, hook)) = &self.hook else {
            return;
        };
        let hook = match hook {
            Hook::Ingress => libc::NF_NETDEV_INGRESS,
            Hook::Egress => libc::NF_NETDEV_EGRESS,
        };
        chain
            .push_type(c"filter")
            .nested_hook()
            .push_num(hook as u32)
            .push_priority(-i32::MAX)
            .push_dev_bytes(device.as_bytes());
    }
}

/// The bytes that each [`Step::Count`] of a chain has counted, in their order.
pub fn counted_bytes(
    netlink: &mut Netlink,
    table: &str,
    chain: &str,
) -> Result<Vec<u64>, ReplyError> {
    let mut request = Request::new().op_getrule_dump(&header(NFPROTO_NETDEV));
    request
        .encode()
        .push_table_bytes(table.as_bytes())
        .push_chain_bytes(chain.as_bytes());
    let mut counts = Vec::new();
    netlink.dump(&request, |(_, rule)| {
        let steps = rule
            .get_expressions()
            .into_iter()
            .flat_map(|it| it.get_elem());
        counts.extend(steps.filter_map(|step| match step.get_data() {
            Ok(ExprOps::Counter(counter)) => counter.get_bytes().ok(),
            _ => None,
        }));
    })?;
    Ok(counts)
}

fn append_rule(batch: &mut Batch, family: i32, table: &str, chain: &str, rule: &Rule) {
    let mut expressions = Expressions::default();
    rule.iter().for_each(|step| expressions.step(step));
    let request = batch.request().set_create().set_append();
    let mut request = request.op_newrule_do(&header(family));
    let rule = request.encode().push_table_bytes(table.as_bytes());
    let mut list = rule.push_chain_bytes(chain.as_bytes()).nested_expressions();
    list.as_vec_mut().extend(expressions.0);
}

fn add_table(batch: &mut Batch, family: i32, name: &str, flags: u32) {
    let request = batch.request().set_create().set_excl();
    let mut request = request.op_newtable_do(&header(family));
    request
        .encode()
        .push_name_bytes(name.as_bytes())
        .push_flags(flags);
}

/// Of every request about a table of this `family`.
fn header(family: i32) -> Nfgenmsg {
    Nfgenmsg {
        nfgen_family: family as u8,
        ..Nfgenmsg::new()
    }
}

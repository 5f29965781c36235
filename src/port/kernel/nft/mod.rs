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
    Ingress = libc::NF_NETDEV_INGRESS as isize,
    Egress = libc::NF_NETDEV_EGRESS as isize,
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
        let hook = self
            .hook
            .as_ref()
            .map(|(device, hook)| (*hook as i32, -i32::MAX, Some(&**device)));
        add_chain(
            batch,
            NFPROTO_NETDEV,
            (table, &self.name),
            hook,
            &self.rules,
        );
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

/// A `hook` has its number, the chain's priority there, and the device if it is a device's.
fn add_chain(
    batch: &mut Batch,
    family: i32,
    (table, name): (&str, &str),
    hook: Option<(i32, i32, Option<&str>)>,
    rules: &[Rule],
) {
    let (table, name) = (table.as_bytes(), name.as_bytes());
    {
        let mut request = batch.request().set_create().op_newchain_do(&header(family));
        let chain = request.encode().push_table_bytes(table);
        let chain = chain.push_name_bytes(name);
        if let Some((number, priority, device)) = hook {
            let hook = chain.push_type(c"filter").nested_hook();
            let hook = hook.push_num(number as u32).push_priority(priority);
            drop(device.map(|it| hook.push_dev_bytes(it.as_bytes())));
        }
    }
    for rule in rules {
        let mut expressions = Expressions::default();
        rule.iter().for_each(|step| expressions.step(step));
        let request = batch.request().set_create().set_append();
        let mut request = request.op_newrule_do(&header(family));
        let rule = request.encode().push_table_bytes(table);
        let mut list = rule.push_chain_bytes(name).nested_expressions();
        list.as_vec_mut().extend(expressions.0);
    }
}

/// `more` has the attributes that only some sets need.
fn add_set(batch: &mut Batch, (table, name): (&str, &str), key: &[Type], flags: i32, more: &[u8]) {
    let join = |number, part: &Type| number << Type::BITS | *part as u32;
    let padded = |part: &Type| part.length().next_multiple_of(libc::NFT_REG32_SIZE as u32);
    let key_length = match key {
        [only] => only.length(),
        parts => parts.iter().map(padded).sum(),
    };
    let request = batch.request().set_create();
    let mut request = request.op_newset_do(&header(NFPROTO_NETDEV));
    let mut set = request
        .encode()
        .push_table_bytes(table.as_bytes())
        .push_name_bytes(name.as_bytes())
        // The kernel insists on one, though rules find the set by its name.
        .push_id(0)
        .push_flags(flags as u32)
        .push_key_type(key.iter().fold(0, join))
        .push_key_len(key_length);
    set.as_vec_mut().extend(more);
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

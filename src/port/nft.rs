//! The little of nftables that the port needs, and its encoding in netlink.

use std::ffi::CStr;
use std::time::Duration;

use netlink_bindings::nftables::{Chained, Nfgenmsg, PushExprListAttrs};
use netlink_bindings::traits::Pusher;
use netlink_bindings::utils::{finalize_nested_header, push_header, push_nested_header};

use super::nft_set::{self, AddressSet};

// From linux/netfilter/nf_tables.h, where libc lacks them.
const NFT_TABLE_F_OWNER: u32 = 2;
const NFT_META_SECPATH: i32 = 25;
const NFT_DYNSET_OP_DELETE: u32 = 2;
const NFTA_SET_TIMEOUT: u16 = 11;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_FWD_SREG_DEV: u16 = 1;
const NFTA_LOOKUP_SET: u16 = 1;
const NFTA_LOOKUP_SREG: u16 = 2;
const NFTA_LOOKUP_FLAGS: u16 = 5;
const NFTA_DYNSET_SET_NAME: u16 = 1;
const NFTA_DYNSET_OP: u16 = 3;
const NFTA_DYNSET_SREG_KEY: u16 = 4;

/// No step needs more than one value at a time.
const REGISTER: u32 = libc::NFT_REG_1 as u32;

/// This set serves as a flag that clears itself. Its key is the hook's
/// family, which is the same for every frame.
const FLAG_SET: &CStr = c"alive";
const FLAG_KEY: Field = Field::Meta(libc::NFT_META_NFPROTO);

/// A `netdev` table, which the kernel removes when the socket that made it closes.
pub struct Table {
    pub name: String,
    /// How long the flag stays raised.
    pub flag_timeout: Duration,
    pub chains: Vec<Chain>,
}

/// A chain that runs before all others on its hook, and accepts what no rule decides.
pub struct Chain {
    pub name: &'static str,
    pub device: String,
    pub hook: Hook,
    pub rules: Vec<Rule>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hook {
    Ingress,
    Egress,
}

/// Steps that run in order until a condition fails.
pub type Rule = Vec<Step>;

#[derive(Debug, Clone)]
pub enum Step {
    Is(Field, Vec<u8>),
    IsNot(Field, Vec<u8>),
    /// The field, a 32-bit number in host order, has one of these bits.
    HasAny(Field, u32),
    /// The field is an address that is not in the set.
    NotIn(Field, AddressSet),
    FlagRaised,
    RaiseFlag,
    LowerFlag,
    SetMark(u32),
    /// Sends the frame out of the device with this index.
    Forward(u32),
    Accept,
    Discard,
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
}

impl Field {
    pub const MARK: Self = Self::Meta(libc::NFT_META_MARK);
    pub const PRIORITY: Self = Self::Meta(libc::NFT_META_PRIORITY);
    /// The EtherType, after any VLAN tag that the kernel holds apart from the frame.
    pub const ETHER_TYPE: Self = Self::Meta(libc::NFT_META_PROTOCOL);
    pub const IP_PROTOCOL: Self = Self::Meta(libc::NFT_META_L4PROTO);
    /// One byte: whether IPsec decrypted the packet. Only for [`Hook::Ingress`].
    pub const DECRYPTED: Self = Self::Meta(NFT_META_SECPATH);
}

impl Table {
    pub fn encode(&self, batch: &mut Chained<'static>) {
        let header = nft_set::header();
        let request = batch.request().set_create().set_excl();
        request
            .op_newtable_do(&header)
            .encode()
            .push_name_bytes(self.name.as_bytes())
            .push_flags(NFT_TABLE_F_OWNER);
        self.encode_flag(batch, &header);
        for set in AddressSet::BOTH {
            set.declare(batch, &self.name);
        }
        for chain in &self.chains {
            chain.encode(batch, &header, &self.name);
        }
    }

    fn encode_flag(&self, batch: &mut Chained<'static>, header: &Nfgenmsg) {
        /// The kernel ignores a key's type, but `nft list ruleset` needs it.
        const TYPE_NFPROTO: u32 = 2;
        let mut request = batch.request().set_create().op_newset_do(header);
        let mut set = request
            .encode()
            .push_table_bytes(self.name.as_bytes())
            .push_name(FLAG_SET)
            .push_id(1)
            .push_flags((libc::NFT_SET_TIMEOUT | libc::NFT_SET_EVAL) as u32)
            .push_key_type(TYPE_NFPROTO)
            .push_key_len(1);
        // The bindings' `push_timeout` writes host order, where the kernel reads network order.
        let timeout = (self.flag_timeout.as_millis() as u64).to_be_bytes();
        push_attribute(set.as_vec_mut(), NFTA_SET_TIMEOUT, &timeout);
    }
}

impl Chain {
    fn encode(&self, batch: &mut Chained<'static>, header: &Nfgenmsg, table: &str) {
        let hook = match self.hook {
            Hook::Ingress => libc::NF_NETDEV_INGRESS,
            Hook::Egress => libc::NF_NETDEV_EGRESS,
        };
        let request = batch.request().set_create();
        request
            .op_newchain_do(header)
            .encode()
            .push_table_bytes(table.as_bytes())
            .push_name_bytes(self.name.as_bytes())
            .push_type(c"filter")
            .nested_hook()
            .push_num(hook as u32)
            .push_priority(-i32::MAX)
            .push_dev_bytes(self.device.as_bytes());
        for rule in &self.rules {
            let request = batch.request().set_create().set_append();
            let mut request = request.op_newrule_do(header);
            let list = request
                .encode()
                .push_table_bytes(table.as_bytes())
                .push_chain_bytes(self.name.as_bytes())
                .nested_expressions();
            rule.iter().fold(Expressions(list), Expressions::step);
        }
    }
}

struct Expressions<P: Pusher>(PushExprListAttrs<P>);

impl<P: Pusher> Expressions<P> {
    fn step(self, step: &Step) -> Self {
        match step {
            Step::Is(field, value) => self
                .load(*field, value.len())
                .compare(libc::NFT_CMP_EQ, value),
            Step::IsNot(field, value) => self
                .load(*field, value.len())
                .compare(libc::NFT_CMP_NEQ, value),
            Step::HasAny(field, bits) => self
                .load(*field, 4)
                .mask(*bits)
                .compare(libc::NFT_CMP_NEQ, &[0; 4]),
            Step::NotIn(field, set) => self
                .load(*field, set.key_length() as usize)
                .look_up(set.name(), libc::NFT_LOOKUP_F_INV),
            Step::FlagRaised => self.load(FLAG_KEY, 1).look_up(FLAG_SET, 0),
            Step::RaiseFlag => self.change_flag(libc::NFT_DYNSET_OP_UPDATE as u32),
            Step::LowerFlag => self.change_flag(NFT_DYNSET_OP_DELETE),
            Step::SetMark(mark) => self.constant(*mark).store_mark(),
            Step::Forward(device) => {
                let register = REGISTER.to_be_bytes();
                self.constant(*device)
                    .untyped("fwd", &[(NFTA_FWD_SREG_DEV, &register)])
            }
            Step::Accept => self.verdict(libc::NF_ACCEPT),
            Step::Discard => self.verdict(libc::NF_DROP),
        }
    }

    fn load(self, field: Field, length: usize) -> Self {
        let element = self.0.nested_elem();
        let (base, offset) = match field {
            Field::Meta(key) => {
                let meta = element.nested_data_meta().push_key(key as u32);
                return Self(meta.push_dreg(REGISTER).end_nested().end_nested());
            }
            Field::Frame(offset) => (libc::NFT_PAYLOAD_LL_HEADER, offset),
            Field::Network(offset) => (libc::NFT_PAYLOAD_NETWORK_HEADER, offset),
            Field::Transport(offset) => (libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset),
        };
        let payload = element.nested_data_payload().push_base(base as u32);
        let payload = payload.push_offset(offset).push_len(length as u32);
        Self(payload.push_dreg(REGISTER).end_nested().end_nested())
    }

    fn compare(self, operator: i32, value: &[u8]) -> Self {
        let compare = self.0.nested_elem().nested_data_cmp();
        let compare = compare.push_sreg(REGISTER).push_op(operator as u32);
        let compare = compare.nested_data().push_value(value).end_nested();
        Self(compare.end_nested().end_nested())
    }

    fn mask(self, bits: u32) -> Self {
        let bitwise = self.0.nested_elem().nested_data_bitwise();
        let bitwise = bitwise.push_sreg(REGISTER).push_dreg(REGISTER).push_len(4);
        let bitwise = bitwise
            .nested_mask()
            .push_value(&bits.to_ne_bytes())
            .end_nested();
        let bitwise = bitwise.nested_xor().push_value(&[0; 4]).end_nested();
        Self(bitwise.end_nested().end_nested())
    }

    fn look_up(self, set: &CStr, flags: i32) -> Self {
        let attributes = [
            (NFTA_LOOKUP_SET, set.to_bytes_with_nul()),
            (NFTA_LOOKUP_FLAGS, &flags.to_be_bytes()),
            (NFTA_LOOKUP_SREG, &REGISTER.to_be_bytes()),
        ];
        self.untyped("lookup", &attributes)
    }

    fn change_flag(self, operation: u32) -> Self {
        let attributes = [
            (NFTA_DYNSET_SET_NAME, FLAG_SET.to_bytes_with_nul()),
            (NFTA_DYNSET_OP, &operation.to_be_bytes()),
            (NFTA_DYNSET_SREG_KEY, &REGISTER.to_be_bytes()),
        ];
        self.load(FLAG_KEY, 1).untyped("dynset", &attributes)
    }

    fn constant(self, value: u32) -> Self {
        let immediate = self.0.nested_elem().nested_data_immediate();
        let data = immediate.push_dreg(REGISTER).nested_data();
        let immediate = data.push_value(&value.to_ne_bytes()).end_nested();
        Self(immediate.end_nested().end_nested())
    }

    fn store_mark(self) -> Self {
        let meta = self.0.nested_elem().nested_data_meta();
        let meta = meta
            .push_key(libc::NFT_META_MARK as u32)
            .push_sreg(REGISTER);
        Self(meta.end_nested().end_nested())
    }

    fn verdict(self, code: i32) -> Self {
        let immediate = self.0.nested_elem().nested_data_immediate();
        let data = immediate
            .push_dreg(libc::NFT_REG_VERDICT as u32)
            .nested_data();
        let data = data.nested_verdict().push_code(code as u32).end_nested();
        Self(data.end_nested().end_nested().end_nested())
    }

    /// An expression that the bindings leave out, or whose attributes they misnumber (`lookup`).
    fn untyped(self, name: &str, attributes: &[(u16, &[u8])]) -> Self {
        let mut element = self.0.nested_elem().push_name_bytes(name.as_bytes());
        let buffer = element.as_vec_mut();
        let data = push_nested_header(buffer, NFTA_EXPR_DATA);
        for (kind, value) in attributes {
            push_attribute(buffer, *kind, value);
        }
        finalize_nested_header(buffer, data);
        Self(element.end_nested())
    }
}

fn push_attribute(buffer: &mut Vec<u8>, kind: u16, value: &[u8]) {
    push_header(buffer, kind, value.len() as u16);
    buffer.extend_from_slice(value);
}

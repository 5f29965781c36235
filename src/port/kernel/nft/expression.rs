//! The steps of a rule, as instructions for the kernel's register machine.

use netlink_bindings::nftables::PushExprListAttrs;
use netlink_bindings::traits::Pusher;

use super::{Element, Field, Label, Step, Value};
use crate::port::kernel::netlink::attribute;

// From linux/netfilter/nf_tables.h, where libc lacks them.
const NFT_DYNSET_OP_DELETE: i32 = 2;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_CT_DREG: u16 = 1;
const NFTA_CT_KEY: u16 = 2;
const NFTA_FWD_SREG_DEV: u16 = 1;
const NFTA_LOOKUP_SET: u16 = 1;
const NFTA_LOOKUP_SREG: u16 = 2;
const NFTA_LOOKUP_DREG: u16 = 3;
const NFTA_LOOKUP_FLAGS: u16 = 5;
const NFTA_DYNSET_SET_NAME: u16 = 1;
const NFTA_DYNSET_OP: u16 = 3;
const NFTA_DYNSET_SREG_KEY: u16 = 4;
const NFTA_DYNSET_SREG_DATA: u16 = 5;
const NFTA_IMMEDIATE_DREG: u16 = 1;
const NFTA_IMMEDIATE_DATA: u16 = 2;
const NFTA_DATA_VERDICT: u16 = 2;
const NFTA_VERDICT_CODE: u16 = 1;
const NFTA_VERDICT_CHAIN: u16 = 2;

/// The first of 16 registers of 32 bits. Each step begins there, and a long value takes several.
const FIRST: u32 = libc::NFT_REG32_00 as u32;

pub struct Expressions<P: Pusher>(pub PushExprListAttrs<P>);

impl<P: Pusher> Expressions<P> {
    pub fn step(self, step: &Step) -> Self {
        match step {
            Step::Is(field, value) => self
                .load_field(*field, value.len() as u32, FIRST)
                .compare(libc::NFT_CMP_EQ, value),
            Step::IsNot(field, value) => self
                .load_field(*field, value.len() as u32, FIRST)
                .compare(libc::NFT_CMP_NEQ, value),
            Step::HasAny(field, bits) => self
                .load_field(*field, 4, FIRST)
                .mask(*bits)
                .compare(libc::NFT_CMP_NEQ, &[0; 4]),
            Step::In(element) => self.look_up(element, FIRST, number(NFTA_LOOKUP_FLAGS, 0)),
            Step::NotIn(element) => {
                let inverted = number(NFTA_LOOKUP_FLAGS, libc::NFT_LOOKUP_F_INV as u32);
                self.look_up(element, FIRST, inverted)
            }
            Step::Update(element, value) => self.change(libc::NFT_DYNSET_OP_UPDATE, element, value),
            Step::Delete(element, value) => self.change(NFT_DYNSET_OP_DELETE, element, value),
            Step::Set(label, value) => self.load(value, FIRST).store(*label),
            Step::Count => self.untyped("counter", &[]),
            Step::Forward(device) => self
                .constant(*device, FIRST)
                .untyped("fwd", &[number(NFTA_FWD_SREG_DEV, FIRST)]),
            Step::Jump(chain) => self.verdict(libc::NFT_JUMP, Some(chain)),
            Step::Accept => self.verdict(libc::NF_ACCEPT, None),
            Step::Discard => self.verdict(libc::NF_DROP, None),
        }
    }

    /// It may overwrite the registers after the value's own.
    fn load(self, value: &Value, register: u32) -> Self {
        match value {
            Value::Constant(constant) => self.constant(*constant, register),
            Value::Of(field, length) => self.load_field(*field, *length, register),
            Value::Mapped(element) => {
                self.look_up(element, register, number(NFTA_LOOKUP_DREG, register))
            }
        }
    }

    /// Also returns the register after the last that holds a part of the key.
    fn load_key(self, element: &Element, first: u32) -> (Self, u32) {
        let parts = element.key.iter();
        parts.fold((self, first), |(this, register), part| {
            let width = match part {
                Value::Of(_, length) => length.div_ceil(libc::NFT_REG32_SIZE as u32),
                Value::Constant(_) | Value::Mapped(_) => 1,
            };
            (this.load(part, register), register + width)
        })
    }

    fn load_field(self, field: Field, length: u32, register: u32) -> Self {
        let (base, offset) = match field {
            Field::ConnectionState => {
                let key = number(NFTA_CT_KEY, libc::NFT_CT_STATE as u32);
                return self.untyped("ct", &[number(NFTA_CT_DREG, register), key]);
            }
            Field::Meta(key) => {
                let meta = self.0.nested_elem().nested_data_meta().push_key(key as u32);
                return Self(meta.push_dreg(register).end_nested().end_nested());
            }
            Field::Frame(offset) => (libc::NFT_PAYLOAD_LL_HEADER, offset),
            Field::Network(offset) => (libc::NFT_PAYLOAD_NETWORK_HEADER, offset),
            Field::Transport(offset) => (libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset),
        };
        let payload = self
            .0
            .nested_elem()
            .nested_data_payload()
            .push_base(base as u32);
        let payload = payload.push_offset(offset).push_len(length);
        Self(payload.push_dreg(register).end_nested().end_nested())
    }

    fn compare(self, operator: i32, value: &[u8]) -> Self {
        let compare = self.0.nested_elem().nested_data_cmp();
        let compare = compare.push_sreg(FIRST).push_op(operator as u32);
        let compare = compare.nested_data().push_value(value).end_nested();
        Self(compare.end_nested().end_nested())
    }

    fn mask(self, bits: u32) -> Self {
        let bitwise = self.0.nested_elem().nested_data_bitwise();
        let bitwise = bitwise.push_sreg(FIRST).push_dreg(FIRST).push_len(4);
        let bitwise = bitwise
            .nested_mask()
            .push_value(&bits.to_ne_bytes())
            .end_nested();
        let bitwise = bitwise.nested_xor().push_value(&[0; 4]).end_nested();
        Self(bitwise.end_nested().end_nested())
    }

    /// `outcome` is the attribute that says what to do with the answer.
    fn look_up(self, element: &Element, register: u32, outcome: Vec<u8>) -> Self {
        let attributes = [
            text(NFTA_LOOKUP_SET, &element.set),
            number(NFTA_LOOKUP_SREG, register),
            outcome,
        ];
        let (this, _) = self.load_key(element, register);
        this.untyped("lookup", &attributes)
    }

    fn change(self, operation: i32, element: &Element, value: &Option<Value>) -> Self {
        let mut attributes = vec![
            text(NFTA_DYNSET_SET_NAME, &element.set),
            number(NFTA_DYNSET_OP, operation as u32),
            number(NFTA_DYNSET_SREG_KEY, FIRST),
        ];
        let (mut this, next) = self.load_key(element, FIRST);
        if let Some(value) = value {
            this = this.load(value, next);
            attributes.push(number(NFTA_DYNSET_SREG_DATA, next));
        }
        this.untyped("dynset", &attributes)
    }

    fn constant(self, value: u32, register: u32) -> Self {
        let immediate = self.0.nested_elem().nested_data_immediate();
        let data = immediate.push_dreg(register).nested_data();
        let immediate = data.push_value(&value.to_ne_bytes()).end_nested();
        Self(immediate.end_nested().end_nested())
    }

    fn store(self, label: Label) -> Self {
        let meta = self.0.nested_elem().nested_data_meta();
        let meta = meta.push_key(label.meta_key() as u32).push_sreg(FIRST);
        Self(meta.end_nested().end_nested())
    }

    fn verdict(self, code: i32, chain: Option<&str>) -> Self {
        let mut verdict = number(NFTA_VERDICT_CODE, code as u32);
        verdict.extend(chain.iter().flat_map(|it| text(NFTA_VERDICT_CHAIN, it)));
        let attributes = [
            number(NFTA_IMMEDIATE_DREG, libc::NFT_REG_VERDICT as u32),
            attribute(NFTA_IMMEDIATE_DATA, &attribute(NFTA_DATA_VERDICT, &verdict)),
        ];
        self.untyped("immediate", &attributes)
    }

    /// An expression that the bindings leave out, or whose attributes they misnumber (`lookup`).
    fn untyped(self, name: &str, attributes: &[Vec<u8>]) -> Self {
        let mut element = self.0.nested_elem().push_name_bytes(name.as_bytes());
        let buffer = element.as_vec_mut();
        netlink_bindings::utils::align(buffer);
        buffer.extend(attribute(NFTA_EXPR_DATA, &attributes.concat()));
        Self(element.end_nested())
    }
}

fn number(kind: u16, value: u32) -> Vec<u8> {
    attribute(kind, &value.to_be_bytes())
}

fn text(kind: u16, value: &str) -> Vec<u8> {
    attribute(kind, &[value.as_bytes(), &[0]].concat())
}

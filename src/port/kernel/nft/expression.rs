//! The steps of a rule, as instructions for the kernel's register machine.
//!
//! They are written as plain attributes, since the bindings leave some out and misnumber others.

use super::{Element, Field, Step, Value};
use crate::port::kernel::netlink::attribute;

// From linux/netfilter/nf_tables.h, where libc lacks them.
const NFT_DYNSET_OP_DELETE: i32 = 2;
const NFTA_LIST_ELEM: u16 = 1;
const NFTA_DATA_VALUE: u16 = 1;
const NFTA_DATA_VERDICT: u16 = 2;

/// The first of 16 registers of 32 bits. Each step begins there, and a long value takes several.
const FIRST: u32 = libc::NFT_REG32_00 as u32;

/// An attribute's value. An empty one leaves the attribute out.
type Operand = Vec<u8>;

/// The members of `NFTA_RULE_EXPRESSIONS`.
#[derive(Default)]
pub struct Expressions(pub Vec<u8>);

impl Expressions {
    pub fn step(&mut self, step: &Step) {
        match step {
            Step::Is(field, value) | Step::IsNot(field, value) => {
                self.load_field(*field, value.len() as u32, FIRST);
                self.compare(matches!(step, Step::Is(..)), value);
            }
            Step::HasAny(field, bits) => {
                self.load_field(*field, 4, FIRST);
                let (mask, xor) = (data(&bits.to_ne_bytes()), data(&[0; 4]));
                // Source, destination, length, mask and xor.
                self.push("bitwise", &[word(FIRST), word(FIRST), word(4), mask, xor]);
                self.compare(false, &[0; 4]);
            }
            Step::In(element) => self.look_up(element, FIRST, None, 0),
            Step::NotIn(element) => self.look_up(element, FIRST, None, libc::NFT_LOOKUP_F_INV),
            Step::Update(element, value) => self.change(libc::NFT_DYNSET_OP_UPDATE, element, value),
            Step::Delete(element, value) => self.change(NFT_DYNSET_OP_DELETE, element, value),
            Step::Set(label, value) => {
                self.load(value, FIRST);
                // Destination, key and source.
                self.push(
                    "meta",
                    &[vec![], word(label.meta_key() as u32), word(FIRST)],
                );
            }
            Step::Count => self.push("counter", &[]),
            Step::Forward(device) => {
                self.load(&Value::Constant(*device), FIRST);
                self.push("fwd", &[word(FIRST)]);
            }
            Step::Jump(chain) => self.verdict(libc::NFT_JUMP, text(chain)),
            Step::Accept => self.verdict(libc::NF_ACCEPT, vec![]),
            Step::Discard => self.verdict(libc::NF_DROP, vec![]),
        }
    }

    /// It may overwrite the registers after the value's own.
    fn load(&mut self, value: &Value, register: u32) {
        match value {
            Value::Constant(it) => {
                self.push("immediate", &[word(register), data(&it.to_ne_bytes())])
            }
            Value::Of(field, length) => self.load_field(*field, *length, register),
            Value::Mapped(element) => self.look_up(element, register, Some(register), 0),
        }
    }

    /// Returns the register after the last that holds a part of the key.
    fn load_key(&mut self, element: &Element, first: u32) -> u32 {
        element.key.iter().fold(first, |register, part| {
            self.load(part, register);
            match part {
                Value::Of(_, length) => register + length.div_ceil(libc::NFT_REG32_SIZE as u32),
                Value::Constant(_) | Value::Mapped(_) => register + 1,
            }
        })
    }

    fn load_field(&mut self, field: Field, length: u32, register: u32) {
        let payload = |base: i32, offset| ("payload", vec![register, base as u32, offset, length]);
        let (name, operands) = match field {
            Field::ConnectionState => ("ct", vec![register, libc::NFT_CT_STATE as u32]),
            Field::Meta(key) => ("meta", vec![register, key as u32]),
            Field::Frame(offset) => payload(libc::NFT_PAYLOAD_LL_HEADER, offset),
            Field::Network(offset) => payload(libc::NFT_PAYLOAD_NETWORK_HEADER, offset),
            Field::Transport(offset) => payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset),
        };
        self.push(name, &Vec::from_iter(operands.into_iter().map(word)));
    }

    fn compare(&mut self, is_equal: bool, value: &[u8]) {
        let operator = match is_equal {
            true => libc::NFT_CMP_EQ,
            false => libc::NFT_CMP_NEQ,
        };
        self.push("cmp", &[word(FIRST), word(operator as u32), data(value)]);
    }

    /// The key goes to the register `key`, and a map's answer to `answer`.
    fn look_up(&mut self, element: &Element, key: u32, answer: Option<u32>, flags: i32) {
        self.load_key(element, key);
        let (set, answer) = (text(&element.set), answer.map(word).unwrap_or_default());
        // The fourth would be the set's number.
        self.push(
            "lookup",
            &[set, word(key), answer, vec![], word(flags as u32)],
        );
    }

    fn change(&mut self, operation: i32, element: &Element, value: &Option<Value>) {
        let next = self.load_key(element, FIRST);
        // The second would be the set's number.
        let mut operands = vec![
            text(&element.set),
            vec![],
            word(operation as u32),
            word(FIRST),
        ];
        if let Some(value) = value {
            self.load(value, next);
            operands.push(word(next));
        }
        self.push("dynset", &operands);
    }

    fn verdict(&mut self, code: i32, chain: Operand) {
        let verdict = attribute(NFTA_DATA_VERDICT, &numbered(&[word(code as u32), chain]));
        self.push("immediate", &[word(libc::NFT_REG_VERDICT as u32), verdict]);
    }

    /// The `operands` are the attributes of the expression, in the order in which the kernel numbers them.
    fn push(&mut self, name: &str, operands: &[Operand]) {
        let expression = numbered(&[text(name), numbered(operands)]);
        self.0.extend(attribute(NFTA_LIST_ELEM, &expression));
    }
}

/// Attributes with the numbers 1, 2 and so on.
fn numbered(operands: &[Operand]) -> Operand {
    let given = (1..).zip(operands).filter(|(_, it)| !it.is_empty());
    given.flat_map(|(kind, it)| attribute(kind, it)).collect()
}

fn word(value: u32) -> Operand {
    value.to_be_bytes().into()
}

fn text(value: &str) -> Operand {
    [value.as_bytes(), &[0]].concat()
}

fn data(value: &[u8]) -> Operand {
    attribute(NFTA_DATA_VALUE, value)
}

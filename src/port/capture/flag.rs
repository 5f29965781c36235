//! A flag that rules can raise and test, and that clears itself: a set with one possible element.

use std::time::Duration;

use crate::port::kernel::nft::{DynamicSet, Element, Field, Type, Value};

/// Room for the one element, and for those before it that the kernel has yet to free.
const SIZE: u32 = 1024;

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
            size: SIZE,
        }
    }

    pub fn element(self) -> Element {
        Element {
            set: self.name.into(),
            key: vec![Value::Of(Field::FAMILY, Type::Family.length())],
        }
    }
}

//! The sizes that transfers have, and how frequent each is.

use std::num::NonZeroU16;
use std::str::FromStr;

use crate::units::{BadValue, Size};

/// Each size once and smallest first, with its weight. It is never empty.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SizeMix(Vec<(Size, NonZeroU16)>);

impl SizeMix {
    pub fn sizes(&self) -> impl Iterator<Item = Size> {
        self.0.iter().map(|&(size, _)| size)
    }

    pub(super) fn mean(&self, measure: impl Fn(Size) -> f64) -> f64 {
        let weighted =
            |&(size, weight): &(Size, NonZeroU16)| measure(size) * f64::from(weight.get());
        self.0.iter().map(weighted).sum::<f64>() / self.total_weight() as f64
    }

    pub(super) fn draw(&self, random: &mut fastrand::Rng) -> Size {
        let mut ticket = random.u64(..self.total_weight());
        let mut index = 0;
        while let Some(rest) = ticket.checked_sub(self.0[index].1.get().into()) {
            ticket = rest;
            index += 1;
        }
        self.0[index].0
    }

    fn total_weight(&self) -> u64 {
        let weights = self.0.iter().map(|(_, weight)| u64::from(weight.get()));
        weights.sum()
    }
}

impl FromStr for SizeMix {
    type Err = BadValue;

    /// Reads a list such as `5kB:9,1MB`, in which a size without a weight has 1.
    fn from_str(text: &str) -> Result<Self, BadValue> {
        let mut entries = text.split(',').map(entry).collect::<Result<Vec<_>, _>>()?;
        entries.sort();
        if entries.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            let expected = "a list of different sizes; give a frequent one a weight, as in 5kB:9";
            return Err(BadValue::new(text, expected));
        }
        Ok(Self(entries))
    }
}

fn entry(text: &str) -> Result<(Size, NonZeroU16), BadValue> {
    let (size, weight) = text.split_once(':').unwrap_or((text, "1"));
    let size = size.parse().ok().filter(|size: &Size| size.bytes() > 0);
    let expected =
        "a size above zero, such as 50kB, or one with a weight from 1 to 65535, such as 5kB:9";
    BadValue::unless(size.zip(weight.trim().parse().ok()), text, expected)
}

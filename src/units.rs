//! Quantities that people type and read: rates, sizes, fractions and times.

use std::fmt;
use std::ops::{Mul, RangeBounds};
use std::str::FromStr;

use unit_prefix::NumberPrefix;

pub use smoltcp::time::{Duration, Instant};

/// Text that is not what its setting takes.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct BadValue {
    text: String,
    expected: String,
}

impl BadValue {
    pub fn new(text: &str, expected: impl Into<String>) -> Self {
        let (text, expected) = (text.to_owned(), expected.into());
        Self { text, expected }
    }

    /// The `value` that was made of `text`. If there is none, `text` is not what was `expected`.
    pub fn unless<T>(value: Option<T>, text: &str, expected: &str) -> Result<T, Self> {
        value.ok_or_else(|| Self::new(text, expected))
    }
}

/// A data rate.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(u64);

impl Rate {
    pub const ZERO: Self = Self(0);
    /// More than any link carries.
    pub const UNLIMITED: Self = Self::from_mbit(1_000_000);

    pub const fn from_bits_per_second(bits: u64) -> Self {
        Self(bits)
    }

    pub const fn from_mbit(mbit: u64) -> Self {
        Self(mbit * 1_000_000)
    }

    /// The rate that moves `bytes` in `interval`, which counts as a microsecond at least.
    pub fn of(bytes: f64, interval: Duration) -> Self {
        Self((bytes * 8e6 / interval.total_micros().max(1) as f64) as u64)
    }

    pub const fn bits_per_second(self) -> u64 {
        self.0
    }

    pub fn bytes_per_second(self) -> f64 {
        self.0 as f64 / 8.0
    }

    pub fn mbit(self) -> f64 {
        self.0 as f64 / 1e6
    }

    /// The bytes that this rate moves in `interval`.
    pub fn bytes_in(self, interval: Duration) -> u64 {
        (self.0 as f64 * interval.total_micros() as f64 / 8e6) as u64
    }
}

impl Mul<f64> for Rate {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor) as u64)
    }
}

impl FromStr for Rate {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let scale = |unit: &str| {
            let suffixes = ["bits/s", "bit/s", "bits", "bit", "bps"];
            decimal_prefix(suffixes.iter().find_map(|s| unit.strip_suffix(s))?)
        };
        let expected = "a rate above zero, such as 50Mbit or 1.5 Gbit/s";
        // "MBps" means bytes to many people, and reading it as bits would be wrong eightfold.
        let in_bits = !text.contains("Bps");
        quantity(text, expected, scale, |bits| in_bits && bits >= 1.0).map(|bits| Self(bits as u64))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scale, unit) = match self.0 {
            1_000_000_000.. => (1e9, "Gbit/s"),
            1_000_000.. => (1e6, "Mbit/s"),
            _ => (1e3, "kbit/s"),
        };
        let rounded = (self.0 as f64 / scale * 100.0).round() / 100.0;
        f.pad(&format!("{rounded} {unit}"))
    }
}

/// An amount of data or memory.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, derive_more::AddAssign)]
pub struct Size(u64);

impl Size {
    pub const fn from_bytes(bytes: u64) -> Self {
        Self(bytes)
    }

    pub const fn from_mib(mib: u64) -> Self {
        Self(mib << 20)
    }

    pub const fn bytes(self) -> u64 {
        self.0
    }
}

impl FromStr for Size {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let scale = |unit: &str| match unit {
            "kib" => Some(1024.0),
            "mib" => Some(1024.0 * 1024.0),
            "gib" => Some(1024.0 * 1024.0 * 1024.0),
            _ => decimal_prefix(unit.strip_suffix('b')?),
        };
        let expected = "a size, such as 512MiB or 1 MB";
        quantity(text, expected, scale, |_| true).map(|bytes| Self(bytes as u64))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match NumberPrefix::binary(self.0 as f64) {
            NumberPrefix::Standalone(bytes) => format!("{bytes} B"),
            NumberPrefix::Prefixed(prefix, number) => format!("{number:.2} {prefix}B"),
        })
    }
}

/// A share or a probability, from 0 to 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Fraction(f64);

impl Fraction {
    pub const ZERO: Self = Self(0.0);

    /// Values outside 0 to 1 are clamped.
    pub const fn new(value: f64) -> Self {
        Self(value.clamp(0.0, 1.0))
    }

    pub const fn get(self) -> f64 {
        self.0
    }
}

impl FromStr for Fraction {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        // A bare "0.3" could mean 30% or 0.3%, so only zero may go without the sign.
        let scale = |unit: &str| match unit {
            "%" => Some(0.01),
            "" if text.trim().parse() == Ok(0.0) => Some(1.0),
            _ => None,
        };
        let expected = "a percentage from 0% to 100%, such as 0.1%";
        quantity(text, expected, scale, |value| value <= 1.0).map(Self)
    }
}

impl fmt::Display for Fraction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}%", (self.0 * 1e10).round() / 1e8))
    }
}

/// Reads a span of time such as `40ms`, `1.5 s` or `2min`.
pub fn parse_duration(text: &str) -> Result<Duration, BadValue> {
    let span = humantime::parse_duration(&text.trim().to_lowercase()).ok();
    let span = span.filter(|span| span.as_secs() <= u64::from(u32::MAX));
    BadValue::unless(
        span.map(Duration::from),
        text,
        "a time, such as 40ms or 1.5s",
    )
}

/// Subtraction of times that stops at zero. Below it, smoltcp's own panics or drops the sign.
pub(crate) trait SaturatingSub: Copy + Ord + std::ops::Sub<Output = Duration> {
    fn saturating_sub(self, other: Self) -> Duration {
        self.max(other) - other
    }
}

impl SaturatingSub for Duration {}
impl SaturatingSub for Instant {}

/// A span of time in seconds, for arithmetic.
pub fn seconds(span: Duration) -> f64 {
    span.total_micros() as f64 / 1e6
}

/// The inverse of [`seconds`]. Anything below zero is zero.
pub fn duration(seconds: f64) -> Duration {
    Duration::from_micros((seconds * 1e6) as u64)
}

/// Splits `text` into a number and a unit, whose letter case and spacing do not matter.
fn quantity(
    text: &str,
    expected: &'static str,
    scale: impl Fn(&str) -> Option<f64>,
    allowed: impl Fn(f64) -> bool,
) -> Result<f64, BadValue> {
    let trimmed = text.trim();
    let digits = trimmed.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = trimmed.split_at(digits.unwrap_or(trimmed.len()));
    let parts = number.parse().ok().zip(scale(&unit.trim().to_lowercase()));
    let value = parts.map(|(number, scale): (f64, _)| number * scale);
    BadValue::unless(value.filter(|&it| it < 1e18 && allowed(it)), text, expected)
}

fn decimal_prefix(prefix: &str) -> Option<f64> {
    match prefix {
        "" => Some(1.0),
        "k" => Some(1e3),
        "m" => Some(1e6),
        "g" => Some(1e9),
        _ => None,
    }
}

/// Reads a value that must lie within `range`.
pub fn parse_within<T: FromStr + PartialOrd>(
    text: &str,
    range: impl RangeBounds<T>,
    expected: &str,
) -> Result<T, BadValue> {
    let value = text.trim().parse().ok().filter(|it| range.contains(it));
    BadValue::unless(value, text, expected)
}

/// The time `at` on the clock of relays that began at `origin`.
pub fn relay_time(origin: std::time::Instant, at: std::time::Instant) -> Instant {
    Instant::ZERO + (at - origin).into()
}

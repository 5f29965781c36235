//! An algorithm's constants as validated settings.

use std::ops::RangeInclusive;

use crate::units::{BadValue, Duration, Fraction, Rate, parse_duration};

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum ConstantError {
    #[error("{0} has no constant {1:?}; it has {known}", known = .2.join(", "))]
    Unknown(&'static str, String, &'static [&'static str]),
    #[error("{0:?} is not a number from {least} to {most}", least = .1.start(), most = .1.end())]
    Range(String, RangeInclusive<f64>),
    #[error("{0:?} is neither true nor false")]
    Flag(String),
    #[error(transparent)]
    Unit(#[from] BadValue),
}

/// Declares an algorithm's `Tuning`: each constant's key in the settings, its type and its default.
/// A number also has the range that it may be set within.
macro_rules! constants {
    ($($(#[$doc:meta])* $key:ident: $kind:ty = $default:expr $(, within $range:expr)?;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, smart_default::SmartDefault)]
        pub struct Tuning {
            $($(#[$doc])* #[default(<$kind>::from($default))] $key: $kind,)*
        }

        impl Tuning {
            pub const KEYS: &[&str] = &[$(stringify!($key),)*];

            /// `None` if it has no such constant.
            #[allow(unused_variables, reason = "fixed has no constants")]
            pub fn set(&mut self, key: &str, text: &str) -> Option<$crate::congestion::Setting> {
                $(if key.eq_ignore_ascii_case(stringify!($key)) {
                    let (constant, range) = (&mut self.$key, None$(.or(Some($range)))?);
                    return Some($crate::congestion::Constant::set(constant, text, range));
                })*
                None
            }
        }
    };
}
pub(super) use constants;

pub type Setting = Result<(), ConstantError>;

/// A type that constants can have.
pub trait Constant {
    fn set(&mut self, text: &str, range: Option<RangeInclusive<f64>>) -> Setting;
}

impl Constant for f64 {
    fn set(&mut self, text: &str, range: Option<RangeInclusive<f64>>) -> Setting {
        let range = range.unwrap_or(0.0..=f64::MAX);
        let number = text.trim().parse().ok().filter(|it| range.contains(it));
        *self = number.ok_or_else(|| ConstantError::Range(text.into(), range))?;
        Ok(())
    }
}

macro_rules! parsed_by {
    ($($kind:ty: $parse:expr,)*) => {$(
        impl Constant for $kind {
            fn set(&mut self, text: &str, _: Option<RangeInclusive<f64>>) -> Setting {
                *self = $parse(text)?;
                Ok(())
            }
        }
    )*};
}

parsed_by! {
    bool: flag,
    Duration: parse_duration,
    Rate: str::parse,
    Fraction: str::parse,
}

fn flag(text: &str) -> Result<bool, ConstantError> {
    let flag = text.trim().to_lowercase().parse();
    flag.map_err(|_| ConstantError::Flag(text.into()))
}

/// The constant of a departure from a paper. `paper = true` switches the departure off, unless
/// the user has set the constant too.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Departure<T> {
    value: T,
    is_set: bool,
}

impl<T: Copy> Departure<T> {
    /// `None` while the departure is switched off.
    pub fn get(self, paper: bool) -> Option<T> {
        (self.is_set || !paper).then_some(self.value)
    }
}

impl<T> From<T> for Departure<T> {
    fn from(value: T) -> Self {
        let is_set = false;
        Self { value, is_set }
    }
}

impl<T: Constant> Constant for Departure<T> {
    fn set(&mut self, text: &str, range: Option<RangeInclusive<f64>>) -> Setting {
        self.value.set(text, range).map(|()| self.is_set = true)
    }
}

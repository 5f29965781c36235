//! State that an idle flow does not need, and so does not pay for.

use std::ops::{Deref, DerefMut};

pub trait Empty: Default + 'static {
    /// Equal to the default.
    fn empty() -> &'static Self;
}

/// Lets a type be [`Lazy`].
macro_rules! empty_by_default {
    ($kind:ty) => {
        impl $crate::tcp::Empty for $kind {
            #[inline]
            fn empty() -> &'static Self {
                static EMPTY: std::sync::LazyLock<$kind> =
                    std::sync::LazyLock::new(<$kind>::default);
                &EMPTY
            }
        }
    };
}
pub(crate) use empty_by_default;

/// Reads as an empty `T`, and takes memory only from its first change until it is reset.
#[derive(Debug, Default)]
pub struct Lazy<T>(Option<Box<T>>);

impl<T> Lazy<T> {
    pub fn reset(&mut self) {
        self.0 = None;
    }

    /// For a change that would do nothing to an empty `T`.
    pub fn existing(&mut self) -> Option<&mut T> {
        self.0.as_deref_mut()
    }
}

impl<T: Empty> Deref for Lazy<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_deref().unwrap_or_else(|| T::empty())
    }
}

impl<T: Empty> DerefMut for Lazy<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.get_or_insert_default()
    }
}

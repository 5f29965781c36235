//! Closed lists whose members have a name in the metrics, the JSON and the tables.

/// Declares an enum with `ALL` of its variants, and the `label` of each, which is also how it is displayed.
macro_rules! labelled {
    ($(#[$doc:meta])* $name:ident { $($(#[$why:meta])* $variant:ident = $label:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, derive_more::Display)]
        #[display("{}", self.label())]
        pub enum $name {
            $($(#[$why])* $variant,)*
        }

        impl $name {
            pub const ALL: [Self; [$($label,)*].len()] = [$(Self::$variant,)*];

            pub const fn label(self) -> &'static str {
                [$($label,)*][self as usize]
            }
        }
    };
}
pub(crate) use labelled;

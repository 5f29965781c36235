//! The scenarios that are part of the binary.

macro_rules! named {
    ($($name:literal,)*) => {
        /// Each scenario's name, and the text of its file.
        pub const NAMED: &[(&str, &str)] = &[
            $(($name, include_str!(concat!("../../../config/scenarios/", $name, ".toml"))),)*
        ];
    };
}

named! {
    "areno-capacity",
    "areno-loss",
    "areno-cascade",
    "areno-alone",
    "areno-beside",
    "areno-fast",
    "aira-increase",
    "aira-contention",
    "aira-rtt",
    "aira-leaving",
    "aira-coexistence",
    "mr-aimd-wired",
    "mr-aimd-wireless",
    "mr-aimd-mixed",
    "mr-aimd-freed",
    "mr-aimd-marking",
    "taimd-convergence",
    "taimd-friendliness",
    "taimd-smoothness",
    "taimd-short-flows",
    "reference",
    "field",
}

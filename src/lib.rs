//! Longhaul, a transparent TCP accelerator for WAN gateways.
//!
//! The product is the `longhaul` binary. The modules are visible only so that the project's own
//! tests can reach them: they are hidden from the documentation and may change in any release.
//!
//! `relay`, `tcp`, `congestion`, `path` and `wire` are the core. Lints keep clocks, I/O and ambient randomness
//! out of them, so that the simulator can drive the same code as the gateway and repeat a run exactly.

#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
#[forbid(clippy::disallowed_methods, clippy::disallowed_types)]
pub mod congestion;
#[doc(hidden)]
pub mod daemon;
#[cfg(feature = "lab")]
#[doc(hidden)]
pub mod lab;
mod label;
#[doc(hidden)]
pub mod observe;
#[doc(hidden)]
#[forbid(clippy::disallowed_methods, clippy::disallowed_types)]
pub mod path;
#[doc(hidden)]
pub mod port;
#[doc(hidden)]
#[forbid(clippy::disallowed_methods, clippy::disallowed_types)]
pub mod relay;
#[doc(hidden)]
#[forbid(clippy::disallowed_methods, clippy::disallowed_types)]
pub mod tcp;
#[doc(hidden)]
pub mod units;
#[doc(hidden)]
#[forbid(clippy::disallowed_methods, clippy::disallowed_types)]
pub mod wire;

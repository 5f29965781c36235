//! Longhaul, a transparent TCP accelerator for WAN gateways.
//!
//! The product is the `longhaul` binary. The modules are visible only so that the project's own
//! tests can reach them: they are hidden from the documentation and may change in any release.

#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod congestion;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod lab;
#[doc(hidden)]
pub mod port;
#[doc(hidden)]
pub mod relay;
#[doc(hidden)]
pub mod tcp;
#[doc(hidden)]
pub mod units;

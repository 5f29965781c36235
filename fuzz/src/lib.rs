//! The gateway's core, and the part of its tests that plays arbitrary input against it.
//!
//! The core is compiled here from its own files. Depending on the `longhaul` crate would build and
//! instrument the daemon's libraries too, none of which the targets reach.

extern crate self as longhaul;

#[path = "../../src/congestion/mod.rs"]
pub mod congestion;
#[path = "../../src/relay/mod.rs"]
pub mod relay;
#[path = "../../src/tcp/mod.rs"]
pub mod tcp;
#[path = "../../src/units.rs"]
pub mod units;

#[path = "../../tests/core/support/hostile/mod.rs"]
pub mod hostile;
#[path = "../../tests/core/support/wire.rs"]
pub mod wire;

//! The Linux side of the gateway: devices, capture rules and the packet loop.

pub mod child;
pub mod netlink;
pub mod tap;
pub mod wait;

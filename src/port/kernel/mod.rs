//! The kernel's interfaces for network configuration, as far as the port uses them.

pub mod capability;
pub mod conntrack;
pub mod netlink;
pub mod nft;
pub mod tc;
pub mod tcx;

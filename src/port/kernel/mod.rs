//! The kernel's interfaces for network configuration, as far as the port uses them.

pub mod capability;
pub mod conntrack;
mod ioctl;
pub mod netlink;
pub mod nft;
pub mod tc;
pub mod tcx;

pub use ioctl::ifreq;

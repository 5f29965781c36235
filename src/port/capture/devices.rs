//! The devices that the capture rules name.

use crate::wire::Sides;

/// The devices of one attachment.
#[derive(Debug, Clone)]
pub struct Devices {
    pub interface: DeviceId,
    /// The inner TAP speaks to the LAN side, and the outer one to the WAN side.
    pub taps: Sides<DeviceId>,
}

/// A device, which some requests want by name and others by index.
#[derive(Debug, Clone)]
pub struct DeviceId {
    pub name: String,
    pub index: u32,
}

/// That of the nftables table for an interface.
pub(super) fn table_name(interface: &str) -> String {
    format!("longhaul_{interface}")
}

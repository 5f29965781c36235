//! Following changes to the interface. Netlink can block, so this stays off the packet loop.

use super::Port;
use super::attach::{Layout, Place};
use super::control::{Command, Control};
use super::error::{Error, failed_to};
use super::netlink::{Device, Netlink, errno};
use crate::relay::{Side, Sides};

pub struct Watch {
    netlink: Netlink,
    layout: Layout,
    control: Control,
    mtu: u16,
}

impl Watch {
    pub fn new(port: &Port, control: Control) -> Self {
        Self {
            netlink: Netlink::new(),
            layout: port.layout.clone(),
            control,
            mtu: port.link.mtu,
        }
    }

    /// Takes up the interface's MTU and MAC address. Returns how many frames from each side have
    /// found their TAP's queue full, which only the kernel knows.
    pub fn check(&mut self) -> Result<Sides<u64>, Error> {
        let interface = look_up(&mut self.netlink, &self.layout.interface, Error::Gone)?;
        if interface.link_mtu() != self.mtu {
            self.mtu = interface.link_mtu();
            self.control.send(Command::SetMtu(self.mtu));
            tracing::info!(mtu = self.mtu, "the interface's MTU has changed");
        }
        let mut overflows = Sides::default();
        for side in Side::BOTH {
            let tap = look_up(&mut self.netlink, &self.layout.taps[side], Error::TapGone)?;
            if tap.address != interface.address {
                self.netlink
                    .set_address(tap.index, &interface.address)
                    .map_err(failed_to("copy the interface's MAC address"))?;
            }
            overflows[side] = tap.transmit_drops;
        }
        Ok(overflows)
    }
}

fn look_up(
    netlink: &mut Netlink,
    place: &Place,
    gone: fn(String) -> Error,
) -> Result<Device, Error> {
    match netlink.device(&place.name) {
        Ok(device) if device.index == place.index => Ok(device),
        Err(error) if errno(&error) != Some(libc::ENODEV) => {
            Err(failed_to("look a device up")(error))
        }
        _ => Err(gone(place.name.clone())),
    }
}

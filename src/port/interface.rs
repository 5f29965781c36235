//! Finding the interface to attach to.

use pnet_datalink::NetworkInterface;

use super::error::{Error, failed_to};
use super::netlink::{Device, Netlink};
use crate::config::closest;

const MOST_LISTED: usize = 12;

/// The Ethernet interface of this name, in the calling thread's network namespace.
pub fn find(name: &str, netlink: &mut Netlink) -> Result<Device, Error> {
    let all = pnet_datalink::interfaces();
    let Some(found) = all.iter().find(|interface| interface.name == name) else {
        return Err(Error::NoInterface {
            name: name.to_owned(),
            cure: alternatives(name, &all),
        });
    };
    let device = netlink
        .device(name)
        .map_err(failed_to("look the interface up"))?;
    if device.hardware_type != libc::ARPHRD_ETHER {
        return Err(Error::NotEthernet(name.to_owned()));
    }
    tracing::debug!(
        interface = name,
        up = found.is_up(),
        mac = ?found.mac,
        addresses = ?found.ips,
        "found the interface"
    );
    Ok(device)
}

fn alternatives(wanted: &str, all: &[NetworkInterface]) -> String {
    let names: Vec<&str> = all
        .iter()
        .filter(|interface| !interface.is_loopback())
        .map(|interface| interface.name.as_str())
        .collect();
    if let Some(near) = closest(wanted, &names) {
        return format!("did you mean {near:?}?");
    }
    match names.len() {
        0 => "this network namespace has only loopback, so run where the interface is".into(),
        1..=MOST_LISTED => format!("choose one of {names:?}"),
        _ => "`ip link` lists those that exist".into(),
    }
}

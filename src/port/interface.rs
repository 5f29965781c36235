//! Finding the interface to attach to.

use pnet_datalink::NetworkInterface;

use super::error::{Error, failed_to};
use super::kernel::netlink::{Device, Netlink};
use super::tunnel::TunnelNeed;
use crate::config::closest;
use crate::wire::Framing;

const MOST_LISTED: usize = 12;

/// The interface of this name, in the calling thread's network namespace.
pub fn find(name: &str, netlink: &mut Netlink) -> Result<(Device, Framing), Error> {
    let found = by_name(name)?;
    let device = netlink
        .device(name)
        .map_err(failed_to("look the interface up"))?;
    if let Some(need) = TunnelNeed::of(&device.kind, &device.kind_settings) {
        let (name, kind) = (name.to_owned(), device.kind);
        return Err(Error::NeedsMetadata { name, kind, need });
    }
    let framing = framing(&device).ok_or_else(|| Error::Unsuitable(name.to_owned()))?;
    tracing::debug!(
        interface = name,
        up = found.is_up(),
        mac = ?found.mac,
        addresses = ?found.ips,
        "found the interface"
    );
    Ok((device, framing))
}

pub fn by_name(name: &str) -> Result<NetworkInterface, Error> {
    let all = pnet_datalink::interfaces();
    let found = all.iter().find(|interface| interface.name == name);
    found.cloned().ok_or_else(|| Error::NoInterface {
        name: name.to_owned(),
        cure: alternatives(name, &all),
    })
}

/// Other kinds, such as GRE, keep an outer header where the link's would be, and nftables would
/// forward it along with the packet.
pub fn framing(device: &Device) -> Option<Framing> {
    const ARPHRD_RAWIP: u16 = 519;
    match device.hardware_type {
        libc::ARPHRD_ETHER => Some(Framing::Ethernet),
        libc::ARPHRD_NONE | libc::ARPHRD_PPP | ARPHRD_RAWIP => Some(Framing::Ip),
        _ => None,
    }
}

fn alternatives(wanted: &str, all: &[NetworkInterface]) -> String {
    let others = all.iter().filter(|it| !it.is_loopback());
    let names = Vec::from_iter(others.map(|it| it.name.as_str()));
    if let Some(near) = closest(wanted, &names) {
        return format!("did you mean {near:?}?");
    }
    match names.len() {
        0 => "this network namespace has only loopback, so run where the interface is".into(),
        1..=MOST_LISTED => format!("choose one of {names:?}"),
        _ => "`ip link` lists those that exist".into(),
    }
}

//! The list of this host's interfaces, for a user who has yet to choose one.

use pnet_datalink::NetworkInterface;

use super::report::{self, Field, fields};
use crate::daemon::logging::printable;

const MOST_INTERFACES: usize = 12;
const MOST_ADDRESSES: usize = 3;

/// Leaves out loopback, to which the gateway cannot attach.
pub fn describe() -> String {
    let mut all = pnet_datalink::interfaces();
    all.retain(|interface| !interface.is_loopback());
    if all.is_empty() {
        return "This network namespace has only loopback, so run where the interface is.".into();
    }
    // The likely choices come first, so that they survive the cut on a host full of containers.
    all.sort_by_key(|it| (!it.is_up(), !it.ips.iter().any(|ip| ip.is_ipv4()), it.index));
    let table = report::table(all.iter().take(MOST_INTERFACES).map(row));
    let mut text = String::from("This host's interfaces:");
    for line in table.lines() {
        text += &format!("\n  {line}");
    }
    if all.len() > MOST_INTERFACES {
        let rest = all.len() - MOST_INTERFACES;
        text += &format!("\n  and {rest} more, which `ip address` lists");
    }
    text
}

fn row(interface: &NetworkInterface) -> Vec<Field> {
    // pnet does not check that the kernel's bytes are UTF-8.
    let name = printable(&String::from_utf8_lossy(interface.name.as_bytes()));
    let state = match (interface.is_up(), interface.is_lower_up()) {
        (true, true) => "up",
        (true, false) => "no carrier",
        (false, _) => "down",
    };
    let shown = interface.ips.iter().take(MOST_ADDRESSES);
    let mut addresses: Vec<_> = shown.map(ToString::to_string).collect();
    if interface.ips.len() > MOST_ADDRESSES {
        addresses.push(format!("and {} more", interface.ips.len() - MOST_ADDRESSES));
    }
    fields! {
        "name": name,
        "state": state,
        "addresses": addresses.join(" "),
    }
}

//! Whether an interface seems to face the LAN, going by the default routes.

use netlink_bindings::rt_route;
use netlink_socket2::ReplyError;

use crate::port::error::Finding;
use crate::port::kernel::netlink::{Device, Netlink};

/// Linux stacks no more devices than this (`MAX_NEST_DEV`).
const MOST_STACKED: usize = 8;

/// For an Ethernet interface. A tunnel to another site seldom carries the default route.
pub fn facing(netlink: &mut Netlink, name: &str, device: &Device) -> Option<Finding> {
    let exits = default_exits(netlink).ok()?;
    let masters = stack(netlink, device.index, |it| it.master);
    // A bridge without an address is in front of a router, and the routes serve its management.
    let is_transparent = |bridge: &u32| {
        let all = pnet_datalink::interfaces().into_iter();
        let mut addresses = all.filter(|it| it.index == *bridge).flat_map(|it| it.ips);
        !addresses.any(|it| it.is_ipv4())
    };
    let beneath = |&exit: &u32| stack(netlink, exit, |it| it.parent);
    let mut beneath_exits = exits.iter().flat_map(beneath);
    if beneath_exits.any(|it| masters.contains(&it))
        || masters[1..].last().is_some_and(is_transparent)
    {
        return None;
    }
    let (exit, _) = netlink.identify(*exits.first()?).ok()?;
    Some(Finding::Warning(format!(
        "{name} seems to face the LAN, since the default route leaves by {exit}; only data that \
         leaves by the interface gets faster, so name the one that faces the WAN"
    )))
}

/// The devices by which default routes leave, in any table.
fn default_exits(netlink: &mut Netlink) -> Result<Vec<u32>, ReplyError> {
    let request = rt_route::Request::new().op_getroute_dump(&rt_route::Rtmsg::new());
    let mut exits = Vec::new();
    netlink.dump(&request, |(header, attributes)| {
        if header.rtm_dst_len == 0 && header.rtm_type == libc::RTN_UNICAST {
            exits.extend(attributes.get_oif());
            exits.extend(next_hops(attributes.get_multipath().unwrap_or_default()));
        }
    })?;
    Ok(exits)
}

/// The devices of a route with several next hops. Each `struct rtnexthop` begins with its length.
fn next_hops(mut hops: &[u8]) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let &[low, high, _flags, _weight, ref index @ ..] = hops.first_chunk::<8>()?;
        let length = usize::from(u16::from_ne_bytes([low, high])).max(8);
        hops = hops.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(u32::from_ne_bytes(*index))
    })
}

/// The device with this index, and those to which `next` leads from it.
fn stack(netlink: &mut Netlink, index: u32, next: fn(&Device) -> Option<u32>) -> Vec<u32> {
    let step = |&index: &u32| {
        let (name, _) = netlink.identify(index).ok()?;
        next(&netlink.device(&name).ok()?)
    };
    let stack = std::iter::successors(Some(index), step);
    stack.take(MOST_STACKED).collect()
}

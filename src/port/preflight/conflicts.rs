//! What else on the host handles the interface's frames, and how it gets on with the gateway.

use std::fs;

use netlink_bindings::nftables;
use netlink_bindings::utils::find_attr;
use netlink_socket2::ReplyError;

use crate::port::error::{Error, Finding};
use crate::port::kernel::netlink::{Device, Netlink};
use crate::port::kernel::nft::Hook;
use crate::port::kernel::tc::{self, Filter};

// From linux/netfilter/nf_tables.h.
const NFTA_FLOWTABLE_NAME: u16 = 2;
const NFTA_FLOWTABLE_FLAGS: u16 = 7;
const NFT_FLOWTABLE_HW_OFFLOAD: u32 = 1;

/// A heading, then a line for each session that ends with its Ethernet device.
const PPPOE_SESSIONS: &str = "/proc/thread-self/net/pppoe";

/// `tc_bypass` says whether frames can be led past the tc filters.
pub fn conflicts(
    netlink: &mut Netlink,
    name: &str,
    device: &Device,
    tc_bypass: impl Fn() -> Result<(), Error>,
) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut add = |what, found: Result<Vec<Finding>, ReplyError>| {
        let excuse = |error| vec![Finding::Warning(format!("cannot list {what}: {error}"))];
        findings.extend(found.unwrap_or_else(excuse));
    };
    let filters = tc::filters(netlink, device.index);
    let judged = filters.map(|filters| judge_filters(&filters, name, tc_bypass));
    add("the tc filters", judged);
    add("the qdiscs", qdiscs(netlink, name, device.index));
    // Without nftables there are none, and that is reported as a problem of its own.
    findings.extend(flowtables(netlink, name, device).unwrap_or_default());
    let sessions = fs::read_to_string(PPPOE_SESSIONS).unwrap_or_default();
    findings.extend(judge_pppoe(&sessions, name));
    findings
}

fn judge_filters(
    filters: &[Filter],
    interface: &str,
    tc_bypass: impl Fn() -> Result<(), Error>,
) -> Vec<Finding> {
    let tc_bypass = filters.iter().any(Filter::feeds_ifb).then(tc_bypass);
    let judge = |filter: &Filter| {
        let Filter { kind, priority, .. } = filter;
        let hook = format!("{:?}", filter.hook).to_lowercase();
        let it = format!("the tc filter on {interface}'s {hook} ({kind}, priority {priority})");
        match (filter.hook, &tc_bypass, &filter.redirect) {
            (_, Some(Ok(())), Some(to)) if filter.feeds_ifb() => Finding::Good(format!(
                "{it} redirects to the IFB device {}, which sees each frame once, after the gateway",
                to.name
            )),
            (_, Some(Err(error)), Some(to)) if filter.feeds_ifb() => Finding::Problem(format!(
                "{it} redirects to the IFB device {}, so nothing is accelerated: {error}",
                to.name
            )),
            (Hook::Egress, ..) | (_, Some(Ok(())), _) => {
                Finding::Good(format!("{it} sees each frame once, after the gateway"))
            }
            (_, _, Some(to)) => Finding::Warning(format!(
                "{it} redirects to {}; the gateway will not see the frames that it matches",
                to.name
            )),
            _ if filter.polices => Finding::Warning(format!(
                "{it} is a policer and will count each captured frame twice, which halves its rate \
                 for TCP; shape through an IFB device instead, or police on the LAN interface's egress"
            )),
            _ => Finding::Warning(format!(
                "{it} will see each captured frame twice; it may set the frame's mark or its \
                 priority, but not both"
            )),
        }
    };
    filters.iter().map(judge).collect()
}

fn qdiscs(netlink: &mut Netlink, name: &str, index: u32) -> Result<Vec<Finding>, ReplyError> {
    let mut findings = Vec::new();
    for qdisc in tc::qdiscs(netlink)? {
        if qdisc.device == index {
            findings.extend(judge_qdisc(&qdisc, name));
        } else if qdisc.has_ingress()
            && let Some(ifb) = tc::ingress_ifb(netlink, qdisc.device)?
        {
            let (other, _) = netlink.identify(qdisc.device)?;
            findings.push(Finding::Warning(format!(
                "{other}'s ingress is redirected to the IFB device {ifb}, whose frames skip the \
                 gateway as they leave by {name}, so their connections are not accelerated; shape \
                 them on {name}'s egress instead"
            )));
        }
    }
    Ok(findings)
}

fn judge_qdisc(qdisc: &tc::Qdisc, interface: &str) -> Option<Finding> {
    qdisc.is_cake_with_nat().then(|| {
        Finding::Warning(format!(
            "cake on {interface} has the `nat` option, but the gateway's frames carry no conntrack \
             entry, so it will share the link among their flows and not among LAN hosts; to keep \
             hosts apart, give each a class by mark or priority in the firewall"
        ))
    })
}

fn flowtables(
    netlink: &mut Netlink,
    name: &str,
    device: &Device,
) -> Result<Vec<Finding>, ReplyError> {
    let request = nftables::Request::new().op_getflowtable_dump(&nftables::Nfgenmsg::new());
    let mut findings = Vec::new();
    netlink.dump(&request, |(_, attributes)| {
        findings.extend(judge_flowtable(attributes.get_buf(), name, &device.kind));
    })?;
    Ok(findings)
}

/// A flowtable works on the lowest device, beneath any VLAN, PPPoE or bridge interface. On that
/// device itself the gateway comes first.
fn judge_flowtable(attributes: &[u8], interface: &str, kind: &str) -> Option<Finding> {
    let name = String::from_utf8_lossy(find_attr(attributes, NFTA_FLOWTABLE_NAME)?);
    let name = name.trim_end_matches('\0');
    let flags = find_attr(attributes, NFTA_FLOWTABLE_FLAGS).and_then(|it| it.try_into().ok());
    let way = match kind {
        _ if flags.map_or(0, u32::from_be_bytes) & NFT_FLOWTABLE_HW_OFFLOAD != 0 => "in hardware",
        "vlan" | "ppp" | "bridge" => "on the device beneath",
        _ => return None,
    };
    Some(Finding::Warning(format!(
        "the flowtable {name:?} can forward a spliced connection {way}, around the gateway on \
         {interface}, and stall it; keep TCP out of it (`meta l4proto udp flow add @{name}`), or \
         turn flow offloading off"
    )))
}

fn judge_pppoe(sessions: &str, interface: &str) -> Option<Finding> {
    let mut devices = sessions.lines().skip(1);
    let carries = devices.any(|line| line.split_whitespace().last() == Some(interface));
    carries.then(|| {
        Finding::Warning(format!(
            "{interface} carries a PPPoE session, and the gateway does not look inside its frames; \
             attach to the PPP interface instead, such as ppp0"
        ))
    })
}

#[cfg(test)]
#[path = "../../../tests/unit/port/preflight/conflicts.rs"]
mod tests;

//! Traffic control on the TAPs, which goes away with them, and a look at the interface's own.

use std::collections::BTreeMap;

use netlink_bindings::tc::{self, PushActAttrs, TcGact, Tcmsg};
use netlink_bindings::traits::Pusher;
use netlink_bindings::utils::{chop_header, finalize_nested_header, find_attr, push_nested_header};
use netlink_socket2::ReplyError;

use super::error::{Error, Feature};
use super::netlink::Netlink;
use crate::config::Mark;

// From linux/pkt_sched.h, linux/pkt_cls.h and linux/tc_act/tc_mirred.h.
const ROOT: u32 = 0xffff_ffff;
const CLSACT_PARENT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const CLSACT_INGRESS: u32 = 0xffff_fff2;
const CLSACT_EGRESS: u32 = 0xffff_fff3;
const TC_ACT_STOLEN: i32 = 4;
const TCA_EGRESS_REDIR: u32 = 1;
const TCA_INGRESS_REDIR: u32 = 3;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_MIRRED_PARMS: u16 = 2;

const CREATE: u16 = (libc::NLM_F_CREATE | libc::NLM_F_EXCL) as u16;

const CLSACT: Feature = Feature {
    name: "the clsact qdisc",
    options: "CONFIG_NET_SCH_INGRESS (module sch_ingress)",
};
const REDIRECT: Feature = Feature {
    name: "a tc filter that redirects",
    options: "CONFIG_NET_CLS_BPF and CONFIG_NET_ACT_MIRRED (modules cls_bpf and act_mirred)",
};

/// One of the operator's filters.
#[derive(Debug)]
pub struct Filter {
    pub ingress: bool,
    pub priority: u32,
    /// The classifier, such as `u32`.
    pub kind: String,
    pub redirect: Option<Target>,
}

#[derive(Debug)]
pub struct Target {
    pub name: String,
    pub is_ifb: bool,
}

/// A TAP has a queue of its own, so a qdisc before it would add only a lock.
pub fn remove_queueing(netlink: &mut Netlink, tap: u32) -> Result<(), ReplyError> {
    add_qdisc(netlink, header(tap, ROOT, 0), "noqueue")
}

/// Makes the marked frames that are sent out of `tap` arrive on `interface` instead.
/// nftables can forward only to a device's egress.
pub fn redirect_to_ingress(
    netlink: &mut Netlink,
    tap: u32,
    mark: Mark,
    interface: u32,
) -> Result<(), Error> {
    const PRIORITY: u32 = 1;
    add_qdisc(netlink, header(tap, CLSACT_PARENT, CLSACT_HANDLE), "clsact")
        .map_err(|cause| CLSACT.refused(cause))?;
    let header = Tcmsg {
        info: PRIORITY << 16 | u32::from((libc::ETH_P_ALL as u16).to_be()),
        ..header(tap, CLSACT_EGRESS, 0)
    };
    let program = mark_matcher(mark);
    let mut request = tc::Request::new()
        .set_flags(CREATE)
        .op_newtfilter_do(&header);
    let actions = request
        .encode()
        .nested_options_bpf()
        .push_ops_len(program.len() as u16)
        .push_ops(&program.concat())
        .array_act();
    push_redirect(actions, interface);
    netlink
        .ack(&request)
        .map_err(|cause| REDIRECT.refused(cause))
}

/// The filters on a device's ingress and egress hooks.
pub fn filters(netlink: &mut Netlink, device: u32) -> Result<Vec<Filter>, ReplyError> {
    // The older `ingress` qdisc would answer for the egress too, with its ingress filters.
    let mut parents = vec![CLSACT_INGRESS];
    let qdiscs = tc::Request::new().op_getqdisc_dump(&header(device, 0, 0));
    netlink.dump(&qdiscs, |(qdisc, attributes)| {
        if qdisc.ifindex == device as i32
            && attributes.get_kind().is_ok_and(|kind| kind == c"clsact")
        {
            parents.push(CLSACT_EGRESS);
        }
    })?;
    // A filter comes in several parts.
    let mut found = BTreeMap::new();
    for parent in parents {
        let request = tc::Request::new().op_gettfilter_dump(&header(device, parent, 0));
        netlink.dump(&request, |(part, attributes)| {
            let kind = attributes.get_kind().unwrap_or_default().to_string_lossy();
            let target = found
                .entry((parent, part.info >> 16, kind.into_owned()))
                .or_insert(None);
            *target = target.or(redirect_in(attributes.get_buf()));
        })?;
    }
    let describe = |((parent, priority, kind), target): (_, Option<u32>)| {
        // The device may have gone since the filter was made.
        let target = target.and_then(|index| netlink.identify(index).ok());
        Filter {
            ingress: parent == CLSACT_INGRESS,
            priority,
            kind,
            redirect: target.map(|(name, kind)| Target {
                name,
                is_ifb: kind.as_deref() == Some("ifb"),
            }),
        }
    };
    Ok(found.into_iter().map(describe).collect())
}

/// The device that a filter redirects to. Each classifier keeps its actions under another option,
/// so all are tried.
fn redirect_in(filter: &[u8]) -> Option<u32> {
    let options = members(find_attr(filter, libc::TCA_OPTIONS)?);
    options.flat_map(members).find_map(|action| {
        find_attr(action, TCA_ACT_KIND).filter(|&kind| kind == b"mirred\0")?;
        let parameters = find_attr(find_attr(action, TCA_ACT_OPTIONS)?, TCA_MIRRED_PARMS)?;
        let (words, _) = parameters.get(TcGact::len()..)?.as_chunks();
        let [action, device] = words.first_chunk()?.map(u32::from_ne_bytes);
        matches!(action, TCA_EGRESS_REDIR | TCA_INGRESS_REDIR).then_some(device)
    })
}

fn members(nest: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut position = 0;
    std::iter::from_fn(move || chop_header(nest, &mut position).map(|(_, member)| member))
}

fn add_qdisc(netlink: &mut Netlink, header: Tcmsg, kind: &str) -> Result<(), ReplyError> {
    let mut request = tc::Request::new().set_flags(CREATE).op_newqdisc_do(&header);
    request.encode().push_kind_bytes(kind.as_bytes());
    netlink.ack(&request)
}

fn header(device: u32, parent: u32, handle: u32) -> Tcmsg {
    Tcmsg {
        ifindex: device as i32,
        parent,
        handle,
        ..Tcmsg::new()
    }
}

/// Classic BPF, which needs no `bpf(2)` privilege. The u32 classifier's mark match is optional.
fn mark_matcher(mark: Mark) -> [Vec<u8>; 4] {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let instruction = |code: u32, skip_if_false: u8, operand: u32| {
        let code = (code as u16).to_ne_bytes();
        [&code[..], &[0, skip_if_false], &operand.to_ne_bytes()].concat()
    };
    let mark_field = (libc::SKF_AD_OFF + libc::SKF_AD_MARK) as u32;
    [
        instruction(BPF_LD | BPF_W | BPF_ABS, 0, mark_field),
        instruction(BPF_JMP | BPF_JEQ | BPF_K, 1, mark.get()),
        instruction(BPF_RET | BPF_K, 0, u32::MAX),
        instruction(BPF_RET | BPF_K, 0, 0),
    ]
}

fn push_redirect(mut actions: impl Pusher, interface: u32) {
    let common = TcGact {
        action: TC_ACT_STOLEN,
        ..TcGact::new()
    };
    let (action, device) = (TCA_INGRESS_REDIR.to_ne_bytes(), interface.to_ne_bytes());
    let tc_mirred = [common.as_slice(), &action, &device].concat();
    // The bindings number a list's entries from 0, and the kernel silently ignores action 0.
    let first = push_nested_header(actions.as_vec_mut(), 1);
    PushActAttrs::new(actions.as_vec_mut())
        .nested_options_mirred()
        .push_parms(&tc_mirred);
    finalize_nested_header(actions.as_vec_mut(), first);
}

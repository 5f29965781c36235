//! Traffic control on the TAPs, which goes away with them, and a look at the interface's own.

use std::collections::BTreeMap;

use netlink_bindings::tc::{self, PushActAttrs, TcGact, Tcmsg};
use netlink_bindings::traits::Pusher;
use netlink_bindings::utils::{chop_header, finalize_nested_header, find_attr, push_nested_header};
use netlink_socket2::ReplyError;

use super::netlink::Netlink;
use super::nft::Hook;
use crate::port::error::{Error, Feature};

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
const TCA_CAKE_NAT: u16 = 11;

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
    pub hook: Hook,
    pub priority: u32,
    /// The classifier, such as `u32`.
    pub kind: String,
    pub redirect: Option<Target>,
    pub polices: bool,
}

#[derive(Debug)]
pub struct Target {
    pub name: String,
    pub is_ifb: bool,
}

#[derive(Debug)]
pub struct Qdisc {
    pub device: u32,
    pub kind: String,
    pub options: Vec<u8>,
}

impl Filter {
    pub fn feeds_ifb(&self) -> bool {
        self.hook == Hook::Ingress && self.redirect.as_ref().is_some_and(|to| to.is_ifb)
    }
}

impl Qdisc {
    pub fn has_ingress(&self) -> bool {
        matches!(self.kind.as_str(), "ingress" | "clsact")
    }

    pub fn is_cake_with_nat(&self) -> bool {
        self.kind == "cake" && find_attr(&self.options, TCA_CAKE_NAT).is_some_and(|it| it != [0; 4])
    }
}

/// A TAP has a queue of its own, so a qdisc before it would add only a lock.
pub fn remove_queueing(netlink: &mut Netlink, tap: u32) -> Result<(), ReplyError> {
    add_qdisc(netlink, header(tap, ROOT, 0), "noqueue")
}

/// Makes the frames that are sent out of `tap` arrive on `interface` instead, unless they have the
/// mark `captured`. nftables can forward only to a device's egress.
pub fn redirect_to_ingress(
    netlink: &mut Netlink,
    tap: u32,
    captured: u32,
    interface: u32,
) -> Result<(), Error> {
    const PRIORITY: u32 = 1;
    add_qdisc(netlink, header(tap, CLSACT_PARENT, CLSACT_HANDLE), "clsact")
        .map_err(|cause| CLSACT.refused(cause))?;
    let header = Tcmsg {
        info: PRIORITY << 16 | u32::from((libc::ETH_P_ALL as u16).to_be()),
        ..header(tap, CLSACT_EGRESS, 0)
    };
    let program = any_mark_but(captured);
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

/// Whether the filter of [`redirect_to_ingress`] is still there.
pub fn still_redirects(netlink: &mut Netlink, tap: u32) -> Result<bool, ReplyError> {
    let filters = filters_at(netlink, tap, Hook::Egress)?;
    Ok(filters.iter().any(|filter| filter.redirect.is_some()))
}

/// The name of an IFB device to which a filter on this device's ingress redirects.
pub fn ingress_ifb(netlink: &mut Netlink, device: u32) -> Result<Option<String>, ReplyError> {
    let mut filters = filters_at(netlink, device, Hook::Ingress)?.into_iter();
    let target = filters.find(Filter::feeds_ifb).and_then(|it| it.redirect);
    Ok(target.map(|target| target.name))
}

/// Those of every device.
pub fn qdiscs(netlink: &mut Netlink) -> Result<Vec<Qdisc>, ReplyError> {
    let mut found = Vec::new();
    let request = tc::Request::new().op_getqdisc_dump(&header(0, 0, 0));
    netlink.dump(&request, |(qdisc, attributes)| {
        let kind = attributes.get_kind().unwrap_or_default();
        let options = find_attr(attributes.get_buf(), libc::TCA_OPTIONS);
        found.push(Qdisc {
            device: qdisc.ifindex as u32,
            kind: kind.to_string_lossy().into_owned(),
            options: options.unwrap_or_default().to_vec(),
        });
    })?;
    Ok(found)
}

/// The filters on a device's ingress and egress hooks.
pub fn filters(netlink: &mut Netlink, device: u32) -> Result<Vec<Filter>, ReplyError> {
    let mut filters = filters_at(netlink, device, Hook::Ingress)?;
    // The older `ingress` qdisc would answer for the egress too, with its ingress filters.
    let has_egress = |qdisc: &Qdisc| qdisc.device == device && qdisc.kind == "clsact";
    if qdiscs(netlink)?.iter().any(has_egress) {
        filters.extend(filters_at(netlink, device, Hook::Egress)?);
    }
    Ok(filters)
}

fn filters_at(netlink: &mut Netlink, device: u32, hook: Hook) -> Result<Vec<Filter>, ReplyError> {
    let parent = match hook {
        Hook::Ingress => CLSACT_INGRESS,
        Hook::Egress => CLSACT_EGRESS,
    };
    // A filter comes in several parts.
    let mut found = BTreeMap::<_, Vec<Vec<u8>>>::new();
    let request = tc::Request::new().op_gettfilter_dump(&header(device, parent, 0));
    netlink.dump(&request, |(part, attributes)| {
        let kind = attributes.get_kind().unwrap_or_default().to_string_lossy();
        let parts = found.entry((part.info >> 16, kind.into_owned()));
        let options = find_attr(attributes.get_buf(), libc::TCA_OPTIONS);
        parts.or_default().extend(options.map(<[u8]>::to_vec));
    })?;
    let describe = |((priority, kind), parts): ((u32, String), Vec<Vec<u8>>)| {
        let targets = parts.iter().flat_map(|options| redirects_in(options));
        // A device may have gone since the filter was made.
        let targets = targets.filter_map(|index| netlink.identify(index).ok());
        let targets = targets.map(|(name, kind)| Target {
            name,
            is_ifb: kind.as_deref() == Some("ifb"),
        });
        Filter {
            hook,
            priority,
            redirect: targets.max_by_key(|target| target.is_ifb),
            polices: parts.iter().any(|options| polices(&kind, options)),
            kind,
        }
    };
    Ok(found.into_iter().map(describe).collect())
}

/// The devices that a filter redirects to.
fn redirects_in(options: &[u8]) -> impl Iterator<Item = u32> {
    actions(options, b"mirred\0").filter_map(|action| {
        let parameters = find_attr(find_attr(action, TCA_ACT_OPTIONS)?, TCA_MIRRED_PARMS)?;
        let (words, _) = parameters.get(TcGact::len()..)?.as_chunks();
        let [action, device] = words.first_chunk()?.map(u32::from_ne_bytes);
        matches!(action, TCA_EGRESS_REDIR | TCA_INGRESS_REDIR).then_some(device)
    })
}

fn polices(classifier: &str, options: &[u8]) -> bool {
    // `police` without `action` before it makes an option of its own: `TCA_U32_POLICE` and its like.
    let own_option = match classifier {
        "fw" | "bpf" => Some(2),
        "basic" => Some(4),
        "route" => Some(5),
        "u32" => Some(6),
        "flow" => Some(10),
        _ => None,
    };
    own_option.is_some_and(|option| find_attr(options, option).is_some())
        || actions(options, b"police\0").next().is_some()
}

/// A filter's actions of one kind. Each classifier keeps them under another option, so all are tried.
fn actions<'a>(options: &'a [u8], kind: &'static [u8]) -> impl Iterator<Item = &'a [u8]> {
    let all = members(options).flat_map(members);
    all.filter(move |action| find_attr(action, TCA_ACT_KIND) == Some(kind))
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
fn any_mark_but(mark: u32) -> [Vec<u8>; 4] {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let instruction = |code: u32, skip_if_false: u8, operand: u32| {
        let code = (code as u16).to_ne_bytes();
        [&code[..], &[0, skip_if_false], &operand.to_ne_bytes()].concat()
    };
    let mark_field = (libc::SKF_AD_OFF + libc::SKF_AD_MARK) as u32;
    [
        instruction(BPF_LD | BPF_W | BPF_ABS, 0, mark_field),
        instruction(BPF_JMP | BPF_JEQ | BPF_K, 1, mark),
        instruction(BPF_RET | BPF_K, 0, 0),
        instruction(BPF_RET | BPF_K, 0, u32::MAX),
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

#[cfg(test)]
#[path = "../../../tests/unit/port/kernel/tc.rs"]
mod tests;

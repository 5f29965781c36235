//! The kernel's connection tracker, on which NAT and stateful firewalls rest.

use std::net::{IpAddr, Ipv4Addr};
use std::{fs, io};

use netlink_bindings::conntrack::{NfCtTcpFlags, NfCtTcpFlagsMask, Nfgenmsg, OpGetDo};
use netlink_bindings::traits::{NetlinkRequest, Protocol};
use netlink_socket2::ReplyError;
use parking_lot::Mutex;
use smoltcp::wire::IpEndpoint;

use super::netlink::{Netlink, errno, family};
use crate::port::error::{Error, Feature};

const TRACKED_CONNECTIONS: &str = "/proc/sys/net/netfilter/nf_conntrack_count";
/// From linux/netfilter/nfnetlink_conntrack.h. Without `NLM_F_CREATE` it changes an entry that exists.
const IPCTNL_MSG_CT_NEW: u16 = 0;

pub const CTNETLINK: Feature = Feature {
    name: "a change to a conntrack entry",
    options: "CONFIG_NF_CT_NETLINK (module nf_conntrack_netlink)",
};

static FAILED_UPDATES: Mutex<FailedUpdates> = Mutex::new(FailedUpdates {
    count: 0,
    latest_cause: String::new(),
});

/// The calls of [`be_liberal`] that have failed in this process.
#[derive(Debug, Clone)]
pub struct FailedUpdates {
    pub count: u64,
    pub latest_cause: String,
}

pub fn failed_updates() -> FailedUpdates {
    FAILED_UPDATES.lock().clone()
}

/// Asking conntrack for anything could load it, so this comes first.
pub fn is_in_use() -> bool {
    has_entries().unwrap_or(false)
}

fn has_entries() -> io::Result<bool> {
    match fs::read_to_string(TRACKED_CONNECTIONS) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        count => Ok(count?.trim() != "0"),
    }
}

/// Turns the window check off for one connection, as `nf_conntrack_tcp_be_liberal` does for all. It
/// takes the ends of a segment as that arrives, before any translation and in either direction.
///
/// The packet loops call it and must not log, so a failure goes to [`failed_updates`].
pub fn be_liberal(netlink: &mut Netlink, source: IpEndpoint, destination: IpEndpoint) {
    let cause = match has_entries() {
        Ok(false) => return,
        Ok(true) => match BeLiberal::new(source, destination).send(netlink) {
            Ok(()) => return,
            Err(error) => error.as_io_error().to_string(),
        },
        Err(error) => format!("cannot read {TRACKED_CONNECTIONS}: {error}"),
    };
    let mut failed = FAILED_UPDATES.lock();
    failed.count += 1;
    failed.latest_cause = cause;
}

/// Makes the request of [`be_liberal`] for a connection that cannot exist.
pub fn rehearse_update() -> Result<(), Error> {
    let nobody = IpEndpoint::new(Ipv4Addr::UNSPECIFIED.into(), 0);
    let outcome = BeLiberal::new(nobody, nobody).send(&mut Netlink::new());
    outcome.map_err(|cause| CTNETLINK.refused(cause.as_io_error()))
}

struct BeLiberal(Vec<u8>);

impl BeLiberal {
    fn send(&self, netlink: &mut Netlink) -> Result<(), ReplyError> {
        match netlink.ack(self) {
            // A connection that is not tracked needs no help.
            Err(error) if errno(&error) == Some(libc::ENOENT) => Ok(()),
            outcome => outcome,
        }
    }

    fn new(source: IpEndpoint, destination: IpEndpoint) -> Self {
        let addresses = (IpAddr::from(source.addr), IpAddr::from(destination.addr));
        let header = Nfgenmsg {
            nfgen_family: family(addresses.0),
            ..Nfgenmsg::new()
        };
        let liberal = NfCtTcpFlagsMask {
            flags: NfCtTcpFlags::BeLiberal as u8,
            mask: NfCtTcpFlags::BeLiberal as u8,
        };
        let mut payload = Vec::new();
        let ip = OpGetDo::encode_request(&mut payload, &header)
            .nested_tuple_orig()
            .nested_tuple_ip();
        let ip = match addresses {
            (IpAddr::V4(from), IpAddr::V4(to)) => ip.push_ip_v4_src(from).push_ip_v4_dst(to),
            (IpAddr::V6(from), IpAddr::V6(to)) => ip.push_ip_v6_src(from).push_ip_v6_dst(to),
            _ => ip,
        };
        ip.end_nested()
            .nested_tuple_proto()
            .push_proto_num(libc::IPPROTO_TCP as u8)
            .push_proto_src_port(source.port)
            .push_proto_dst_port(destination.port)
            .end_nested()
            .end_nested()
            .nested_protoinfo()
            .nested_protoinfo_tcp()
            .push_tcp_flags_original(liberal.clone())
            .push_tcp_flags_reply(liberal);
        Self(payload)
    }
}

impl NetlinkRequest for BeLiberal {
    type ReplyType<'buf> = ();

    fn protocol(&self) -> Protocol {
        Protocol::Raw {
            protonum: libc::NETLINK_NETFILTER as u16,
            request_type: (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | IPCTNL_MSG_CT_NEW,
        }
    }

    fn flags(&self) -> u16 {
        0
    }

    fn payload(&self) -> &[u8] {
        &self.0
    }

    fn decode_reply(_: &[u8]) {}
}

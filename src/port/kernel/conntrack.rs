//! The kernel's connection tracker, on which NAT and stateful firewalls rest.

use std::fs;
use std::net::IpAddr;

use netlink_bindings::conntrack::{NfCtTcpFlags, NfCtTcpFlagsMask, Nfgenmsg, OpGetDo};
use netlink_bindings::traits::{NetlinkRequest, Protocol};
use smoltcp::wire::IpEndpoint;

const TRACKED_CONNECTIONS: &str = "/proc/sys/net/netfilter/nf_conntrack_count";
/// From linux/netfilter/nfnetlink_conntrack.h. Without `NLM_F_CREATE` it changes an entry that exists.
const IPCTNL_MSG_CT_NEW: u16 = 0;

/// Asking conntrack for anything could load it, so this comes first.
pub fn is_in_use() -> bool {
    fs::read_to_string(TRACKED_CONNECTIONS).is_ok_and(|count| count.trim() != "0")
}

/// A request that turns the window check off for one connection, as `nf_conntrack_tcp_be_liberal`
/// does for all.
pub struct BeLiberal(Vec<u8>);

impl BeLiberal {
    /// The ends of a segment as it arrives, before any translation. It may go in either direction.
    pub fn new(source: IpEndpoint, destination: IpEndpoint) -> Self {
        let addresses = (IpAddr::from(source.addr), IpAddr::from(destination.addr));
        let header = Nfgenmsg {
            nfgen_family: match addresses.0 {
                IpAddr::V4(_) => libc::AF_INET as u8,
                IpAddr::V6(_) => libc::AF_INET6 as u8,
            },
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

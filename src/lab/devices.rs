//! Devices, addresses and routes in a throwaway namespace.

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result, anyhow};
use netlink_bindings::rt_link::{self, Ifinfomsg, PushLinkAttrs};
use netlink_bindings::traits::Pusher;
use netlink_bindings::utils::{finalize_nested_header, push_nested_header};
use netlink_bindings::{rt_addr, rt_route};

use super::namespace::Namespace;
use super::wait_until;
use crate::port::kernel::netlink::{Netlink, family};
use crate::port::tap::{CLONE_DEVICE, Tap};
use crate::wire::Framing;

/// Long enough that a pause of the reader delays frames and does not lose them.
const TAP_QUEUE_FRAMES: u32 = 20_000;

/// Configures one namespace, from any thread.
pub struct Devices {
    pub namespace: Namespace,
    netlink: Netlink,
    /// The devices that have been brought up, and will carry frames soon.
    started: Vec<&'static str>,
}

impl Devices {
    /// A new namespace with a working loopback interface.
    pub fn new() -> Result<Self> {
        let namespace = Namespace::new().context("cannot create a network namespace")?;
        // Duplicate address detection would keep IPv6 from working for a second or two.
        namespace.tune("ipv6/conf/default/accept_dad", "0")?;
        namespace.tune("ipv6/conf/default/disable_ipv6", "0")?;
        Self::of(namespace)
    }

    /// Takes up a namespace that exists.
    pub fn of(namespace: Namespace) -> Result<Self> {
        let mut netlink = Netlink::new();
        // The first request ties the netlink socket to the namespace.
        let loopback = namespace.run(|| netlink.device("lo"))?;
        netlink.set_up(loopback.index)?;
        Ok(Self {
            namespace,
            netlink,
            started: Vec::new(),
        })
    }

    /// Joins this namespace to `peer` with a veth pair, which has all offloads on.
    pub fn cable(
        &mut self,
        name: &'static str,
        peer: &mut Self,
        peer_name: &'static str,
    ) -> Result<()> {
        const IFLA_INFO_DATA: u16 = 2;
        const VETH_INFO_PEER: u16 = 1;
        let mut request = new_link(name);
        let mut info = request.encode().nested_linkinfo().push_kind(c"veth");
        // The bindings do not describe veth's own attributes.
        let bytes = info.as_vec_mut();
        let data = push_nested_header(bytes, IFLA_INFO_DATA);
        let other_end = push_nested_header(bytes, VETH_INFO_PEER);
        bytes.extend_from_slice(Ifinfomsg::new().as_slice());
        PushLinkAttrs::new(&mut *bytes)
            .push_ifname_bytes(peer_name.as_bytes())
            .push_net_ns_fd(peer.namespace.as_fd().as_raw_fd().cast_unsigned());
        finalize_nested_header(bytes, other_end);
        finalize_nested_header(bytes, data);
        drop(info);
        let created = self.netlink.ack(&request);
        created.context("cannot create a veth pair, which takes the kernel's veth module")?;
        self.start(name)?;
        peer.start(peer_name)
    }

    pub fn bridge(&mut self, name: &'static str, ports: &[&str]) -> Result<()> {
        let mut request = new_link(name);
        // With snooping, neighbour discovery would depend on when hosts announce their groups.
        let info = request.encode().nested_linkinfo();
        info.nested_data_bridge().push_mcast_snooping(0);
        let created = self.netlink.ack(&request);
        created.context("cannot create a bridge, which takes the kernel's bridge module")?;
        // Where br_netfilter is loaded these exist, and send every bridged packet through the IP
        // firewall's hooks. Without them the bridge is the same on every machine.
        for setting in ["bridge-nf-call-iptables", "bridge-nf-call-ip6tables"] {
            let _ = self.namespace.set(&format!("bridge/{setting}"), "0");
        }
        let bridge = self.index(name)?;
        for port in ports {
            let port = self.index(port)?;
            self.netlink
                .change(port, |it| drop(it.push_master(bridge)))?;
        }
        self.start(name)
    }

    /// A TAP whose offloads are off until its reader turns them on.
    pub fn tap(&mut self, name: &'static str) -> Result<Tap> {
        let created = self.namespace.run(|| Tap::create(name, Framing::Ethernet));
        let tap = created.map_err(|cause| {
            anyhow!(
                "cannot create a TAP through {CLONE_DEVICE} ({cause}): load the tun module, and \
                 run this as root or give the file its usual mode (chmod 666 {CLONE_DEVICE})"
            )
        })?;
        let index = self.index(name)?;
        self.netlink.set_queue_length(index, TAP_QUEUE_FRAMES)?;
        self.start(name)?;
        Ok(tap)
    }

    /// Adds an address in a subnet of the usual size: /24 or /64.
    pub fn address(&mut self, device: &str, address: IpAddr) -> Result<()> {
        let header = rt_addr::Ifaddrmsg {
            ifa_family: family(address),
            ifa_prefixlen: if address.is_ipv4() { 24 } else { 64 },
            ifa_flags: libc::IFA_F_NODAD as u8,
            ifa_index: self.index(device)?,
            ..Default::default()
        };
        let mut request = rt_addr::Request::new().set_create().op_newaddr_do(&header);
        request.encode().push_local(address);
        let added = self.netlink.ack(&request);
        added.with_context(|| format!("cannot give {device} the address {address}"))
    }

    pub fn default_route(&mut self, via: IpAddr) -> Result<()> {
        let added = self.netlink.ack(&default_route(via));
        added.with_context(|| format!("cannot add a route via {via}"))
    }

    /// Replaces the default route with one on which TCP delays no ACK.
    pub fn quick_ack_route(&mut self, via: IpAddr) -> Result<()> {
        let mut request = default_route(via);
        request.encode().nested_metrics().push_quickack(1);
        let added = self.netlink.ack(&request);
        added.with_context(|| format!("cannot add a quickack route via {via}"))
    }

    /// Waits until every device carries frames. The kernel notices a carrier in the background,
    /// and drops what is sent before it has.
    pub fn finish(mut self) -> Result<Namespace> {
        for name in &self.started {
            let what = format!("{name} has a carrier");
            wait_until(&what, || Ok(self.netlink.device(name)?.running))?;
        }
        Ok(self.namespace)
    }

    fn start(&mut self, name: &'static str) -> Result<()> {
        let index = self.index(name)?;
        self.started.push(name);
        Ok(self.netlink.set_up(index)?)
    }

    fn index(&mut self, name: &str) -> Result<u32> {
        let device = self.netlink.device(name);
        Ok(device.with_context(|| format!("cannot find {name}"))?.index)
    }
}

fn new_link(name: &str) -> rt_link::OpNewlinkDo<'static> {
    let request = rt_link::Request::new().set_create().set_excl();
    let mut request = request.op_newlink_do(&Ifinfomsg::new());
    request.encode().push_ifname_bytes(name.as_bytes());
    request
}

fn default_route(via: IpAddr) -> rt_route::OpNewrouteDo<'static> {
    let header = rt_route::Rtmsg {
        rtm_family: family(via),
        rtm_table: libc::RT_TABLE_MAIN,
        rtm_protocol: libc::RTPROT_STATIC,
        rtm_type: libc::RTN_UNICAST,
        ..Default::default()
    };
    let request = rt_route::Request::new().set_create().set_replace();
    let mut request = request.op_newroute_do(&header);
    request.encode().push_gateway(via);
    request
}

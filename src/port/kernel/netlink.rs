//! Requests to the kernel's network configuration.

use std::ffi::CStr;
use std::net::IpAddr;
use std::os::fd::OwnedFd;

use netlink_bindings::nftables;
use netlink_bindings::rt_link::{self, Ifinfomsg, PushLinkAttrs};
use netlink_bindings::traits::NetlinkRequest;
use netlink_bindings::utils::{align, find_attr, push_header};
use netlink_socket2::{NetlinkSocket, ReplyError};
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};

/// A netlink client. Each protocol's socket is opened on its first use, and from then on speaks
/// to the network namespace that the calling thread was in at that time.
#[derive(Default)]
pub struct Netlink(NetlinkSocket);

/// A network device, as the kernel describes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Device {
    pub index: u32,
    /// One of the `ARPHRD_*` values.
    pub hardware_type: u16,
    pub mtu: u32,
    pub up: bool,
    /// It is up and has a carrier.
    pub running: bool,
    /// Empty for a device without a link layer.
    pub address: Vec<u8>,
    /// Frames that the kernel dropped on their way out. For a TAP: those that found its queue full.
    pub transmit_drops: u64,
    pub transmit_errors: u64,
    pub transmitted: u64,
    /// Such as `vxlan`. Empty for a physical device.
    pub kind: String,
    /// The attributes that only its kind has.
    pub kind_settings: Vec<u8>,
    /// The index of the device that it is stacked on, as a VLAN is.
    pub parent: Option<u32>,
    /// That of its bridge or bond.
    pub master: Option<u32>,
}

impl Device {
    pub fn transmit_failures(&self) -> u64 {
        self.transmit_drops + self.transmit_errors
    }
}

impl Netlink {
    pub fn new() -> Self {
        Self::default()
    }

    /// Sends a request whose only answer is success or an error.
    pub fn ack(&mut self, request: &impl NetlinkRequest) -> Result<(), ReplyError> {
        self.0.request(request)?.recv_ack()
    }

    /// Whether a request for one thing is answered with it.
    pub fn has(&mut self, request: &impl NetlinkRequest) -> bool {
        self.0
            .request(request)
            .is_ok_and(|mut reply| reply.recv_one().is_ok())
    }

    /// Sends a request that has many answers, and shows each to `visit`.
    pub fn dump<R: NetlinkRequest>(
        &mut self,
        request: &R,
        mut visit: impl FnMut(R::ReplyType<'_>),
    ) -> Result<(), ReplyError> {
        let mut replies = self.0.request(request)?;
        while let Some(reply) = replies.recv() {
            visit(reply?);
        }
        Ok(())
    }

    /// Applies the nftables requests that `fill` adds: all of them, or none.
    pub fn transact(
        &mut self,
        fill: impl FnOnce(&mut nftables::Chained<'static>),
    ) -> Result<(), ReplyError> {
        const MOST_REQUESTS: u32 = 1024;
        let mut header = nftables::Nfgenmsg::new();
        header.set_res_id(libc::NFNL_SUBSYS_NFTABLES as u16);
        let mut batch = nftables::Chained::new(self.0.reserve_seq(MOST_REQUESTS));
        batch.request().op_batch_begin_do(&header);
        fill(&mut batch);
        batch.request().op_batch_end_do(&header);
        self.0.request_chained(&batch.finalize())?.recv_all()
    }

    /// Looks a device up by name. Fails with `ENODEV` if there is none.
    pub fn device(&mut self, name: &str) -> Result<Device, ReplyError> {
        let mut request = rt_link::Request::new().op_getlink_do(&Ifinfomsg::new());
        request.encode().push_ifname_bytes(name.as_bytes());
        let mut reply = self.0.request(&request)?;
        let (header, attributes) = reply.recv_one()?;
        let counters = attributes.get_stats64()?;
        let kind = attributes.get_linkinfo().and_then(|info| info.get_kind());
        let kind = kind.unwrap_or_default();
        let settings = find_attr(attributes.get_buf(), libc::IFLA_LINKINFO)
            .and_then(|info| find_attr(info, libc::IFLA_INFO_DATA));
        // A veth names its peer there, and an index of another namespace means nothing here.
        let is_stacked = kind != c"veth" && attributes.get_link_netnsid().is_err();
        Ok(Device {
            index: header.ifi_index as u32,
            hardware_type: header.ifi_type,
            mtu: attributes.get_mtu()?,
            up: header.ifi_flags & libc::IFF_UP as u32 != 0,
            running: header.ifi_flags & libc::IFF_RUNNING as u32 != 0,
            address: attributes.get_address().unwrap_or_default().to_vec(),
            transmit_drops: counters.tx_dropped,
            transmit_errors: counters.tx_errors,
            transmitted: counters.tx_packets,
            kind: kind.to_string_lossy().into_owned(),
            kind_settings: settings.unwrap_or_default().to_vec(),
            parent: attributes.get_link().ok().filter(|_| is_stacked),
            master: attributes.get_master().ok(),
        })
    }

    /// A device's name and, if it is a virtual one, its kind.
    pub fn identify(&mut self, index: u32) -> Result<(String, Option<String>), ReplyError> {
        let request = rt_link::Request::new().op_getlink_do(&link_header(index));
        let mut reply = self.0.request(&request)?;
        let (_, attributes) = reply.recv_one()?;
        let kind = attributes.get_linkinfo().and_then(|info| info.get_kind());
        let text = |name: &CStr| name.to_string_lossy().into_owned();
        Ok((text(attributes.get_ifname()?), kind.ok().map(text)))
    }

    pub fn set_up(&mut self, index: u32) -> Result<(), ReplyError> {
        self.set_flag(index, libc::IFF_UP)
    }

    pub fn set_address(&mut self, index: u32, address: &[u8]) -> Result<(), ReplyError> {
        self.change(index, |it| drop(it.push_address(address)))
    }

    pub fn set_queue_length(&mut self, index: u32, frames: u32) -> Result<(), ReplyError> {
        self.change(index, |it| drop(it.push_txqlen(frames)))
    }

    /// Keeps a device from speaking for itself: no ARP, and no IPv6 address to announce.
    /// To be called while it is still down.
    pub fn silence(&mut self, index: u32) -> Result<(), ReplyError> {
        const IN6_ADDR_GEN_MODE_NONE: u8 = 1;
        self.set_flag(index, libc::IFF_NOARP)?;
        let silenced = self.change(index, |link| {
            let ipv6 = link.nested_af_spec().nested_inet6();
            ipv6.push_addr_gen_mode(IN6_ADDR_GEN_MODE_NONE);
        });
        match silenced {
            // A kernel without IPv6 has nothing to announce.
            Err(error) if errno(&error) == Some(libc::EAFNOSUPPORT) => Ok(()),
            result => result,
        }
    }

    /// Gives a device the attributes that `push` adds.
    pub fn change(
        &mut self,
        index: u32,
        push: impl FnOnce(PushLinkAttrs<&mut Vec<u8>>),
    ) -> Result<(), ReplyError> {
        let mut request = rt_link::Request::new().op_setlink_do(&link_header(index));
        push(request.encode());
        self.ack(&request)
    }

    fn set_flag(&mut self, index: u32, flag: libc::c_int) -> Result<(), ReplyError> {
        let header = Ifinfomsg {
            ifi_flags: flag as u32,
            ifi_change: flag as u32,
            ..link_header(index)
        };
        self.ack(&rt_link::Request::new().op_setlink_do(&header))
    }
}

/// The header of a request about the device with this index.
fn link_header(index: u32) -> Ifinfomsg {
    Ifinfomsg {
        ifi_index: index as i32,
        ..Ifinfomsg::new()
    }
}

/// An attribute with its padding, for those that the bindings lack.
pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    push_header(&mut bytes, kind, value.len() as u16);
    bytes.extend_from_slice(value);
    align(&mut bytes);
    bytes
}

/// The kernel's error number.
pub fn errno(error: &ReplyError) -> Option<i32> {
    error.as_io_error().raw_os_error()
}

pub fn family(address: IpAddr) -> u8 {
    match address {
        IpAddr::V4(_) => libc::AF_INET as u8,
        IpAddr::V6(_) => libc::AF_INET6 as u8,
    }
}

/// A socket of our own, for what the client does not do.
pub fn open(protocol: SockProtocol) -> nix::Result<OwnedFd> {
    let flags = SockFlag::SOCK_CLOEXEC;
    socket(AddressFamily::Netlink, SockType::Raw, flags, protocol)
}

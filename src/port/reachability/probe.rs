//! Empty UDP datagrams, which show what an interface does with an ordinary packet for a destination.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Instant;

use nix::errno::Errno;
use nix::sys::socket::ControlMessageOwned::{Ipv4RecvErr, Ipv6RecvErr};
use nix::sys::socket::{
    AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, SockaddrStorage, bind, recvmsg,
    sendmsg, setsockopt, socket, sockopt,
};

use crate::port::capture::devices::DeviceId;
use crate::port::tap::poll;

/// RFC 863.
const DISCARD_PORT: u16 = 9;
/// A probe goes no further than the tunnel's other end.
const HOP_LIMIT: libc::c_int = 1;

/// The ICMP type and code of "host unreachable", for IPv4 (RFC 792) and for IPv6 (RFC 4443).
const HOST_UNREACHABLE: [(u8, u8); 2] = [(3, 1), (1, 3)];

pub struct Probe {
    socket: UdpSocket,
    was_accepted: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// This machine has answered that the host is unreachable.
    Refused,
    /// The device or its queue took it, and nothing has come back.
    Accepted,
    /// An egress filter dropped it, or another machine has answered.
    Other,
}

impl Probe {
    /// Fails if it could not be handed to the interface.
    pub fn send(interface: &DeviceId, destination: IpAddr, datagrams: u64) -> io::Result<Self> {
        let destination = SocketAddr::new(destination, DISCARD_PORT);
        let socket = open(destination.ip())?;
        let source = SocketAddr::new(source_for(destination, &interface.name)?, 0);
        bind(socket.as_raw_fd(), &SockaddrStorage::from(source))?;
        match (0..datagrams).try_for_each(|_| send_through(interface.index, &socket, destination)) {
            // The firewall's opinion of UDP, and its ICMP error, say nothing of the destination.
            Err(Errno::EPERM) => Err(Errno::EPERM.into()),
            outcome => Ok(Self {
                socket,
                was_accepted: outcome.is_ok(),
            }),
        }
    }

    /// Waits for an answer until `deadline`.
    pub fn outcome(&self, deadline: Instant) -> Outcome {
        let wait = deadline.saturating_duration_since(Instant::now());
        match poll::readable([self.socket.as_fd()], wait) {
            Ok([true]) if self.was_refused_here() == Some(true) => Outcome::Refused,
            Ok([false]) if self.was_accepted => Outcome::Accepted,
            _ => Outcome::Other,
        }
    }

    fn was_refused_here(&self) -> Option<bool> {
        let mut space = nix::cmsg_space!(libc::sock_extended_err, libc::sockaddr_in6);
        let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_ERRQUEUE);
        let message = recvmsg::<()>(socket, &mut [], Some(&mut space), flags).ok()?;
        let (error, sender): (_, IpAddr) = match message.cmsgs().ok()?.next()? {
            Ipv4RecvErr(error, Some(it)) => (error, it.sin_addr.s_addr.to_ne_bytes().into()),
            Ipv6RecvErr(error, Some(it)) => (error, it.sin6_addr.s6_addr.into()),
            _ => return None,
        };
        let unreachable = HOST_UNREACHABLE[usize::from(sender.is_ipv6())];
        let own_address = self.socket.local_addr().ok()?.ip();
        Some((error.ee_type, error.ee_code) == unreachable && sender == own_address)
    }
}

fn source_for(destination: SocketAddr, interface: &str) -> io::Result<IpAddr> {
    let socket = open(destination.ip())?;
    setsockopt(&socket, sockopt::BindToDevice, &interface.into())?;
    socket.connect(destination)?;
    Ok(socket.local_addr()?.ip())
}

/// A socket that is bound to the device would miss this machine's errors, which come by loopback.
fn send_through(device: u32, socket: &UdpSocket, destination: SocketAddr) -> nix::Result<()> {
    let any = libc::in_addr { s_addr: 0 };
    let v4 = libc::in_pktinfo {
        ipi_ifindex: device as _,
        ipi_spec_dst: any,
        ipi_addr: any,
    };
    let v6 = libc::in6_pktinfo {
        ipi6_ifindex: device,
        ipi6_addr: libc::in6_addr { s6_addr: [0; 16] },
    };
    let through = match destination {
        SocketAddr::V4(_) => ControlMessage::Ipv4PacketInfo(&v4),
        SocketAddr::V6(_) => ControlMessage::Ipv6PacketInfo(&v6),
    };
    let (to, flags) = (SockaddrStorage::from(destination), MsgFlags::empty());
    sendmsg(socket.as_raw_fd(), &[], &[through], flags, Some(&to)).map(drop)
}

/// A socket that is told of ICMP errors, and of drops on the way to the device.
fn open(destination: IpAddr) -> nix::Result<UdpSocket> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let open = |family| socket(family, SockType::Datagram, flags, None);
    let socket = if destination.is_ipv4() {
        let socket = open(AddressFamily::Inet)?;
        setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
        setsockopt(&socket, sockopt::Ipv4Ttl, &HOP_LIMIT)?;
        socket
    } else {
        let socket = open(AddressFamily::Inet6)?;
        setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?;
        setsockopt(&socket, sockopt::Ipv6Ttl, &HOP_LIMIT)?;
        socket
    };
    Ok(socket.into())
}

//! Copies of the beginnings of an interface's frames, taken through pnet. Nothing is sent or changed.

#![allow(unsafe_code)]

use std::io::ErrorKind::{Interrupted, TimedOut, WouldBlock};
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd};
use std::time::{Duration, SystemTime};

use libc::{PACKET_STATISTICS, SOL_PACKET};
use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, setsockopt, socket, sockopt};
use pnet_datalink::{Channel, Config, DataLinkReceiver};

use super::error::{Error, failed_to};
use super::interface;
use super::kernel::netlink::Netlink;
use crate::wire::Framing;

/// Room for the link, IP and TCP headers with their usual options.
const SNAP_LENGTH: usize = 256;
/// The kernel counts whole frames against it, so it holds about 200 ms at 1 Gbit/s.
const SOCKET_BUFFER: usize = 32 << 20;
/// How long [`Listener::receive`] waits.
const PATIENCE: Duration = Duration::from_millis(100);
/// From linux/sockios.h: the time at which the latest frame that was read had arrived.
const SIOCGSTAMP: u32 = 0x8906;

pub struct Listener {
    receiver: Box<dyn DataLinkReceiver>,
    /// The receiver's socket, for what pnet does not ask it.
    socket: OwnedFd,
    framing: Framing,
}

impl Listener {
    /// With `promiscuous`, the interface also takes in frames for other machines while this lasts.
    pub fn open(name: &str, promiscuous: bool) -> Result<Self, Error> {
        let interface = interface::by_name(name)?;
        let device = Netlink::new()
            .device(name)
            .map_err(failed_to("look the interface up"))?;
        let framing =
            interface::framing(&device).ok_or_else(|| Error::Unsuitable(name.to_owned()))?;
        let flags = SockFlag::SOCK_CLOEXEC;
        let socket = match socket(AddressFamily::Packet, SockType::Raw, flags, None) {
            Err(Errno::EPERM) => return Err(Error::NoRawCapability),
            opened => opened.map_err(failed_to("open a packet socket"))?,
        };
        setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BUFFER))
            .map_err(failed_to("enlarge the packet socket's buffer"))?;
        // The first request makes the kernel note the times.
        arrival(&socket);
        let shared = socket.try_clone().map_err(failed_to("share a socket"))?;
        let config = Config {
            read_buffer_size: SNAP_LENGTH,
            read_timeout: Some(PATIENCE),
            promiscuous,
            socket_fd: Some(shared.into_raw_fd()),
            ..Config::default()
        };
        let channel = pnet_datalink::channel(&interface, config);
        match channel.map_err(failed_to("listen on the interface"))? {
            Channel::Ethernet(_, receiver) => Ok(Self {
                receiver,
                socket,
                framing,
            }),
            _ => Err(Error::Unsuitable(name.to_owned())),
        }
    }

    pub fn framing(&self) -> Framing {
        self.framing
    }

    /// The next frame and its time since 1970, unless none comes for a moment.
    pub fn receive(&mut self) -> Result<Option<(Duration, &[u8])>, Error> {
        match self.receiver.next() {
            Ok(bytes) => {
                let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                Ok(Some((arrival(&self.socket).unwrap_or_else(now), bytes)))
            }
            Err(error) if matches!(error.kind(), TimedOut | Interrupted | WouldBlock) => Ok(None),
            Err(_) => Err(failed_to("go on listening")(
                "the interface is down, or has gone",
            )),
        }
    }

    /// The frames that have found the socket's buffer full since the last call.
    pub fn take_drops(&self) -> u64 {
        let mut counts = libc::tpacket_stats {
            tp_packets: 0,
            tp_drops: 0,
        };
        let mut length = size_of_val(&counts) as libc::socklen_t;
        let (socket, value) = (self.socket.as_raw_fd(), (&raw mut counts).cast());
        // SAFETY: The call writes at most `length` bytes to `counts`, and both outlive it.
        unsafe { libc::getsockopt(socket, SOL_PACKET, PACKET_STATISTICS, value, &mut length) };
        counts.tp_drops.into()
    }
}

/// The kernel's time is right even if this process is late.
fn arrival(socket: &OwnedFd) -> Option<Duration> {
    let mut time: [libc::c_long; 2] = [0; 2];
    // SAFETY: SIOCGSTAMP writes two longs, the seconds and the microseconds, and `time` outlives the call.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), SIOCGSTAMP as _, time.as_mut_ptr()) })
        .ok()?;
    let [seconds, micros] = time.map(|it| u64::try_from(it).ok());
    Some(Duration::from_secs(seconds?) + Duration::from_micros(micros?))
}

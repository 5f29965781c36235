//! Turns a device's offloads off, as `ethtool -K DEVICE tso off gso off gro off` does.

#![allow(unsafe_code)]

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nix::errno::Errno;

use super::namespace::Namespace;
use crate::port::kernel::ifreq;

/// `ETHTOOL_STSO`, `ETHTOOL_SGSO` and `ETHTOOL_SGRO`, from linux/ethtool.h.
const COMMANDS: [u32; 3] = [0x1f, 0x24, 0x2c];

/// The device then sends and receives single packets.
pub fn turn_off(namespace: &Namespace, device: &str) -> Result<()> {
    let socket = namespace.run(|| UdpSocket::bind("0.0.0.0:0"))?;
    let switch = |command| -> io::Result<()> {
        let (mut request, mut value) = (ifreq(device)?, [command, 0]);
        request.ifr_ifru.ifru_data = value.as_mut_ptr().cast();
        // SAFETY: The call reads the `ifreq` and the `ethtool_value` that it points to, which both outlive it.
        Errno::result(unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
        })?;
        Ok(())
    };
    let switched = COMMANDS.into_iter().try_for_each(switch);
    switched.with_context(|| format!("cannot turn off the offloads of {device}"))
}

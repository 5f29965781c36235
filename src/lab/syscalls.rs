//! The system calls of the lab that no crate makes safe.

#![allow(unsafe_code)]

use std::io;
use std::net::{TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::{getpid, getppid};

use super::namespace::Namespace;
use crate::port::tap::ifreq;

/// `ETHTOOL_STSO`, `ETHTOOL_SGSO` and `ETHTOOL_SGRO`, from linux/ethtool.h.
const COMMANDS: [u32; 3] = [0x1f, 0x24, 0x2c];

/// As `ethtool -K DEVICE tso off gso off gro off` does. The device then sends and receives single packets.
pub fn turn_offloads_off(namespace: &Namespace, device: &str) -> Result<()> {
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

/// The segments with data that have reached the socket, in order or not. The count wraps.
pub fn segments_received(socket: &TcpStream) -> io::Result<u32> {
    // SAFETY: a `tcp_info` holds only integers, for which zero is valid.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let mut length = size_of_val(&info) as libc::socklen_t;
    let (file, to) = (socket.as_raw_fd(), (&raw mut info).cast());
    // SAFETY: the kernel writes at most `length` bytes to `info`, and both outlive the call.
    let result = unsafe { libc::getsockopt(file, libc::SOL_TCP, libc::TCP_INFO, to, &mut length) };
    Errno::result(result)?;
    Ok(info.tcpi_data_segs_in)
}

/// Has the kernel kill the program when the *thread* that starts it ends.
pub fn die_with_parent(command: &mut Command) {
    let parent = getpid();
    let arrange = move || {
        set_pdeathsig(Signal::SIGKILL)?;
        // No signal comes for a parent that died before we asked.
        if getppid() != parent {
            return Err(Errno::ESRCH.into());
        }
        Ok(())
    };
    // SAFETY: between fork and exec the closure makes two system calls, and neither allocates nor
    // takes a lock.
    unsafe { command.pre_exec(arrange) };
}

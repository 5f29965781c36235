//! Sets and reads a kernel socket's sequence numbers, for which neither nix nor socket2 has a call.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use libc::{TCP_QUEUE_SEQ, TCP_REPAIR, TCP_REPAIR_QUEUE, c_int, socklen_t};
use nix::errno::Errno;

/// From `linux/tcp.h`.
const TCP_SEND_QUEUE: u32 = 2;

/// The socket leaves repair mode again, so that it goes on to make an ordinary handshake.
pub fn choose_isn(socket: &impl AsRawFd, isn: u32) -> io::Result<()> {
    set(socket, TCP_REPAIR, 1)?;
    set(socket, TCP_REPAIR_QUEUE, TCP_SEND_QUEUE)?;
    set(socket, TCP_QUEUE_SEQ, isn)?;
    set(socket, TCP_REPAIR, 0)
}

/// The bytes that have been written, and not yet acknowledged.
pub fn unacknowledged(socket: &impl AsRawFd) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: this request writes one int, and `bytes` is one.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) })?;
    Ok(bytes as usize)
}

fn set(socket: &impl AsRawFd, option: c_int, value: u32) -> io::Result<()> {
    let (pointer, length) = ((&raw const value).cast(), size_of::<u32>() as socklen_t);
    // SAFETY: the pointer and the length describe `value`, which outlives the call.
    let result =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_TCP, option, pointer, length) };
    Errno::result(result)?;
    Ok(())
}

//! TAP devices that last as long as their file descriptor.

#![allow(unsafe_code)]

pub mod aio;
pub mod checksum;
pub mod poll;
pub mod vnet;

use std::fs::{File, OpenOptions};
use std::io::{self, IoSlice, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;

use crate::wire::Framing;

/// The file through which every TAP is made.
pub const CLONE_DEVICE: &str = "/dev/net/tun";

/// A non-blocking TAP. The kernel removes the device when this is dropped or the process dies.
/// Each frame that is read or written follows a `virtio_net_hdr`.
#[derive(Debug)]
pub struct Tap(File);

impl Tap {
    /// Makes the device, down, in the calling thread's network namespace. For bare IP packets it
    /// is what the kernel calls a TUN.
    ///
    /// Fails with `EBUSY` if a device of that name exists.
    pub fn create(name: &str, framing: Framing) -> io::Result<Self> {
        // Otherwise the call would take over somebody's persistent TAP of the same name.
        Self::open(name, framing, libc::IFF_TUN_EXCL)
    }

    /// Like `create`, for a device with `count` queues. None may be closed before the others: the
    /// kernel would renumber them, and spread the flows anew.
    pub fn create_queues(name: &str, framing: Framing, count: usize) -> io::Result<Vec<Self>> {
        if count == 1 {
            return Ok(vec![Self::create(name, framing)?]);
        }
        let first = Self::open(name, framing, libc::IFF_TUN_EXCL | libc::IFF_MULTI_QUEUE)?;
        // Any user could add a queue to a device without an owner, and be sent its frames.
        let owner = libc::c_ulong::from(nix::unistd::geteuid().as_raw());
        // SAFETY: TUNSETOWNER takes its argument by value and touches no memory of ours.
        Errno::result(unsafe { libc::ioctl(first.0.as_raw_fd(), libc::TUNSETOWNER, owner) })?;
        let others = (1..count).map(|_| Self::open(name, framing, libc::IFF_MULTI_QUEUE));
        [Ok(first)].into_iter().chain(others).collect()
    }

    fn open(name: &str, framing: Framing, flags: libc::c_int) -> io::Result<Self> {
        let mut request = request(name, framing, flags)?;
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(CLONE_DEVICE)?;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
        Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) })?;
        Ok(Self(file))
    }

    /// Lets the kernel hand over TCP segments of up to 64 KiB with unfinished checksums.
    pub fn enable_offloads(&self) -> io::Result<()> {
        let features = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;
        let features = libc::c_ulong::from(features);
        // SAFETY: TUNSETOFFLOAD takes its argument by value and touches no memory of ours.
        Errno::result(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNSETOFFLOAD, features) })?;
        Ok(())
    }

    /// Takes the next frame that the kernel sent out of the device, and returns its length.
    /// A frame that is longer than `buffer` is cut short.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        match self.try_read(buffer) {
            Err(Errno::EAGAIN) => Ok(None),
            outcome => Ok(Some(outcome?)),
        }
    }

    /// The same, but fails with `EAGAIN` if there is no frame.
    pub(super) fn try_read(&self, buffer: &mut [u8]) -> Result<usize, Errno> {
        nix::unistd::read(&self.0, buffer)
    }

    /// Makes one frame, joined from `parts`, arrive on the device.
    pub fn write(&self, parts: &[IoSlice<'_>]) -> io::Result<()> {
        (&self.0).write_vectored(parts).map(drop)
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn request(name: &str, framing: Framing, flags: libc::c_int) -> io::Result<libc::ifreq> {
    let mut request = ifreq(name)?;
    let kind = match framing {
        Framing::Ethernet => libc::IFF_TAP,
        Framing::Ip => libc::IFF_TUN,
    };
    let flags = flags | kind | libc::IFF_NO_PI | libc::IFF_VNET_HDR;
    request.ifr_ifru.ifru_flags = flags as libc::c_short;
    Ok(request)
}

/// A request that has only the device's name filled in.
pub fn ifreq(name: &str) -> io::Result<libc::ifreq> {
    // SAFETY: an `ifreq` holds only integers and a raw pointer, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    if name.len() >= request.ifr_name.len() {
        return Err(Errno::ENAMETOOLONG.into());
    }
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    Ok(request)
}

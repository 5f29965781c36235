//! What the older requests about a device have in common.

#![allow(unsafe_code)]

use std::io;

use nix::errno::Errno;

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

//! Many reads of a TAP in one system call, through Linux's native AIO.
//!
//! A TAP does each read at once, so nothing here is asynchronous. io_uring saves no more, and
//! Docker's default seccomp profile forbids it.

use std::os::fd::{AsFd, AsRawFd};
use std::{io, ptr};

use libc::SYS_io_getevents;
use nix::errno::Errno;

use super::Tap;

/// A larger batch saves no more for each frame.
pub const MOST_READS: usize = 32;

/// `struct iocb` of linux/aio_abi.h. The opcode zero is `IOCB_CMD_PREAD`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Request {
    data: u64,
    key_and_flags: u64,
    opcode: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    length: u64,
    unused: [u64; 3],
}

/// `struct io_event`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Completion {
    data: u64,
    request: u64,
    result: i64,
    unused: i64,
}

/// An `aio_context_t`.
#[derive(Debug)]
pub struct Context(libc::c_ulong);

/// What each read of a batch gave, in order: a frame's length, or an error such as `EAGAIN`.
pub type Outcomes = Vec<Result<usize, Errno>>;

impl Context {
    /// Fails if the kernel lacks AIO, a seccomp profile forbids it, or `fs.aio-max-nr` is used up.
    pub fn new() -> io::Result<Self> {
        let mut id: libc::c_ulong = 0;
        // SAFETY: the call writes one `aio_context_t`, which outlives it.
        Errno::result(unsafe { libc::syscall(libc::SYS_io_setup, MOST_READS, &raw mut id) })?;
        let context = Self(id);
        context.collect(&mut [])?;
        Ok(context)
    }

    /// Reads once into each of the first [`MOST_READS`] of `rooms`.
    pub fn read<'a>(
        &mut self,
        tap: &Tap,
        rooms: impl Iterator<Item = &'a mut [u8]>,
        outcomes: &mut Outcomes,
    ) -> io::Result<()> {
        let mut requests = [Request::default(); MOST_READS];
        let mut pointers = [ptr::null_mut::<Request>(); MOST_READS];
        let mut count = 0;
        for ((request, pointer), room) in requests.iter_mut().zip(&mut pointers).zip(rooms) {
            *request = Request {
                data: count as u64,
                descriptor: tap.as_fd().as_raw_fd() as u32,
                buffer: room.as_mut_ptr().expose_provenance() as u64,
                length: room.len() as u64,
                ..Request::default()
            };
            *pointer = request;
            count += 1;
        }
        // SAFETY: the requests and their rooms are ours alone until this function returns. A TAP's
        // driver never queues a read, so the kernel has done with both when the call does.
        let submitted = Errno::result(unsafe {
            libc::syscall(libc::SYS_io_submit, self.0, count, pointers.as_ptr())
        })? as usize;
        let mut completions = [Completion::default(); MOST_READS];
        self.collect(&mut completions[..submitted])?;
        outcomes.clear();
        outcomes.resize(submitted, Err(Errno::EAGAIN));
        for Completion { data, result, .. } in &completions[..submitted] {
            let error = |_| Errno::from_raw(-result as i32);
            outcomes[*data as usize] = usize::try_from(*result).map_err(error);
        }
        Ok(())
    }

    fn collect(&self, mut completions: &mut [Completion]) -> io::Result<()> {
        loop {
            let (count, place) = (completions.len(), completions.as_mut_ptr());
            let forever = ptr::null::<libc::timespec>();
            // SAFETY: the call writes at most `count` completions, for which `place` has room.
            let collected = Errno::result(unsafe {
                libc::syscall(SYS_io_getevents, self.0, count, count, place, forever)
            });
            match collected {
                Ok(collected) if collected as usize == count => return Ok(()),
                Ok(collected) => completions = &mut completions[collected as usize..],
                Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: the call takes its argument by value, and no request is pending.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
    }
}

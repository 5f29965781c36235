//! Network namespaces that have no name.
//!
//! Only descriptors, sockets and processes hold one, so the kernel removes it with all its devices
//! and rules however its owner ends.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns, unshare};

/// A clone refers to the same namespace.
#[derive(Debug, Clone)]
pub struct Namespace(Arc<OwnedFd>);

impl Namespace {
    /// An empty namespace, in which even the loopback interface is down.
    pub fn new() -> io::Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            let handle = File::open("/proc/thread-self/ns/net")?;
            Ok(Self(Arc::new(handle.into())))
        })
    }

    /// Runs `work` inside. A socket or device that it opens stays there, whichever thread uses it.
    pub fn run<T: Send, E: Into<anyhow::Error>>(
        &self,
        work: impl FnOnce() -> Result<T, E> + Send,
    ) -> Result<T> {
        on_own_thread(|| {
            self.enter()?;
            work().map_err(Into::into)
        })
    }

    /// Sets one of the namespace's own kernel settings, named by its path below `/proc/sys/net`.
    pub fn set(&self, setting: &str, value: &str) -> Result<()> {
        let file = format!("/proc/sys/net/{setting}");
        self.run(|| fs::write(&file, value)).with_context(|| {
            format!(
                "cannot write {file} in a throwaway namespace, which takes a kernel with IPv6 \
                 and a writable /proc/sys (in a container: --privileged)"
            )
        })
    }

    /// Like [`set`](Self::set), but keeps the default where `/proc/sys` is read-only, as it is in
    /// a container. Nothing is measured there, since a router cannot be built.
    pub(super) fn tune(&self, setting: &str, value: &str) -> Result<()> {
        self.set(setting, value)
            .or_else(|error| match error.downcast_ref().map(io::Error::kind) {
                Some(io::ErrorKind::ReadOnlyFilesystem) => Ok(()),
                _ => Err(error),
            })
    }

    /// Moves the calling thread inside for good.
    pub(super) fn enter(&self) -> Result<()> {
        setns(self, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A thread in a user namespace cannot return to the network namespace that it came from, so each
/// visit gets a thread of its own.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

//! Programs that run inside a namespace and cannot outlive their owner.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::process::{Child, Command};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::time::ClockId;
use nix::unistd::Pid;

use super::namespace::Namespace;
use super::syscalls::die_with_parent;
use crate::units::Size;

/// A running program. It is killed when this is dropped, and when this process dies.
#[derive(Debug)]
pub struct Process {
    name: String,
    pub child: Child,
    pub stdout: File,
    stderr: File,
    /// The kernel takes the thread that started a child for its parent. That thread lives until
    /// this is dropped.
    _parent: mpsc::Sender<()>,
}

impl Process {
    /// Starts `command` with `input` as its standard input, which it may also open as `/dev/stdin`.
    pub fn spawn(namespace: &Namespace, mut command: Command, input: &[u8]) -> Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        let (stdin, stdout, stderr) = (memory_file(input)?, memory_file(b"")?, memory_file(b"")?);
        command
            .stdin(File::open(path_of(&stdin))?)
            .stdout(stdout.try_clone()?)
            .stderr(stderr.try_clone()?);
        die_with_parent(&mut command);

        let namespace = namespace.clone();
        let (report, started) = mpsc::channel();
        let (parent, dropped) = mpsc::channel();
        thread::spawn(move || {
            let child = namespace.enter().and_then(|()| Ok(command.spawn()?));
            if report.send(child).is_ok() {
                dropped.iter().for_each(|()| {});
            }
        });
        let child = started.recv()?;
        Ok(Self {
            child: child.with_context(|| format!("cannot start {name}"))?,
            name,
            stdout,
            stderr,
            _parent: parent,
        })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Of all its threads, in the program and in the kernel.
    pub fn cpu_time(&self) -> Result<Duration> {
        let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(self.id().cast_signed()))?;
        Ok(clock.now()?.into())
    }

    pub fn resident_memory(&self) -> Result<Size> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        let kib = kib.with_context(|| format!("{} has ended", self.name))?;
        Ok(Size::from_bytes(kib * 1024))
    }

    /// Fails, with the program's last words, if it has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            None => Ok(()),
            Some(status) => bail!("{} ended ({status}): {}", self.name, self.log().trim_end()),
        }
    }

    /// All that it has printed so far: standard output, then standard error.
    pub fn log(&self) -> String {
        let printed = [&self.stdout, &self.stderr].map(|file| fs::read(path_of(file)));
        let bytes: Vec<u8> = printed.into_iter().flatten().flatten().collect();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}

/// Unlike a pipe it never fills up, and unlike a temporary file it cannot be left behind.
fn memory_file(content: &[u8]) -> Result<File> {
    let mut file = File::from(memfd_create(c"longhaul", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(content)?;
    Ok(file)
}

/// Opening this path gives a position in the file that no other descriptor shares.
fn path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

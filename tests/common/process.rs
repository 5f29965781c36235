//! Signals to the lab's programs, and waiting for their end.

#![allow(dead_code, reason = "each program that includes this needs a part")]

use std::fs;
use std::os::fd::AsRawFd;
use std::process::ExitStatus;

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use longhaul::lab::process::Process;
use longhaul::lab::wait_until;

pub trait ProcessExt {
    fn signal(&mut self, signal: Signal) -> Result<()>;

    fn wait(&mut self) -> Result<ExitStatus>;

    /// Waits for the program to succeed, and returns its standard output.
    fn output(self) -> Result<Vec<u8>>;
}

impl ProcessExt for Process {
    fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once it has been waited for, its id may be another process's.
        self.ensure_running()?;
        Ok(kill(Pid::from_raw(self.id().cast_signed()), signal)?)
    }

    fn wait(&mut self) -> Result<ExitStatus> {
        wait_until("the program ends", || Ok(self.child.try_wait()?.is_some()))?;
        Ok(self.child.wait()?)
    }

    fn output(mut self) -> Result<Vec<u8>> {
        let status = self.wait()?;
        ensure!(status.success(), "it ended ({status}): {}", self.log());
        Ok(fs::read(format!(
            "/proc/self/fd/{}",
            self.stdout.as_raw_fd()
        ))?)
    }
}

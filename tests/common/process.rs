//! Starting programs in the lab, signals to them, and waiting for their end.

#![allow(dead_code, reason = "each program that includes this needs a part")]

use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::{env, fs};

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use longhaul::lab::host::Host;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::NIC;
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

/// An administrator's program, which an ordinary user's `PATH` may lack.
pub fn tool(program: &str) -> Command {
    let path = env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    let mut command = Command::new(program);
    command.env_clear().env("PATH", path);
    command
}

/// Records the headers of all that `host` sends and receives, until the result is dropped.
pub fn capture(host: &Host, file: &Path) -> Result<Process> {
    file.parent().map(fs::create_dir_all).transpose()?;
    let mut command = tool("tcpdump");
    let flags = "--immediate-mode -U -s 128 -Z root -i".split(' ');
    command.args(flags).args([NIC, "-w"]).arg(file);
    let mut tcpdump = Process::spawn(&host.namespace, command, b"")?;
    wait_until("tcpdump listens", || {
        tcpdump.ensure_running()?;
        Ok(tcpdump.log().contains("listening on"))
    })?;
    Ok(tcpdump)
}

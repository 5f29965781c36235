//! Starting programs in the lab, signals to them, and waiting for their end.

#![allow(dead_code, reason = "each program that includes this needs a part")]

use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use longhaul::lab::host::Host;
use longhaul::lab::namespace::Namespace;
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

/// Runs a command line to its successful end, and returns what it printed.
pub fn run(namespace: &Namespace, line: &str, input: &str) -> Result<String> {
    let output = Process::spawn(namespace, tool(line)?, input.as_bytes())?.output()?;
    Ok(String::from_utf8(output)?)
}

/// A command line whose words are separated by spaces. It sees none of the user's environment,
/// which might name a proxy or an agent.
pub fn tool(line: &str) -> Result<Command> {
    let mut words = line.split_whitespace();
    let mut command = Command::new(locate(words.next().context("an empty command")?)?);
    command.args(words).env_clear().env("PATH", search_path());
    Ok(command)
}

pub fn locate(program: &str) -> Result<PathBuf> {
    let directories = search_path();
    let mut candidates = env::split_paths(&directories).map(|directory| directory.join(program));
    candidates.find(|file| file.is_file()).with_context(|| {
        format!("this test needs {program}: install it (.ci/run lists the Debian packages)")
    })
}

fn search_path() -> String {
    env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin"
}

/// Records the headers of all that `host` sends and receives, until the result is dropped.
pub fn capture(host: &Host, file: &Path) -> Result<Process> {
    file.parent().map(fs::create_dir_all).transpose()?;
    let mut command = tool(&format!(
        "tcpdump --immediate-mode -U -s 128 -Z root -i {NIC} -w"
    ))?;
    command.arg(file);
    let mut tcpdump = Process::spawn(&host.namespace, command, b"")?;
    wait_until("tcpdump listens", || {
        tcpdump.ensure_running()?;
        Ok(tcpdump.log().contains("listening on"))
    })?;
    Ok(tcpdump)
}

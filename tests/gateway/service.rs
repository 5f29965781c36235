//! What the gateway tells a service manager, and how it waits for its interface.

use std::os::unix::net::UnixDatagram;
use std::process::Command;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;

use crate::busy::SOME;
use crate::process::ProcessExt;
use crate::support::{BINARY, Scratch, cabled, exchange, run};
use longhaul::lab::host::Family;
use longhaul::lab::namespace::Namespace;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{Role, WAN};
use longhaul::lab::{PATIENCE, wait_until};

#[test]
fn it_is_ready_as_soon_as_it_says_so_and_then_feeds_the_watchdog() -> Result<()> {
    let (bed, manager) = (cabled(Role::Router)?, Manager::new()?);
    let host = &bed.gateway.namespace;
    let mut gateway = manager.start(host, &format!("--interface {WAN}"))?;
    assert_eq!(manager.next()?, "READY=1 STATUS=ready WATCHDOG=1");
    assert_eq!(run(host, &format!("{BINARY} health"), "")?, "ready\n");
    assert_eq!(manager.next()?, "WATCHDOG=1");

    run(host, &format!("ip link set {WAN} down"), "")?;
    manager.expect("STATUS=the interface is down")?;
    gateway.signal(Signal::SIGTERM)?;
    manager.expect("STOPPING=1")?;
    assert!(gateway.wait()?.success());
    Ok(())
}

#[test]
fn it_waits_quietly_for_an_interface_and_says_that_it_is_not_ready() -> Result<()> {
    let (bed, manager) = (cabled(Role::Router)?, Manager::new()?);
    let host = &bed.gateway.namespace;
    let gateway = manager.start(host, "--interface late0 --wait-for-interface --workers 2")?;
    manager.expect("READY=1 STATUS=waiting for the interface")?;
    let scrape = || run(host, "curl -s 127.0.0.1:9464/metrics", "");
    assert!(scrape()?.contains("\nlonghaul_ready 0\n"));
    assert_eq!(run(host, &format!("{BINARY} reload"), "")?, "reloaded\n");
    let log = gateway.log();
    for _ in 0..10 {
        manager.next()?;
    }
    assert_eq!(gateway.log(), log);

    let rename = format!("link set {WAN} down\nlink set {WAN} name late0\nlink set late0 up\n");
    run(host, "ip -batch -", &rename)?;
    manager.expect("STATUS=ready")?;
    exchange(&bed.client.connect_to(&bed.server, Family::V4)?, SOME)?;
    wait_until("the connection is counted", || {
        Ok(scrape()?
            .contains("longhaul_flows_total{algorithm=\"areno\",destination=\"default\"} 1"))
    })
}

#[test]
fn wrong_settings_end_it_with_a_status_of_their_own() -> Result<()> {
    let (host, manager) = (Namespace::new()?, Manager::new()?);
    for (flags, status) in [("--workers 1", 78), ("--interface absent0", 1)] {
        assert_eq!(manager.start(&host, flags)?.wait()?.code(), Some(status));
    }
    Ok(())
}

/// systemd's end of `sd_notify`.
struct Manager {
    socket: UnixDatagram,
    directory: Scratch,
}

impl Manager {
    fn new() -> Result<Self> {
        let directory = Scratch::new()?;
        let socket = UnixDatagram::bind(directory.0.join("notify"))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { socket, directory })
    }

    fn start(&self, host: &Namespace, flags: &str) -> Result<Process> {
        let mut command = Command::new("/bin/sh");
        command
            .args([
                "-c",
                &format!("WATCHDOG_PID=$$ exec \"$0\" run {flags}"),
                BINARY,
            ])
            .env_clear()
            .env("NOTIFY_SOCKET", self.directory.0.join("notify"))
            .env("WATCHDOG_USEC", "1000000");
        Process::spawn(host, command, b"")
    }

    /// The next message, on one line.
    fn next(&self) -> Result<String> {
        let mut message = [0; 512];
        let length = self.socket.recv(&mut message).context("nothing came")?;
        Ok(str::from_utf8(&message[..length])?
            .trim()
            .replace('\n', " "))
    }

    fn expect(&self, part: &str) -> Result<()> {
        wait_until(&format!("it says {part}"), || {
            Ok(self.next()?.contains(part))
        })
    }
}

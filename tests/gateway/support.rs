//! What the tests share: privileges, tools, and a testbed with a running gateway.

use std::ops::Deref;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::sync::Once;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use smoltcp::time::Duration;

pub use crate::process::{locate, run, tool};
use longhaul::lab::gateway::Gateway;
use longhaul::lab::host::{Connection, Family, Host};
use longhaul::lab::namespace::Namespace;
use longhaul::lab::path::Path;
use longhaul::lab::testbed::{Role, Testbed, Wan};
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::{privilege, wait_until};
use longhaul::units::{Rate, Size};

pub const BINARY: &str = env!("CARGO_BIN_EXE_longhaul");

/// Slow and long enough for the gateway to hold data, yet quick to test on.
pub const SHORT_PATH: Path = Path::clean(Rate::from_mbit(50), Duration::from_millis(20));

/// A testbed whose gateway is running. A test that fails shows the gateway's log and metrics.
pub struct Site {
    bed: Testbed,
    pub longhaul: Gateway,
}

impl Site {
    pub fn cabled(role: Role) -> Result<Self> {
        Self::on(cabled(role)?)
    }

    pub fn emulated(path: &Path) -> Result<(Self, Wan)> {
        let (bed, wan) = emulated(path)?;
        Ok((Self::on(bed)?, wan))
    }

    pub fn on(bed: Testbed) -> Result<Self> {
        Self::configured(bed, "")
    }

    /// `tables` is more configuration, such as `[default]`.
    pub fn configured(bed: Testbed, tables: &str) -> Result<Self> {
        let longhaul = bed.start_gateway(BINARY.as_ref(), tables)?;
        Ok(Self { bed, longhaul })
    }

    pub fn connect(&self, family: Family) -> Result<Connection> {
        self.client.connect_to(&self.server, family)
    }

    /// Sends `size` each way on a new connection, and proves that the gateway carried it all.
    pub fn splices(
        &self,
        opener: &Host,
        acceptor: &Host,
        family: Family,
        size: Size,
    ) -> Result<()> {
        let before = self.spliced()?;
        exchange(&opener.connect_to(acceptor, family)?, size)?;
        self.expect(Spliced {
            flows: before.flows + 1,
            to_wan: before.to_wan + size.bytes(),
            to_lan: before.to_lan + size.bytes(),
        })
    }

    /// Whether a new connection gets through without the gateway seeing any of its frames.
    pub fn stays_in_kernel(&self, family: Family) -> Result<bool> {
        let captured = || self.metric("longhaul_port_received_frames_total", &[]);
        let before = captured()?;
        self.connect(family)?;
        Ok(captured()? == before)
    }

    /// Waits for exactly this many flows, and at least this many bytes.
    pub fn expect(&self, least: Spliced) -> Result<()> {
        wait_until(&format!("the metrics show {least:?}"), || {
            let now = self.spliced()?;
            Ok(
                now.flows == least.flows
                    && now.to_wan >= least.to_wan
                    && now.to_lan >= least.to_lan,
            )
        })
    }

    /// The total of one of the gateway's metrics, which must exist.
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> Result<u64> {
        let total = self.longhaul.metrics()?.sum(name, labels);
        Ok(total.with_context(|| format!("there is no metric {name} with {labels:?}"))? as u64)
    }

    /// Waits until the gateway has let go of `count` flows for `reason`.
    pub fn expect_ended(&self, reason: &str, count: u64) -> Result<()> {
        wait_until(&format!("{count} flows have ended as {reason}"), || {
            Ok(self.metric("longhaul_flows_ended_total", &[("reason", reason)])? == count)
        })
    }

    fn spliced(&self) -> Result<Spliced> {
        let delivered = |leg| self.metric("longhaul_delivered_bytes_total", &[("leg", leg)]);
        Ok(Spliced {
            flows: self.longhaul.metrics()?.flows(),
            to_wan: delivered("wan")?,
            to_lan: delivered("lan")?,
        })
    }
}

impl Deref for Site {
    type Target = Testbed;

    fn deref(&self) -> &Testbed {
        &self.bed
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        println!("The gateway's log:\n{}", self.longhaul.process.log());
        if let Ok(metrics) = self.longhaul.metrics() {
            let text = metrics.to_string();
            let telling = |line: &&str| !line.starts_with('#') && !line.ends_with(" 0");
            text.lines().filter(telling).for_each(|l| println!("{l}"));
        }
    }
}

/// Connections that the gateway spliced, and bytes that its own TCP delivered on each leg.
#[derive(Debug, Clone, Copy)]
pub struct Spliced {
    pub flows: u64,
    pub to_wan: u64,
    pub to_lan: u64,
}

pub fn cabled(role: Role) -> Result<Testbed> {
    ensure_privileges();
    Testbed::cabled(role)
}

pub fn emulated(path: &Path) -> Result<(Testbed, Wan)> {
    ensure_privileges();
    Testbed::emulated(Role::Router, path, 1)
}

/// Sends `size` each way at once, checks every byte, and closes both directions.
pub fn exchange(ends: &Connection, size: Size) -> Result<()> {
    let there = Transfer::start(&ends.opener, &ends.acceptor, Load::Bytes(size), 1)?;
    let back = Transfer::start(&ends.acceptor, &ends.opener, Load::Bytes(size), 2)?;
    there.finish().context("from the opener")?;
    back.finish().context("to the opener").map(drop)
}

/// The names of a namespace's network devices.
pub fn devices(namespace: &Namespace) -> Result<Vec<String>> {
    let table = namespace.run(|| fs::read_to_string("/proc/thread-self/net/dev"))?;
    let names = table.lines().filter_map(|line| line.split_once(':'));
    let mut names: Vec<_> = names.map(|(name, _)| name.trim().to_owned()).collect();
    ensure!(!names.is_empty(), "cannot read the devices in: {table}");
    names.sort();
    Ok(names)
}

/// An empty directory, which is removed when this is dropped.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new() -> Result<Self> {
        let path = env::temp_dir().join(format!("longhaul-test-{:x}", fastrand::u64(..)));
        fs::create_dir(&path)?;
        Ok(Self(path))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Without the right to build networks, starts this whole test run over in a user namespace. The
/// harness has threads by now, so the process cannot enter one as it is.
pub fn ensure_privileges() {
    const NEEDS: &str = "these tests need root, or unprivileged user namespaces";
    static CHECKED: Once = Once::new();
    CHECKED.call_once_force(|_| {
        if privilege::is_held() {
            return;
        }
        // The user keeps their own id, which sshd needs, and the programs they start keep the
        // capabilities.
        let enter = || tool("unshare --user --map-current-user --keep-caps").expect(NEEDS);
        let trial = enter().args(["unshare", "--net", "true"]).output();
        let trial = trial.expect(NEEDS);
        let complaint = String::from_utf8_lossy(&trial.stderr);
        assert!(trial.status.success(), "{NEEDS}: {complaint}");
        let failure = enter().args(env::args_os()).envs(env::vars_os()).exec();
        panic!("{NEEDS}: {failure}");
    });
}

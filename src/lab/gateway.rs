//! The real `longhaul run` inside a namespace, with its metrics and a throwaway state directory.

use std::fs;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::namespace::Namespace;
use super::process::Process;
use super::{PATIENCE, wait_until};
use crate::daemon::http::{self, client};
use crate::daemon::metrics::parse;

/// On the namespace's own loopback interface, so that gateways never compete for it.
const ADMIN: &str = "127.0.0.1:9464";

/// A running gateway, which is killed when this is dropped.
#[derive(Debug)]
pub struct Gateway {
    pub process: Process,
    namespace: Namespace,
}

impl Gateway {
    /// Starts `binary` on `interface` and waits until it captures frames. `tables` is more
    /// configuration, such as `[default]` or `[limits]`, and may begin with top-level keys.
    pub fn start(
        binary: &Path,
        namespace: &Namespace,
        interface: &str,
        tables: &str,
    ) -> Result<Self> {
        let mut gateway = Self::spawn(binary, namespace, interface, tables)?;
        wait_until("the gateway is ready", || {
            gateway.process.ensure_running()?;
            Ok(gateway.get("/readyz").is_ok())
        })?;
        Ok(gateway)
    }

    /// The same without waiting.
    pub fn spawn(
        binary: &Path,
        namespace: &Namespace,
        interface: &str,
        tables: &str,
    ) -> Result<Self> {
        let config = format!("interface = {interface:?}\n{tables}\n[admin]\nlisten = {ADMIN:?}\n");
        let mut command = Command::new(binary);
        // The user's environment may hold settings that are meant for a real gateway.
        command.env_clear().args(["run", "--config", "/dev/stdin"]);
        Ok(Self {
            process: Process::spawn(namespace, command, config.as_bytes())?,
            namespace: namespace.clone(),
        })
    }

    pub fn metrics(&self) -> Result<Metrics> {
        self.get("/metrics").map(Metrics)
    }

    /// The body of one of the admin server's pages. Any status but 200 is an error.
    pub fn get(&self, page: &str) -> Result<String> {
        http::block_on(self.fetch(page))
    }

    /// [`get`](Self::get) for a caller that already has a runtime.
    pub(super) async fn fetch(&self, page: &str) -> Result<String> {
        let failed = || format!("cannot fetch the gateway's {page}");
        let stream = self.namespace.run(|| TcpStream::connect(ADMIN));
        let response = client::get(stream.with_context(failed)?, page, PATIENCE).await;
        let response = response.with_context(failed)?;
        let status = response.status().as_u16();
        ensure!(status == 200, "the gateway's {page} answered {status}");
        Ok(response.into_body())
    }
}

/// One scrape, in Prometheus's text format.
#[derive(Debug, Clone, derive_more::Display)]
pub struct Metrics(String);

impl Metrics {
    /// The connections that have been spliced.
    pub fn flows(&self) -> u64 {
        self.sum("longhaul_flows_total", &[]).unwrap_or(0.0) as u64
    }

    /// Like [`sum`](Self::sum), as a count, of a family that must be there.
    pub fn total(&self, name: &str, labels: &[(&str, &str)]) -> Result<u64> {
        let sum = self.sum(name, labels);
        Ok(sum.with_context(|| format!("the gateway has no {name}"))? as u64)
    }

    /// The total of the samples of `name` that carry all of `labels`, if there are any.
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
        parse::sum(&self.0, name, labels)
    }
}

/// The tmpfs that every user may write to.
const PARENT: &str = "/dev/shm";

/// The gateway makes it, and it is removed when this is dropped.
#[derive(Debug)]
pub struct StateDirectory(pub PathBuf);

impl Default for StateDirectory {
    fn default() -> Self {
        Self(format!("{PARENT}/longhaul-lab-{:x}", fastrand::u64(..)).into())
    }
}

impl StateDirectory {
    /// The table that names it, for a file of settings.
    pub fn table(&self) -> String {
        format!("[state]\ndirectory = {:?}\n", self.0)
    }
}

impl Drop for StateDirectory {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

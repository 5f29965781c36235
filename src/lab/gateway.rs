//! The real `longhaul run`, inside a namespace.

use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::metrics::Metrics;
use super::namespace::Namespace;
use super::process::Process;
use super::{PATIENCE, wait_until};
use crate::daemon::http::{self, client};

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

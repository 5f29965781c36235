//! The `--admin` flag, and requests to the admin server that it names.

use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use hyper::StatusCode;

use crate::config::values;
use crate::daemon::http::{self, client};
use crate::daemon::logging::printable;

const VARIABLE: &str = "LONGHAUL_ADMIN_LISTEN";
const TIMEOUT: Duration = Duration::from_secs(15);
const LONGEST_REASON: usize = 300;

#[derive(Debug, clap::Args)]
pub struct Admin {
    /// The gateway's admin server [default: $LONGHAUL_ADMIN_LISTEN, or 127.0.0.1:9464]
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = values::listen_address)]
    admin: Option<SocketAddr>,
}

impl Admin {
    /// The body of `page`. Any status but 200 is an error, which says that the server `failed`.
    pub fn get(&self, page: &str, failed: &str) -> Result<String> {
        let address = self.address()?;
        let stream = TcpStream::connect_timeout(&address, TIMEOUT).map_err(|cause| {
            anyhow!("cannot reach a gateway at {address}: {cause}; if it listens elsewhere, give --admin")
        })?;
        let response = http::block_on(client::get(stream, page, TIMEOUT))
            .with_context(|| format!("no answer from {address}"))?;
        let (head, body) = response.into_parts();
        if head.status != StatusCode::OK {
            let reason: String = body.trim().chars().take(LONGEST_REASON).collect();
            bail!("{address} {failed}: {}", printable(&reason));
        }
        Ok(body)
    }

    pub fn address(&self) -> Result<SocketAddr> {
        if let Some(address) = self.admin {
            return Ok(address);
        }
        let text = std::env::var(VARIABLE).unwrap_or_else(|_| "127.0.0.1:9464".into());
        values::listen_address(&text).context(VARIABLE)
    }
}

//! Asking a running gateway's admin server.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use crate::config::values;
use crate::daemon::logging::printable;
use crate::units::Size;

const VARIABLE: &str = "LONGHAUL_ADMIN_LISTEN";
const PATIENCE: Duration = Duration::from_secs(15);
const LARGEST_ANSWER: Size = Size::from_mib(64);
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
        let mut stream = TcpStream::connect_timeout(&address, PATIENCE).map_err(|cause| {
            anyhow!("cannot reach a gateway at {address}: {cause}; if it listens elsewhere, give --admin")
        })?;
        stream.set_read_timeout(Some(PATIENCE))?;
        // In version 1.0 the body comes as it is, and ends with the connection.
        let sent = stream.write_all(format!("GET {page} HTTP/1.0\r\n\r\n").as_bytes());
        let (mut answer, mut reply) = (stream.take(LARGEST_ANSWER.bytes()), String::new());
        sent.and_then(|()| answer.read_to_string(&mut reply))
            .with_context(|| format!("no answer from {address}"))?;
        let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
        if head.split(' ').nth(1) != Some("200") {
            let reason: String = body.trim().chars().take(LONGEST_REASON).collect();
            bail!("{address} {failed}: {}", printable(&reason));
        }
        Ok(body.to_owned())
    }

    fn address(&self) -> Result<SocketAddr> {
        if let Some(address) = self.admin {
            return Ok(address);
        }
        let text = std::env::var(VARIABLE).unwrap_or_else(|_| "127.0.0.1:9464".into());
        values::listen_address(&text).context(VARIABLE)
    }
}

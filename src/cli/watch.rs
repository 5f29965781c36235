//! What `status`, `flows` and `links` have in common: their request, and watching.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;

use super::admin_client::Admin;
use crate::daemon::logging::printable;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Debug, clap::Args)]
pub struct WatchFlags {
    /// Ask again at this interval, until interrupted
    #[arg(short, long, value_name = "TIME", num_args = 0..=1, default_missing_value = "2s")]
    #[arg(value_parser = super::duration)]
    watch: Option<Duration>,
    /// Print all that is known, as one line of JSON for each answer
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: Admin,
}

impl WatchFlags {
    /// Asks for `page`, and prints it as JSON or as `lay_out` has it. If the server refuses, it has `failed`.
    pub fn show<T: DeserializeOwned>(
        &self,
        (page, failed): (&str, &str),
        lay_out: impl Fn(&T) -> String,
        warning: fn(&T) -> Option<&str>,
    ) -> Result<()> {
        let look = || {
            let body = self.admin.get(page, failed)?;
            let answer: T = serde_json::from_str(&body).map_err(|cause| {
                let cause = printable(&cause.to_string());
                anyhow!("the server did not answer as this version of Longhaul does: {cause}")
            })?;
            let text = match self.json {
                true => body.replace(['\n', '\r'], "") + "\n",
                false => lay_out(&answer),
            };
            Ok((text, warning(&answer).map(printable)))
        };
        let clear = self.watch.is_some() && io::stdout().is_terminal() && !self.json;
        let clear = if clear { CLEAR_SCREEN } else { "" };
        let (mut text, mut warning) = look()?;
        loop {
            let written = write!(io::stdout(), "{clear}{text}");
            warning.inspect(|it| eprintln!("warning: {it}"));
            match (written, self.watch) {
                (Err(error), _) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
                (Ok(()), Some(interval)) => (text, warning) = look_again(look, interval),
                (written, _) => return written.context("cannot print"),
            }
        }
    }
}

/// A gateway that has answered once may only be restarting.
fn look_again<T>(look: impl Fn() -> Result<T>, interval: Duration) -> T {
    loop {
        std::thread::sleep(interval);
        match look() {
            Ok(answer) => return answer,
            Err(error) => eprintln!("error: {error:#}"),
        }
    }
}

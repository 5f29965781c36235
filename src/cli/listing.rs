//! What `flows` and `links` have in common: their flags, their request, and watching.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::admin_client::Admin;
use super::flags;
use super::report::{Field, Format, Report, print};
use crate::daemon::logging::printable;
use crate::daemon::ranking::DEFAULT_LIMIT;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Debug, clap::Args)]
pub struct ListingFlags {
    /// Show at most this many
    #[arg(short = 'n', long, value_name = "COUNT", default_value_t = DEFAULT_LIMIT)]
    pub limit: usize,
    /// Ask again at this interval, until interrupted
    #[arg(short, long, value_name = "TIME", num_args = 0..=1, default_missing_value = "2s")]
    #[arg(value_parser = flags::duration)]
    watch: Option<Duration>,
    /// Print all that is known, as one line of JSON for each listing
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: Admin,
}

impl ListingFlags {
    /// Asks for the page that is named `plural`, and prints it as JSON or as `tabulate` lays it out.
    pub fn show<L: Serialize + DeserializeOwned>(
        &self,
        plural: &str,
        query: &impl Serialize,
        tabulate: impl Fn(&L) -> Result<String>,
    ) -> Result<()> {
        let page = format!("/{plural}?{}", serde_urlencoded::to_string(query)?);
        let look = || {
            let body = self
                .admin
                .get(&page, &format!("did not list its {plural}"))?;
            let listing: L = serde_json::from_str(&body).map_err(|cause| {
                let cause = printable(&cause.to_string());
                anyhow!("the server did not answer as this version of Longhaul does: {cause}")
            })?;
            match self.json {
                true => Ok(serde_json::to_string(&listing)? + "\n"),
                false => tabulate(&listing),
            }
        };
        let mut text = look()?;
        let Some(interval) = self.watch else {
            return print(&text);
        };
        let on_screen = io::stdout().is_terminal() && !self.json;
        let clear = if on_screen { CLEAR_SCREEN } else { "" };
        loop {
            match write!(io::stdout(), "{clear}{text}") {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
                written => written.context("cannot print")?,
            }
            text = look_again(look, interval);
        }
    }
}

/// A gateway that has answered once may only be restarting.
fn look_again(look: impl Fn() -> Result<String>, interval: Duration) -> String {
    loop {
        std::thread::sleep(interval);
        match look() {
            Ok(text) => return text,
            Err(error) => eprintln!("error: {error:#}"),
        }
    }
}

/// The `rows`, and a line that says how many there are of `all`, and how many have `matched`.
pub fn table(rows: Vec<Vec<Field>>, all: &str, matched: u64) -> Result<String> {
    let summary = format!("{all}, {matched} matching, {} shown\n", rows.len());
    if rows.is_empty() {
        return Ok(summary);
    }
    Ok(Report::from_iter(rows).render(Format::Table)? + &summary)
}

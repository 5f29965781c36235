//! What `flows` and `links` have in common: their flags, and the line under their tables.

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::report::{Field, Format, Report};
use super::watch::WatchFlags;
use crate::daemon::ranking::DEFAULT_LIMIT;

#[derive(Debug, clap::Args)]
pub struct ListingFlags {
    /// Show at most this many
    #[arg(short = 'n', long, value_name = "COUNT", default_value_t = DEFAULT_LIMIT)]
    pub limit: usize,
    #[command(flatten)]
    watch: WatchFlags,
}

impl ListingFlags {
    /// Asks for the page that is named `plural`, and prints it as JSON or as `tabulate` lays it out.
    pub fn show<L: Serialize + DeserializeOwned>(
        &self,
        plural: &str,
        query: &impl Serialize,
        tabulate: impl Fn(&L) -> Result<String>,
        warning: fn(&L) -> Option<&str>,
    ) -> Result<()> {
        let page = format!("/{plural}?{}", serde_urlencoded::to_string(query)?);
        self.watch.show(
            (&page, &format!("did not list its {plural}")),
            tabulate,
            warning,
        )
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

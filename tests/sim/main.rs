//! The simulator: that it is right, what it shows of the algorithms, and its command.

mod auto;
mod claims;
mod command;
mod contests;
mod downloads;
mod engine;
mod field;
mod files;
mod paper;
mod shared;
mod tables;

use longhaul::config::Document;
use longhaul::lab::sim::{Experiment, Overrides};

fn read(text: &str, overrides: &Overrides) -> Result<Experiment, String> {
    Document::parse("test.toml", text)
        .and_then(|document| Experiment::read(&document, overrides))
        .map_err(|problems| problems.to_string())
}

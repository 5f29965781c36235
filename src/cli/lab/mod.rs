//! The commands of the `lab` feature.

mod bench;
mod demo;
mod demo_pair;
mod flags;
mod link_flags;
mod sim;
mod site;
mod transfers;

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::report::{Cell, Field};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Compare real transfers over an emulated WAN, without and with the gateway
    Demo(Box<demo::Args>),
    /// Compare the algorithms on your own path, or run the papers' experiments, in simulated time
    Sim(Box<sim::Args>),
    /// Compare the algorithms with Linux's own, on real transfers over emulated paths
    Bench(Box<bench::Args>),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Demo(args) => demo::run(&args),
            Self::Sim(args) => sim::run(&args),
            Self::Bench(args) => bench::run(&args),
        }
    }
}

/// Labels the rows that `--shared-bottleneck` applies to.
fn bottleneck_field(is_shared: bool) -> Field {
    let label = is_shared.then(|| Cell::text("shared"));
    ("bottleneck", "Bottleneck", label.unwrap_or(Cell::Empty))
}

/// What the lab starts as its gateway.
fn own_binary() -> Result<PathBuf> {
    std::env::current_exe().context("cannot find this program's own file")
}

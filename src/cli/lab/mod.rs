//! The commands of the `lab` feature.

mod bench;
mod demo;
mod path_flags;
mod sim;
mod workload;

use std::path::PathBuf;

use anyhow::{Context, Result};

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

/// What the lab starts as its gateway.
fn own_binary() -> Result<PathBuf> {
    std::env::current_exe().context("cannot find this program's own file")
}

//! The flags with which `run` and `check` are given the gateway's settings.

use std::path::PathBuf;

use crate::config::{Overrides, Problems, Source, Variables};

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// A TOML or YAML file of settings; LONGHAUL_* variables win over it, and flags over both
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
}

impl Flags {
    pub fn source(self) -> Result<Source, Problems> {
        let variables = Variables::of_process()?;
        Ok(Source::new(self.config, variables, self.overrides))
    }
}

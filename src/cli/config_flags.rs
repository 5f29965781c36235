//! The flags with which `run` and `check` are given the gateway's settings.

use std::net::SocketAddr;
use std::path::PathBuf;

use crate::config::{Choice, Overrides, Problems, Source, Variables, values};

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// A TOML or YAML file of settings; LONGHAUL_* variables win over it, and flags over both
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The interface that faces the WAN
    #[arg(short, long, value_name = "NAME", value_parser = values::interface_name)]
    interface: Option<String>,
    /// The default congestion control on the WAN side, or "bypass" [default: areno]
    #[arg(short, long, value_name = "NAME")]
    algorithm: Option<Choice>,
    /// Where to serve /metrics, /flows, /links, /healthz and /readyz [default: 127.0.0.1:9464]
    #[arg(short, long, value_name = "ADDRESS:PORT", value_parser = values::listen_address)]
    listen: Option<SocketAddr>,
    /// How many threads move packets, or "auto" for one on each core [default: 1]
    #[arg(short, long, value_name = "COUNT", value_parser = values::workers)]
    workers: Option<usize>,
}

impl Flags {
    pub fn source(self) -> Result<Source, Problems> {
        let overrides = Overrides {
            interface: self.interface,
            algorithm: self.algorithm,
            listen: self.listen,
            workers: self.workers,
        };
        let variables = Variables::of_process()?;
        Ok(Source::new(self.config, variables, overrides))
    }
}

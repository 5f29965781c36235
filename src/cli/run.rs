//! `longhaul run`.

use std::net::SocketAddr;
use std::path::PathBuf;

use tracing::Level;

use crate::config::{Choice, Config, Document, Overrides, values};
use crate::daemon;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A TOML file of settings; the other flags win over it
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The interface that faces the WAN
    #[arg(short, long, value_name = "NAME", value_parser = values::interface_name)]
    #[arg(required_unless_present = "config")]
    interface: Option<String>,
    /// The congestion control on the WAN side, or "bypass" [default: areno]
    #[arg(short, long, value_name = "NAME")]
    algorithm: Option<Choice>,
    /// Where to serve /metrics, /flows, /healthz and /readyz [default: 127.0.0.1:9464]
    #[arg(short, long, value_name = "ADDRESS:PORT", value_parser = values::listen_address)]
    listen: Option<SocketAddr>,
    /// Log in more detail
    #[arg(short, long)]
    verbose: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let document = match &args.config {
        Some(path) => Document::open(path)?,
        None => Document::parse("the command line", "")?,
    };
    let overrides = Overrides {
        interface: args.interface,
        algorithm: args.algorithm,
        listen: args.listen,
    };
    let config = Config::read(document, overrides)?;
    let mut log = config.log;
    if args.verbose {
        log.level = Level::DEBUG;
    }
    daemon::logging::start(log);
    daemon::run(config)
}

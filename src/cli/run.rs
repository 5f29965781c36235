//! `longhaul run`.

use anyhow::bail;
use tracing::Level;

use super::interfaces;
use crate::config::{Overrides, Source, Variables};
use crate::daemon::{self, IfMissing};

const EXAMPLE: &str = "For example, if eth0 faces the WAN:\n  longhaul run --interface eth0";

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Overrides,
    /// If the interface does not exist yet, wait for it
    #[arg(long)]
    wait_for_interface: bool,
    /// Log in more detail
    #[arg(short, long)]
    verbose: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let source = Source::new(Variables::of_process()?, args.settings);
    let config = match source.load() {
        Err(problems) if source.is_empty() => {
            bail!("{problems}\n\n{EXAMPLE}\n\n{}", interfaces::describe())
        }
        loaded => loaded?,
    };
    let mut log = config.log;
    if args.verbose {
        log.level = Level::DEBUG;
    }
    daemon::logging::start(log);
    let if_missing = match args.wait_for_interface {
        true => IfMissing::Wait,
        false => IfMissing::Fail,
    };
    daemon::run(source, config, if_missing)
}

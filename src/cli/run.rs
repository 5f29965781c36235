//! `longhaul run`.

use tracing::Level;

use super::settings::Flags;
use crate::daemon;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Flags,
    /// Log in more detail
    #[arg(short, long)]
    verbose: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let source = args.settings.source()?;
    let config = source.load()?;
    let mut log = config.log;
    if args.verbose {
        log.level = Level::DEBUG;
    }
    daemon::logging::start(log);
    daemon::run(source, config)
}

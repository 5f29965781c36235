//! `longhaul man-pages`.

use std::path::PathBuf;

use anyhow::{Context, Result};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where to put them, such as /usr/local/share/man/man1
    directory: PathBuf,
}

pub fn run(args: &Args, command: clap::Command) -> Result<()> {
    let directory = &args.directory;
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(command, directory))
        .with_context(|| format!("cannot write to {directory:?}"))
}

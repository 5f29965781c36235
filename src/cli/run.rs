//! `longhaul run`.

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The interface that faces the WAN
    #[arg(short, long, value_name = "NAME")]
    interface: String,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    anyhow::bail!("this build cannot attach to {:?}", args.interface)
}

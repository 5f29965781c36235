//! `longhaul observe`.

mod advice;
mod config;
mod output;
mod source;
mod warnings;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::{ArgGroup, value_parser};
use ipnet::IpNet;

use super::report::{self, Format};
use crate::config::values;
use crate::observe::{Observer, Options};
use crate::units::{Rate, parse_duration};

const DEFAULT_DURATION: Duration = Duration::from_secs(60);
/// An interface's queues deliver their frames nearly in order, and a router has little memory.
const SORTED_WHILE_LISTENING: usize = 4096;

#[derive(Debug, clap::Args)]
#[command(group(ArgGroup::new("source").args(["interface", "read"])))]
pub struct Args {
    /// Listen on this interface, which takes CAP_NET_RAW
    #[arg(short, long, value_name = "NAME", value_parser = values::interface_name)]
    interface: Option<String>,
    /// How long to listen; Ctrl-C ends it sooner [default: 1m]
    #[arg(short, long, conflicts_with = "read", value_parser = listening_time)]
    duration: Option<Duration>,
    /// Also take in frames for other machines, as on a switch's mirror port
    #[arg(long, conflicts_with = "read")]
    promiscuous: bool,
    /// Read a pcap or pcapng file, which may be compressed with gzip or zstd; - is standard input
    #[arg(short, long, value_name = "FILE")]
    read: Option<PathBuf>,
    /// The WAN link's outbound rate, such as 50Mbit. Without it the most gain is unknown
    #[arg(long, visible_alias = "rate", value_name = "RATE")]
    link_rate: Option<Rate>,
    /// The prefixes of the site's own hosts [default: those that are nearer to the capture]
    #[arg(long, value_name = "PREFIX,...", value_delimiter = ',', value_parser = values::prefix)]
    lan: Vec<IpNet>,
    /// The length of the remote IPv4 prefixes
    #[arg(long, value_name = "BITS", default_value_t = Options::default().prefix_lengths.0)]
    #[arg(value_parser = value_parser!(u8).range(..=32))]
    prefix_v4: u8,
    /// The length of the remote IPv6 prefixes
    #[arg(long, value_name = "BITS", default_value_t = Options::default().prefix_lengths.1)]
    #[arg(value_parser = value_parser!(u8).range(..=128))]
    prefix_v6: u8,
    /// Write the settings that the traffic calls for into this new file
    #[arg(long, value_name = "FILE")]
    config_out: Option<PathBuf>,
    /// How to print the results. A table has only the busiest paths
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
}

pub fn run(args: Args) -> Result<()> {
    if let Some(file) = &args.config_out {
        config::ensure_creatable(file)?;
    }
    let mut observer = Observer::new(Options {
        lan: args.lan,
        prefix_lengths: (args.prefix_v4, args.prefix_v6),
        sorted_frames: match args.read {
            Some(_) => Options::default().sorted_frames,
            None => SORTED_WHILE_LISTENING,
        },
    });
    let mut warnings = match (&args.read, &args.interface) {
        (Some(file), _) => source::read(file, &mut observer)?,
        (None, Some(name)) => {
            let duration = args.duration.unwrap_or(DEFAULT_DURATION);
            source::listen(name, duration, args.promiscuous, &mut observer)?
        }
        (None, None) => bail!(
            "name the interface that faces the WAN with --interface, or a capture with --read\n{}",
            super::interfaces::describe()
        ),
    };
    let observation = observer.finish();
    warnings.extend(warnings::of(&observation, args.link_rate)?);
    let findings = advice::assess(&observation, args.link_rate);
    for warning in &warnings {
        eprintln!("warning: {warning}");
    }
    let text = output::render(&observation, &findings, &warnings, args.format)?;
    report::print(&text)?;
    if let Some(file) = &args.config_out {
        config::write(file, args.interface.as_deref(), &findings)?;
        eprintln!("The settings are in {file:?}.");
    }
    Ok(())
}

fn listening_time(text: &str) -> Result<Duration> {
    let duration = Duration::from(parse_duration(text)?);
    let advice = "it must be above zero, such as 30s or 10m";
    ensure!(!duration.is_zero(), advice);
    Ok(duration)
}

//! The commands, and what they print.

mod admin_client;
mod check;
mod interfaces;
#[cfg(feature = "lab")]
mod lab;
mod listings;
mod observe;
#[cfg_attr(not(feature = "lab"), allow(dead_code))]
mod progress;
mod reload;
mod report;
mod run;
mod status;
mod watch;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::config::Problems;
use crate::daemon::{flows, links, service_manager};
use crate::units::parse_duration;

/// From sysexits.h. It tells systemd that the settings are wrong, so that a restart would not help.
const EX_CONFIG: u8 = 78;

#[derive(Debug, Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Accelerate the TCP connections that cross one interface
    Run(run::Args),
    /// Validate the settings, and report what this host lacks
    Check(check::Args),
    /// Watch traffic without touching it, and say what a gateway would gain
    Observe(observe::Args),
    /// Say whether a running gateway is well, whether it helps, and what to change
    Status(watch::WatchFlags),
    /// List the connections that a running gateway has spliced
    Flows(listings::Args<flows::Query>),
    /// List the shared links of a running gateway, with what it has measured of each
    Links(listings::Args<links::Query>),
    #[cfg(feature = "lab")]
    #[command(flatten)]
    Lab(Box<lab::Command>),
    /// Ask a running gateway whether it is ready, and exit with status 0 if so
    Health(admin_client::Admin),
    /// Make a running gateway read its settings again, and exit with status 0 if it took them
    Reload(reload::Args),
    /// Print the script that completes these commands in a shell
    Completions {
        /// The shell that will read the script
        #[arg(ignore_case = true)]
        shell: Shell,
    },
    /// Write a man page for each of these commands
    ManPages {
        /// Where to put them, such as /usr/local/share/man/man1
        directory: PathBuf,
    },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    crate::port::kernel::capability::take_up();
    let outcome = match Cli::parse().command {
        Command::Run(args) => run::run(args),
        Command::Check(args) => check::run(args),
        Command::Observe(args) => observe::run(args),
        Command::Status(flags) => status::run(&flags),
        Command::Flows(args) => args.show("spliced", listings::flow),
        Command::Links(args) => args.show("known", listings::link),
        #[cfg(feature = "lab")]
        Command::Lab(command) => command.run(),
        Command::Health(admin) => health(&admin),
        Command::Reload(args) => reload::run(&args),
        Command::Completions { shell } => completions(shell),
        Command::ManPages { directory } => man_pages(&directory),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            match error.is::<Problems>() && service_manager::is_listening() {
                true => ExitCode::from(EX_CONFIG),
                false => ExitCode::FAILURE,
            }
        }
    }
}

/// A probe for images that hold no HTTP client.
fn health(admin: &admin_client::Admin) -> Result<()> {
    admin.get("/readyz", "is not ready")?;
    report::print("ready\n")
}

fn completions(shell: Shell) -> Result<()> {
    // The generator panics when a write fails, as one to a closed pipe does.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "longhaul", &mut script);
    report::print(&String::from_utf8(script)?)
}

fn man_pages(directory: &Path) -> Result<()> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), directory))
        .with_context(|| format!("cannot write to {directory:?}"))
}

/// Reads the flags that say how long a command runs or waits.
fn duration(text: &str) -> Result<Duration> {
    let duration = parse_duration(text)?.into();
    let range = Duration::from_secs(1)..=Duration::from_secs(3600);
    ensure!(range.contains(&duration), "it must be from 1s to 1h");
    Ok(duration)
}

//! The commands, and what they print.

mod admin_client;
mod check;
mod completions;
mod config_flags;
mod flags;
mod flows;
mod health;
mod interfaces;
#[cfg(feature = "lab")]
mod lab;
mod links;
mod listing;
mod man_pages;
mod observe;
mod reload;
mod report;
mod run;
mod status;
mod watch;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::config::Problems;
use crate::daemon::service_manager;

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
    Flows(flows::Args),
    /// List the shared links of a running gateway, with what it has measured of each
    Links(links::Args),
    #[cfg(feature = "lab")]
    #[command(flatten)]
    Lab(Box<lab::Command>),
    /// Ask a running gateway whether it is ready, and exit with status 0 if so
    Health(admin_client::Admin),
    /// Make a running gateway read its settings again, and exit with status 0 if it took them
    Reload(reload::Args),
    /// Print the script that completes these commands in a shell
    Completions(completions::Args),
    /// Write a man page for each of these commands
    ManPages(man_pages::Args),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    crate::port::kernel::capability::take_up();
    let outcome = match Cli::parse().command {
        Command::Run(args) => run::run(args),
        Command::Check(args) => check::run(args),
        Command::Observe(args) => observe::run(args),
        Command::Status(flags) => status::run(&flags),
        Command::Flows(args) => flows::run(&args),
        Command::Links(args) => links::run(&args),
        #[cfg(feature = "lab")]
        Command::Lab(command) => command.run(),
        Command::Health(args) => health::run(&args),
        Command::Reload(args) => reload::run(&args),
        Command::Completions(args) => completions::run(&args, Cli::command()),
        Command::ManPages(args) => man_pages::run(&args, Cli::command()),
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

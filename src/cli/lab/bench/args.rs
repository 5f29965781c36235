//! The flags of `longhaul bench`, and the cases that they ask for.

use anyhow::{Result, bail, ensure};
use clap::value_parser;

use crate::cli;
use crate::cli::lab::path_flags::{PathFlags, ensure_emulable, for_emulator};
use crate::cli::lab::workload::WorkloadFlags;
use crate::cli::report::Format;
use crate::config::fold;
use crate::lab::case::{Case, Sharing, Workload};
use crate::lab::path::reference_paths;
use crate::lab::sender::{Linux, Sender, cannot_share};
use crate::units::{Duration, parse_duration};

#[derive(Debug, clap::Args)]
#[command(mut_args(for_emulator), mut_arg("path", |it| it.conflicts_with_all(["rate", "rtt"])))]
#[command(mut_arg("flows", |it| it.value_parser(value_parser!(u32).range(1..=100))))]
#[command(after_help = "Without --path, --rate or --trace, it runs all the reference paths.")]
pub struct Args {
    /// Let the sending hosts ask for ECN. The gateway asks by itself for mr-aimd
    #[arg(long)]
    ecn: bool,
    /// The gateway's algorithms, and linux-reno, linux-cubic or linux-bbr without it [default: all]
    #[arg(long, value_delimiter = ',', conflicts_with_all = ["site", "pair"])]
    algorithm: Vec<Sender>,
    /// The Linux senders to share the path with, one after another
    #[arg(long, value_delimiter = ',', default_value = "none,reno")]
    #[arg(value_parser = ["none", "reno", "cubic", "bbr"])]
    #[arg(ignore_case = true, conflicts_with_all = ["transfers", "site", "pair"])]
    rival: Vec<String>,
    /// How long each run lasts
    #[arg(default_value = "30s", default_value_if("data_path", "true", "2s"))]
    #[arg(long, value_parser = cli::duration, allow_hyphen_values = true)]
    pub duration: std::time::Duration,
    /// How much of each run's beginning to leave out of the figures [default: none, or a sixth with --site]
    #[arg(long, value_parser = parse_duration, allow_hyphen_values = true)]
    warm_up: Option<Duration>,
    /// Runs of each case, whose medians are shown
    #[arg(long, default_value_t = 1, default_value_if("data_path", "true", "3"))]
    #[arg(value_parser = value_parser!(u64).range(1..=100))]
    pub repeats: u64,
    /// Chooses the packets that the path loses, and the arrivals of --transfers
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// The most runs at one time. Fast paths get fewer [default: one for each core]
    #[arg(long, value_parser = value_parser!(u16).range(1..=64))]
    pub jobs: Option<u16>,
    /// How to print the results
    #[arg(long, value_enum, default_value = "table", ignore_case = true)]
    pub format: Format,
    #[command(flatten)]
    workload: WorkloadFlags,
    #[command(flatten)]
    path: PathFlags,
    #[command(flatten)]
    pub data_path: super::data_path::Flags,
}

impl Args {
    pub fn cases(&self) -> Result<Vec<Case>> {
        let (mut paths, mut cases) = (self.path.paths()?, Vec::new());
        let named = |name: &String| Linux::ALL.into_iter().find(|it| it.label() == fold(name));
        let has_path = !paths.is_empty();
        if !has_path {
            paths = self.path.changed(reference_paths().into())?;
        }
        for path in paths {
            ensure_emulable(&path.1)?;
            let duration = self.duration.into();
            let mut case = self.workload.case(path, duration, self.warm_up)?;
            case.ecn = self.ecn;
            let rivals = match case.workload {
                Workload::Site(_) | Workload::Browsing => {
                    let advice = "--site or --pair needs a link; give --path, or --rate and --rtt";
                    ensure!(has_path, advice);
                    cases.extend(case.deployments());
                    continue;
                }
                Workload::Bulk { .. } => self.rival.iter().map(named).collect(),
                _ => vec![None],
            };
            for rival in rivals {
                case.rival = rival;
                let senders = self.senders()?.into_iter();
                cases.extend(senders.map(|it| case.by(it, self.workload.sharing())));
            }
        }
        Ok(cases)
    }

    /// Linux's own senders may be named with `--shared-bottleneck`, as what it is compared with.
    fn senders(&self) -> Result<Vec<Sender>> {
        if self.algorithm.is_empty() {
            return Ok(Sender::all());
        }
        if self.workload.sharing() == Sharing::Shared {
            for sender in &self.algorithm {
                if let (Sender::Gateway(it), false) = (sender, sender.can_share()) {
                    bail!("--shared-bottleneck: {}", cannot_share(it));
                }
            }
            ensure!(
                self.algorithm.iter().any(Sender::can_share),
                "--shared-bottleneck has no effect without the gateway; add auto to --algorithm"
            );
        }
        Ok(self.algorithm.clone())
    }
}

//! The flags of `longhaul bench`, and the cases that they ask for.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::value_parser;

use crate::cli::lab::flags;
use crate::cli::lab::link_flags::LinkFlags;
use crate::cli::lab::site::SiteFlags;
use crate::cli::lab::transfers::TransferFlags;
use crate::cli::report::Format;
use crate::congestion::Algorithm;
use crate::lab::bench::{Case, Linux, Sender, Workload};
use crate::lab::link::QueueKind;
use crate::lab::path::{Path, reference_paths};
use crate::lab::rule::cannot_share;
use crate::lab::sim::values;
use crate::lab::site::{SiteGateway, SiteLoad, WARM_UP_DIVISOR};
use crate::units::{Fraction, Rate, Size, parse_duration};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Reference paths (clean, shallow, lossy, long, fast, radio, satellite) or field paths (leo,
    /// cellular, wifi, cable, geo, jittery, stormy, policed, loaded) [default: the reference paths]
    #[arg(long, value_delimiter = ',', value_parser = values::named_path)]
    #[arg(conflicts_with_all = ["rate", "rtt"])]
    path: Vec<(&'static str, Path)>,
    /// The capacity of a path of your own
    #[arg(long, value_parser = flags::rate, allow_hyphen_values = true, requires = "rtt")]
    rate: Option<Rate>,
    /// Its round-trip time
    #[arg(long, value_parser = flags::rtt, allow_hyphen_values = true)]
    rtt: Option<Duration>,
    /// Random loss in the direction of the data [default: the reference path's, or none]
    #[arg(long, value_parser = flags::loss, allow_hyphen_values = true)]
    loss: Option<Fraction>,
    /// The bottleneck's buffer, such as 1MB or 15packets [default: the reference path's, or one
    /// bandwidth-delay product]
    #[arg(long, value_parser = flags::buffer, allow_hyphen_values = true)]
    buffer: Option<Size>,
    /// What the bottleneck does before its buffer is full: drop-tail does nothing, red marks where
    /// it can and otherwise drops, and mark-only (or mark) marks packets that would wait over 5 ms
    #[arg(long, value_parser = values::queue, default_value = "drop-tail")]
    queue: QueueKind,
    /// Let the sending hosts ask for ECN. The gateway asks by itself for mr-aimd
    #[arg(long)]
    ecn: bool,
    /// The gateway's algorithms, and linux-reno, linux-cubic or linux-bbr without it [default: all]
    #[arg(long, value_delimiter = ',', conflicts_with = "site")]
    algorithm: Vec<Sender>,
    /// Let the gateway's flows share one rate estimate and one pace, where the algorithm can
    #[arg(long)]
    shared_bottleneck: bool,
    /// The Linux senders to share the path with, one after another
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "none,reno",
        ignore_case = true,
        conflicts_with_all = ["transfers", "site"]
    )]
    rival: Vec<Rival>,
    /// The sender's flows. A rival has as many
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=100))]
    #[arg(conflicts_with = "transfers")]
    flows: u32,
    /// The time from one flow's start to the next one's
    #[arg(long, default_value = "0s", value_parser = pause, allow_hyphen_values = true)]
    #[arg(conflicts_with_all = ["transfers", "site"])]
    stagger: Duration,
    /// How long each run lasts
    #[arg(
        long,
        default_value = "30s",
        default_value_if("data_path", "true", "2s")
    )]
    #[arg(value_parser = flags::duration, allow_hyphen_values = true)]
    pub duration: Duration,
    /// How much of each run's beginning to leave out of the figures [default: none, or a sixth with --site]
    #[arg(long, value_parser = pause, allow_hyphen_values = true)]
    warm_up: Option<Duration>,
    /// When the flows have ended, time a transfer of this size, such as 1MB, to the same host
    #[arg(long, allow_hyphen_values = true, conflicts_with_all = ["transfers", "site"])]
    then: Option<Size>,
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
    pub transfers: TransferFlags,
    #[command(flatten)]
    pub site: SiteFlags,
    #[command(flatten)]
    pub data_path: super::data_path::Flags,
    #[command(flatten)]
    link: LinkFlags,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Rival {
    None,
    Reno,
    Cubic,
    Bbr,
}

impl Args {
    pub fn cases(&self) -> Result<Vec<Case>> {
        let workload = self.workload()?;
        let senders = self.senders()?;
        let rivals = match self.transfers.load()? {
            Some(_) => &[Rival::None],
            None => self.rival.as_slice(),
        };
        let mut cases = Vec::new();
        for (path_name, path) in self.paths()? {
            for rival in rivals {
                cases.extend(senders.iter().map(|sender| Case {
                    path_name,
                    path: path.clone(),
                    sender: sender.clone(),
                    shared_bottleneck: self.shared_bottleneck && sender.can_share(),
                    manage_downloads: false,
                    rival: rival.linux(),
                    ecn: self.ecn,
                    workload,
                }));
            }
        }
        Ok(cases)
    }

    /// On each path, a case for each of [`SiteGateway::ALL`].
    pub fn site_cases(&self, load: SiteLoad) -> Result<Vec<Case>> {
        ensure!(
            !self.path.is_empty() || self.rtt.is_some(),
            "--site needs a link; give --path, or --rate and --rtt"
        );
        let workload = Workload {
            flows: load.uploads + load.downloads,
            ..self.workload()?
        };
        let mut cases = Vec::new();
        for (path_name, path) in self.paths()? {
            cases.extend(SiteGateway::ALL.map(|gateway| Case {
                path_name,
                path: path.clone(),
                sender: match gateway {
                    SiteGateway::None => Sender::Direct(Linux::Cubic),
                    _ => Sender::Gateway(Algorithm::auto()),
                },
                shared_bottleneck: gateway != SiteGateway::None,
                manage_downloads: gateway == SiteGateway::Managed,
                rival: None,
                ecn: self.ecn,
                workload,
            }));
        }
        Ok(cases)
    }

    pub fn paths(&self) -> Result<Vec<(&'static str, Path)>> {
        let mut paths = match (self.rate.or(self.link.recorded_rate()), self.rtt) {
            (Some(rate), Some(rtt)) => vec![("custom", Path::clean(rate, rtt.into()))],
            (None, Some(_)) => bail!("--rtt needs a capacity too; give --rate or --trace"),
            _ if !self.path.is_empty() => self.path.clone(),
            (Some(_), None) => bail!("--trace needs a round-trip time too; give --rtt"),
            (None, None) => reference_paths().to_vec(),
        };
        for (_, path) in &mut paths {
            path.outbound_loss = self.loss.unwrap_or(path.outbound_loss);
            self.link.apply(path)?;
            flags::ensure_emulable(path)?;
            path.buffer = self.buffer.or(path.buffer);
            path.queue = self.queue.for_buffer(path.outbound().buffer);
        }
        Ok(paths)
    }

    /// Linux's own senders may be named with `--shared-bottleneck`, as what it is compared with.
    fn senders(&self) -> Result<Vec<Sender>> {
        if self.algorithm.is_empty() {
            return Ok(Sender::all());
        }
        if self.shared_bottleneck {
            for sender in &self.algorithm {
                if let Sender::Gateway(algorithm) = sender {
                    ensure!(
                        algorithm.can_share(),
                        "--shared-bottleneck: {}",
                        cannot_share(algorithm)
                    );
                }
            }
            ensure!(
                self.algorithm.iter().any(Sender::can_share),
                "--shared-bottleneck has no effect without the gateway; add auto to --algorithm"
            );
        }
        Ok(self.algorithm.clone())
    }

    fn workload(&self) -> Result<Workload> {
        let usual = self.site.site.map(|_| self.duration / WARM_UP_DIVISOR);
        let warm_up = self.warm_up.or(usual).unwrap_or_default();
        ensure!(
            warm_up < self.duration,
            "--warm-up leaves nothing to measure: make it shorter than --duration"
        );
        ensure!(
            self.stagger * (self.flows - 1) < self.duration,
            "the last flow would never start: shorten --stagger or lengthen --duration"
        );
        Ok(Workload {
            flows: self.flows,
            stagger: self.stagger,
            warm_up,
            duration: self.duration,
            then: self.then,
        })
    }
}

impl Rival {
    fn linux(self) -> Option<Linux> {
        match self {
            Self::None => None,
            Self::Reno => Some(Linux::Reno),
            Self::Cubic => Some(Linux::Cubic),
            Self::Bbr => Some(Linux::Bbr),
        }
    }
}

fn pause(text: &str) -> Result<Duration> {
    Ok(parse_duration(text)?.into())
}

//! The flags that choose a workload, and the columns that it gives. `sim` and `bench` share them.

use anyhow::{Context, Result, ensure};

use crate::cli::report::{Cell, Field, fields};
use crate::lab::case::{Case, Sharing, SiteLoad, Workload};
use crate::lab::figures::Summary;
use crate::lab::path::NamedPath;
use crate::lab::sim::values;
use crate::lab::transfers::{FollowUp, SizeMix, SizeSummary, TransferLoad};
use crate::units::{Duration, Fraction, Size, parse_duration, seconds};

/// As on the web, most transfers are small and most bytes are in the large ones.
const DEFAULT_SIZES: &str = "5kB:10,50kB:6,500kB:3,2MB:1";
/// Transfers often overlap at this share of the link, yet most find it free.
const DEFAULT_LOAD: Fraction = Fraction::new(0.3);

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "The workload")]
pub struct WorkloadFlags {
    /// Flows that always have data to send. A rival has as many [default: 1]
    #[arg(long, value_parser = |text: &str| values::flows(text).map(|it| it as u32))]
    #[arg(allow_hyphen_values = true, conflicts_with = "transfers")]
    flows: Option<u32>,
    /// The time from one flow's start to the next one's
    #[arg(long, default_value = "0s", value_parser = parse_duration, allow_hyphen_values = true)]
    #[arg(conflicts_with_all = ["transfers", "site", "pair"])]
    stagger: Duration,
    /// When the flows have ended, time a transfer of this size, such as 1MB, to the same host
    #[arg(long, allow_hyphen_values = true, conflicts_with_all = ["transfers", "site", "pair"])]
    then: Option<Size>,
    /// Let the gateway's flows share one rate estimate and one pace, where the algorithm can
    #[arg(long)]
    shared_bottleneck: bool,
    #[arg(long, value_name = "SIZES", num_args = 0..=1, default_missing_value = DEFAULT_SIZES)]
    #[arg(help = format!(
        "Time transfers that arrive at random, each on a new connection. A weight after a size \
         makes it more frequent [default: {DEFAULT_SIZES}]"
    ))]
    transfers: Option<SizeMix>,
    #[arg(long, value_name = "SHARE", value_parser = load, allow_hyphen_values = true)]
    #[arg(help = format!("The share of the link that the transfers take [default: {DEFAULT_LOAD}]"))]
    load: Option<Fraction>,
    /// Run so many uploads and downloads at once, and report the delay that they add to a ping:
    /// without the gateway, on a shared link, and with managed downloads [default: 4:4]
    #[arg(long, value_name = "UP:DOWN", num_args = 0..=1, default_missing_value = "4:4")]
    #[arg(conflicts_with_all = ["transfers", "load", "flows", "shared_bottleneck", "download"])]
    site: Option<SiteLoad>,
    /// Fetch a download and web pages over the path's way out: directly, and through a hub and a site
    #[arg(long, conflicts_with_all = ["transfers", "load", "flows", "shared_bottleneck", "site"])]
    pair: bool,
}

impl WorkloadFlags {
    /// The name of the group that clap makes of these flags.
    pub const GROUP: &str = "WorkloadFlags";

    /// A CUBIC host's case, from which the other senders' follow.
    pub fn case(
        &self,
        path: NamedPath,
        duration: Duration,
        warm_up: Option<Duration>,
    ) -> Result<Case> {
        ensure!(
            self.transfers.is_some() || self.load.is_none(),
            "--load means nothing without --transfers; give both"
        );
        let workload = match (self.transfers.clone(), self.site) {
            (Some(sizes), _) => {
                let load = TransferLoad {
                    sizes,
                    share: self.load.unwrap_or(DEFAULT_LOAD),
                };
                let checked = load.check(&path.1, duration);
                checked.with_context(|| format!("--transfers on the path {}", path.0))?;
                Workload::Transfers(load)
            }
            (None, Some(load)) => Workload::Site(load),
            (None, None) if self.pair => Workload::Browsing,
            (None, None) => {
                let (flows, stagger, then) = (self.flows.unwrap_or(1), self.stagger, self.then);
                ensure!(
                    stagger * (flows - 1) < duration,
                    "the last flow would never start: shorten --stagger or lengthen --duration"
                );
                Workload::Bulk {
                    flows,
                    stagger,
                    then,
                }
            }
        };
        let mut case = Case::new(path, workload, duration);
        case.warm_up = warm_up.unwrap_or(case.warm_up);
        ensure!(
            case.warm_up < duration,
            "--warm-up leaves nothing to measure: make it shorter than --duration"
        );
        Ok(case)
    }

    pub fn sharing(&self) -> Sharing {
        match self.shared_bottleneck {
            true => Sharing::Shared,
            false => Sharing::None,
        }
    }
}

fn load(text: &str) -> Result<Fraction> {
    let share = text.parse()?;
    ensure!(share > Fraction::ZERO, "it must be above 0%, such as 30%");
    Ok(share)
}

pub fn legend(workload: &Workload) -> String {
    match workload {
        Workload::Transfers(TransferLoad { share, .. }) => format!(
            "Transfers take {share} of the link, and are timed from the SYN to the last byte.\n\n"
        ),
        Workload::Site(SiteLoad { uploads, downloads }) => format!(
            "Uploads: {uploads}. Downloads: {downloads}. The hosts run CUBIC, and the gateway auto.\n\n"
        ),
        Workload::Browsing => format!("A download, and then {}.\n\n", FollowUp::PAGES),
        Workload::Bulk { .. } => String::new(),
    }
}

/// The columns that say who has sent a case's transfers.
pub fn sender_fields(case: &Case) -> Vec<Field> {
    match case.workload {
        Workload::Site(_) => Vec::new(),
        _ => fields! {
            "sender" "Sender": case.sender.to_string(),
            "bottleneck" "Bottleneck": (case.sharing != Sharing::None).then_some("shared"),
        },
    }
}

/// A site or a pair has one row, and transfers have one for each size. Each engine lays out bulk flows itself.
pub fn rows(case: &Case, summary: &Summary) -> Vec<Vec<Field>> {
    let figures = &summary.medians;
    match &case.workload {
        Workload::Transfers(load) => {
            let sizes = SizeSummary::of(&summary.completions, &load.sizes, &case.path);
            sizes.iter().map(|it| size_fields(load, it)).collect()
        }
        Workload::Site(load) => vec![fields! {
            "gateway" "Gateway": case.sharing.label(),
            "uploads" "": load.uploads,
            "downloads" "": load.downloads,
            "up_mbit" "Up Mbit/s": (figures.up_mbit, 2),
            "down_mbit" "Down Mbit/s": (figures.down_mbit, 2),
            "jain_index" "Jain": (figures.jain, 3),
            "added_ms" "Ping +ms": (figures.added_ms, 1),
            "added_p95_ms" "95% +ms": (figures.added_p95_ms, 1),
        }],
        Workload::Browsing => vec![fields! {
            "goodput_mbit" "Download Mbit/s": (figures.goodput_mbit, 2),
            "page_s" "Page s": time(figures.completion_s, 2),
        }],
        Workload::Bulk { .. } => Vec::new(),
    }
}

pub fn time(seconds: Option<f64>, decimals: usize) -> Cell {
    match seconds {
        Some(f64::INFINITY) => "never".into(),
        _ => (seconds, decimals).into(),
    }
}

fn size_fields(load: &TransferLoad, it: &SizeSummary) -> Vec<Field> {
    let millis = |time: Option<Duration>| (time.map(|t| t.total_micros() as f64 / 1e3), 1);
    let ratio = |time: Option<Duration>| (time.map(|t| seconds(t) / seconds(it.least)), 2);
    fields! {
        "load" "": (load.share.get(), 2),
        "size_bytes" "Bytes": it.size.bytes(),
        "count" "Count": it.count as u64,
        "unfinished" "Unfinished": it.unfinished as u64,
        "median_ms" "Median ms": millis(it.median),
        "p95_ms" "95% ms": millis(it.p95),
        "least_ms" "Least ms": millis(Some(it.least)),
        "median_ratio" "Median/least": ratio(it.median),
        "p95_ratio" "95%/least": ratio(it.p95),
    }
}

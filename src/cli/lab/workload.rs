//! The flags that choose a workload, and the columns that it gives. `sim` and `bench` share them.

use anyhow::{Context, Result, ensure};
use smoltcp::time::Duration;

use crate::cli::report::{Cell, Field};
use crate::lab::case::{Case, Sharing, SiteLoad, Workload};
use crate::lab::figures::Summary;
use crate::lab::path::Path;
use crate::lab::sim::values;
use crate::lab::transfers::{SizeMix, SizeSummary, TransferLoad};
use crate::units::{Fraction, seconds};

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
}

impl WorkloadFlags {
    /// The name of the group that clap makes of these flags.
    pub const GROUP: &str = "WorkloadFlags";

    /// A CUBIC host's case, from which the other senders' follow.
    pub fn case(
        &self,
        path: (&'static str, Path),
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
            (None, None) => Workload::bulk(self.flows.unwrap_or(1)),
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
        if self.shared_bottleneck {
            Sharing::Shared
        } else {
            Sharing::None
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
        Workload::Transfers(TransferLoad { share, .. }) => {
            format!(
                "Transfers take {share} of the link, and are timed from the SYN to the last byte.\n\n"
            )
        }
        Workload::Site(SiteLoad { uploads, downloads }) => {
            format!(
                "Uploads: {uploads}. Downloads: {downloads}. The hosts run CUBIC, and the gateway auto.\n\n"
            )
        }
        Workload::Bulk { .. } | Workload::Browsing => String::new(),
    }
}

/// The columns that say who has sent a case's transfers.
pub fn sender_fields(case: &Case) -> Vec<Field> {
    match case.workload {
        Workload::Site(_) => Vec::new(),
        _ => vec![
            ("sender", "Sender", Cell::text(&case.sender)),
            bottleneck_field(case.sharing != Sharing::None),
        ],
    }
}

pub fn bottleneck_field(is_shared: bool) -> Field {
    let label = is_shared.then(|| Cell::text("shared"));
    ("bottleneck", "Bottleneck", label.unwrap_or(Cell::Empty))
}

/// A site has one row, and transfers have one for each size. Each engine lays out bulk flows itself.
pub fn rows(case: &Case, summary: &Summary) -> Vec<Vec<Field>> {
    let figures = &summary.medians;
    match &case.workload {
        Workload::Transfers(load) => {
            let sizes = SizeSummary::of(&summary.completions, &load.sizes, &case.path);
            sizes.iter().map(|it| size_fields(load, it)).collect()
        }
        Workload::Site(load) => vec![vec![
            ("gateway", "Gateway", Cell::text(case.sharing.label())),
            ("uploads", "", Cell::Count(load.uploads.into())),
            ("downloads", "", Cell::Count(load.downloads.into())),
            ("up_mbit", "Up Mbit/s", Cell::number(figures.up_mbit, 2)),
            (
                "down_mbit",
                "Down Mbit/s",
                Cell::number(figures.down_mbit, 2),
            ),
            ("jain_index", "Jain", Cell::number(figures.jain, 3)),
            ("added_ms", "Ping +ms", Cell::number(figures.added_ms, 1)),
            (
                "added_p95_ms",
                "95% +ms",
                Cell::number(figures.added_p95_ms, 1),
            ),
        ]],
        Workload::Bulk { .. } | Workload::Browsing => Vec::new(),
    }
}

fn size_fields(load: &TransferLoad, summary: &SizeSummary) -> Vec<Field> {
    let millis =
        |time: Option<Duration>| Cell::number(time.map(|t| t.total_micros() as f64 / 1e3), 1);
    let ratio =
        |time: Option<Duration>| Cell::number(time.map(|t| seconds(t) / seconds(summary.least)), 2);
    let count = |count: usize| Cell::Count(count as u64);
    vec![
        ("load", "", Cell::number(load.share.get(), 2)),
        ("size_bytes", "Bytes", Cell::Count(summary.size.bytes())),
        ("count", "Count", count(summary.count)),
        ("unfinished", "Unfinished", count(summary.unfinished)),
        ("median_ms", "Median ms", millis(summary.median)),
        ("p95_ms", "95% ms", millis(summary.p95)),
        ("least_ms", "Least ms", millis(Some(summary.least))),
        ("median_ratio", "Median/least", ratio(summary.median)),
        ("p95_ratio", "95%/least", ratio(summary.p95)),
    ]
}

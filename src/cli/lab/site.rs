//! The flag and the columns of `--site`. `sim` and `bench` share them.

use crate::cli::report::{Cell, Field};
use crate::lab::site::{SiteFigures, SiteGateway, SiteLoad};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "A site")]
pub struct SiteFlags {
    /// Run so many uploads and downloads at once, and report the delay that they add to a ping:
    /// without the gateway, on a shared link, and with managed downloads [default: 4:4]
    #[arg(long, value_name = "UP:DOWN", num_args = 0..=1, default_missing_value = "4:4")]
    #[arg(conflicts_with_all = ["transfers", "load", "flows", "shared_bottleneck", "download"])]
    pub site: Option<SiteLoad>,
}

pub fn legend(load: SiteLoad) -> String {
    let SiteLoad { uploads, downloads } = load;
    format!(
        "Uploads: {uploads}. Downloads: {downloads}. The hosts run CUBIC, and the gateway auto.\n\n"
    )
}

pub fn fields(load: SiteLoad, gateway: SiteGateway, figures: &SiteFigures) -> Vec<Field> {
    vec![
        ("gateway", "Gateway", Cell::text(gateway.label())),
        ("uploads", "", Cell::Count(load.uploads.into())),
        ("downloads", "", Cell::Count(load.downloads.into())),
        ("up_mbit", "Up Mbit/s", Cell::number(figures.up_mbit, 2)),
        (
            "down_mbit",
            "Down Mbit/s",
            Cell::number(figures.down_mbit, 2),
        ),
        ("jain_index", "Jain", Cell::number(figures.jain_index, 3)),
        ("added_ms", "Ping +ms", Cell::number(figures.added_ms, 1)),
        (
            "added_p95_ms",
            "95% +ms",
            Cell::number(figures.added_p95_ms, 1),
        ),
    ]
}

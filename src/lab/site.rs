//! A site's traffic in both directions, and the delay that it adds to a ping. `sim` and `bench` share it.

use std::str::FromStr;

use smoltcp::time::Duration;

use super::bench::{jain_index, median};
use crate::units::seconds;

/// The pings of this first part of a run show the idle link.
pub const IDLE_TIME: Duration = Duration::from_secs(1);
/// The flows' start is left out of the figures for this part of the run, unless the user says otherwise.
pub const WARM_UP_DIVISOR: u32 = 6;
const MOST_FLOWS: u32 = 100;

/// Flows between CUBIC hosts that always have data to send.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SiteLoad {
    pub uploads: u32,
    pub downloads: u32,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "give the numbers of uploads and of downloads, each up to {MOST_FLOWS} and not both 0, such as 1:4"
)]
pub struct BadSiteLoad;

impl FromStr for SiteLoad {
    type Err = BadSiteLoad;

    fn from_str(text: &str) -> Result<Self, BadSiteLoad> {
        let count = |text: &str| text.trim().parse().ok().filter(|&it| it <= MOST_FLOWS);
        let counts = text
            .split_once(':')
            .and_then(|(up, down)| count(up).zip(count(down)));
        let (uploads, downloads) = counts.filter(|&it| it != (0, 0)).ok_or(BadSiteLoad)?;
        Ok(Self { uploads, downloads })
    }
}

/// What stands between the site and its link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SiteGateway {
    None,
    /// `auto` on a shared link.
    Shared,
    /// The same with `manage_downloads`.
    Managed,
}

impl SiteGateway {
    pub const ALL: [Self; 3] = [Self::None, Self::Shared, Self::Managed];

    pub fn label(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Shared => "shared link",
            Self::Managed => "managed downloads",
        }
    }
}

/// A figure is absent if there was nothing to measure.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SiteFigures {
    pub up_mbit: Option<f64>,
    pub down_mbit: Option<f64>,
    /// Among the downloads.
    pub jain_index: Option<f64>,
    /// What a ping takes longer than on the idle link: the median, and the 95th percentile.
    pub added_ms: Option<f64>,
    pub added_p95_ms: Option<f64>,
}

impl SiteFigures {
    /// From each flow's goodput in Mbit/s, and the round trips of the pings that came back.
    pub fn new(uploads: &[f64], downloads: &[f64], idle: &[Duration], loaded: &[Duration]) -> Self {
        let total = |flows: &[f64]| flows.iter().copied().reduce(|a, b| a + b);
        let millis = |pings: &[Duration]| Vec::from_iter(pings.iter().map(|&it| seconds(it) * 1e3));
        let (idle, mut loaded) = (median(millis(idle)), millis(loaded));
        loaded.sort_by(f64::total_cmp);
        let added =
            |percent: usize| Some((loaded.get(loaded.len() * percent / 100)? - idle?).max(0.0));
        Self {
            up_mbit: total(uploads),
            down_mbit: total(downloads),
            jain_index: jain_index(downloads),
            added_ms: added(50),
            added_p95_ms: added(95),
        }
    }

    pub fn medians(runs: &[Self]) -> Self {
        let middle =
            |figure: fn(&Self) -> Option<f64>| median(runs.iter().filter_map(figure).collect());
        Self {
            up_mbit: middle(|run| run.up_mbit),
            down_mbit: middle(|run| run.down_mbit),
            jain_index: middle(|run| run.jain_index),
            added_ms: middle(|run| run.added_ms),
            added_p95_ms: middle(|run| run.added_p95_ms),
        }
    }
}

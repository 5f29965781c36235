//! `/status`: whether the gateway is well, whether it helps, and what to change. The page at `/` and
//! `longhaul status` both show this document, words and all.

mod advice;
mod counts;
mod gain;
mod health;
mod history;
pub mod page;
mod reporter;
#[cfg(test)]
#[path = "../../../tests/unit/daemon/status.rs"]
mod tests;

use serde::{Deserialize, Serialize};

use super::links::Link;
use super::ranking::Top;
use crate::relay::{Comparison, FlowInfo, Settings};
use crate::wire::{Side, Sides};
use counts::Counts;

pub use reporter::Reporter;

/// The parameters in the URL.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Query {
    /// How many seconds of history are wanted.
    pub history: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub interface: String,
    pub uptime_seconds: u64,
    pub health: Answer,
    pub gain: Answer,
    /// The most pressing comes first.
    pub advice: Vec<Advice>,
    pub upload: Direction,
    pub download: Direction,
    pub traffic: Traffic,
    pub destinations: Top<Destination>,
    pub links: Top<Link>,
    pub flows: Top<FlowInfo>,
    /// Why the flows and the links of prefixes are left out, if they are.
    pub withheld: Option<String>,
    pub history: Vec<Point>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Answer {
    pub level: Level,
    pub headline: String,
    pub details: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Good,
    Neutral,
    Warning,
    Bad,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Advice {
    /// A name that programs can rely on.
    pub id: String,
    pub finding: String,
    pub remedy: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Direction {
    /// Over the last ten seconds.
    pub now: Reading,
    /// Since the start. It is `None` until the control group can be compared.
    pub speed_up: Option<SpeedUp>,
}

/// The rate is that of all traffic. The RTT and the loss are those of the spliced connections.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Reading {
    pub bits_per_second: u64,
    pub rtt_seconds: Option<f32>,
    pub loss: Option<f32>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct SpeedUp {
    pub ratio: f64,
    /// The transfers that it rests on.
    pub accelerated: u64,
    pub control: u64,
}

/// What has become of the traffic in the last hour, or since the start.
#[derive(Debug, Serialize, Deserialize)]
pub struct Traffic {
    pub seconds: u64,
    pub bytes: Vec<Part>,
    /// The connections that were not spliced.
    pub connections: Vec<Part>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Part {
    pub id: String,
    pub label: String,
    pub count: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Destination {
    pub name: String,
    pub algorithm: String,
    pub flows: u64,
    /// What has held its uploads back for longest.
    pub limited_by: Option<String>,
    pub upload: Totals,
    pub download: Totals,
}

/// One direction of a destination. The rate is the present one, and the rest is since the start.
#[derive(Debug, Serialize, Deserialize)]
pub struct Totals {
    pub bits_per_second: u64,
    pub bytes: u64,
    pub rtt_seconds: Option<f64>,
    pub loss: Option<f64>,
    pub speed_up: Option<SpeedUp>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Point {
    /// In seconds since the start.
    pub at: u64,
    pub upload: Reading,
    pub download: Reading,
}

/// All that the gain and the advice are judged by. Each side is the one that the data comes from.
struct Evidence<'a> {
    settings: &'a Settings,
    /// Those of the last ten minutes.
    recent: &'a Counts,
    comparisons: Sides<Comparison>,
}

impl Answer {
    fn new(level: Level, headline: &str, details: impl IntoIterator<Item = String>) -> Self {
        Self {
            level,
            headline: headline.into(),
            details: details.into_iter().collect(),
        }
    }
}

impl SpeedUp {
    fn of(comparison: Comparison) -> Option<Self> {
        Some(Self {
            ratio: comparison.speed_up()?,
            accelerated: comparison.accelerated,
            control: comparison.control,
        })
    }
}

/// What the transfers from `source` are called.
fn transfers(source: Side) -> &'static str {
    match source {
        Side::Lan => "uploads",
        Side::Wan => "downloads",
    }
}

fn percent(share: f64) -> String {
    match 100.0 * share {
        small @ ..9.95 => format!("{small:.1}%"),
        large => format!("{large:.0}%"),
    }
}

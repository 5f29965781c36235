//! What the counts have been over the last hour, in rings of a fixed size.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::Point;
use super::counts::{Counts, Period};
use crate::daemon::snapshot::Snapshot;
use crate::relay::DestinationStats;
use crate::wire::Side;

/// The time between two samples.
pub const INTERVAL: Duration = Duration::from_secs(2);
/// The charts' points cover an hour.
const MOST_POINTS: usize = 1800;

#[derive(Default)]
pub struct History {
    /// The seconds from the start to the latest sample.
    pub uptime: f64,
    /// Unlike a sum over the destinations, it keeps the counts of those that are forgotten.
    total: Counts,
    gateway: Counts,
    pub destinations: BTreeMap<(String, &'static str), Destination>,
    pub points: VecDeque<Point>,
    /// They reach back ten seconds, ten minutes and an hour.
    pub present: Trail<10>,
    pub recent: Trail<600>,
    pub hour: Trail<3600>,
}

pub struct Destination {
    pub stats: DestinationStats,
    /// Since the start, and since the sample before the latest.
    pub counts: Counts,
    pub latest: Period,
}

/// The total at a few dozen moments, the first of which lies about so many seconds back.
#[derive(Default)]
pub struct Trail<const SECONDS: u32>(VecDeque<(f64, Counts)>);

impl History {
    /// Takes the `snapshot`'s destinations. `uptime` is in seconds.
    pub fn record(&mut self, uptime: f64, snapshot: &mut Snapshot) {
        let destinations = std::mem::take(&mut snapshot.relay.destinations);
        self.add(uptime, Counts::of_gateway(snapshot), destinations);
    }

    pub fn period<const SECONDS: u32>(&self, trail: &Trail<SECONDS>) -> Period {
        let since = |(at, earlier): &(f64, Counts)| Period {
            seconds: self.uptime - at,
            counts: self.total.since(earlier),
        };
        trail.0.front().map(since).unwrap_or_default()
    }

    fn add(&mut self, uptime: f64, gateway: Counts, destinations: Vec<DestinationStats>) {
        let seconds = uptime - self.uptime;
        let mut counts = gateway.since(&self.gateway);
        let mut earlier = std::mem::take(&mut self.destinations);
        for stats in destinations {
            let key = (stats.destination.to_string(), stats.algorithm);
            let total = Counts::of_destination(&stats);
            let before = earlier.remove(&key).map(|it| it.counts).unwrap_or_default();
            let latest = Period {
                seconds,
                counts: total.since(&before),
            };
            counts += &latest.counts;
            let destination = Destination {
                stats,
                counts: total,
                latest,
            };
            self.destinations.insert(key, destination);
        }
        self.present.mark(self.uptime, &self.total);
        self.recent.mark(self.uptime, &self.total);
        self.hour.mark(self.uptime, &self.total);
        self.total += &counts;
        (self.uptime, self.gateway) = (uptime, gateway);

        if seconds >= INTERVAL.as_secs_f64() / 2.0 {
            let period = Period { seconds, counts };
            self.points
                .drain(..(self.points.len() + 1).saturating_sub(MOST_POINTS));
            self.points.push_back(Point {
                at: uptime.round() as u64,
                upload: period.reading(Side::Lan),
                download: period.reading(Side::Wan),
            });
        }
    }
}

impl<const SECONDS: u32> Trail<SECONDS> {
    const STEP: f64 = SECONDS as f64 / 60.0;

    fn mark(&mut self, now: f64, total: &Counts) {
        if self.0.back().is_none_or(|(at, _)| now >= at + Self::STEP) {
            self.0.push_back((now, total.clone()));
        }
        let oldest = now + INTERVAL.as_secs_f64() / 2.0 - f64::from(SECONDS);
        while self.0.front().is_some_and(|(at, _)| *at < oldest) {
            self.0.pop_front();
        }
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/daemon/status/history.rs"]
mod tests;

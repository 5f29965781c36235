//! A flow's dealings with the other flows to its remote address, past and present.

use std::sync::Arc;

use smoltcp::time::Duration;

use crate::congestion::Path;
use crate::congestion::remote::{Capacity, Remote, Report};
use crate::units::Rate;

/// How long a measured rate is trusted.
const LIFETIME: Duration = Duration::from_secs(600);

#[derive(Debug, Clone)]
pub struct Siblings {
    remote: Arc<Remote>,
    flow: u64,
}

impl Siblings {
    /// Also returns the window that the flow may start with, if the path is known and idle.
    pub fn join(remote: Arc<Remote>, path: &Path) -> Option<(Self, Option<f64>)> {
        let mut known = remote.knowledge()?;
        known.flows += 1;
        let flow = known.flows;
        let busy = known.report.is_some_and(|report| is_fresh(&report, path));
        // Careful Resume: an RTT that differs much means another path, and only half is ventured.
        let same_path = |old: &&mut Capacity| {
            path.now < old.at + LIFETIME && old.rtt / 2 < path.min_rtt && path.min_rtt < old.rtt * 2
        };
        let window = known
            .capacity
            .as_mut()
            .filter(same_path)
            .filter(|_| !busy)
            .map(|old| {
                // The half is taken, so flows that start together cannot venture more than the whole.
                old.rate = Rate::from_bits_per_second(old.rate.bits_per_second() / 2);
                old.rate.bytes_in(old.rtt.min(path.min_rtt)) as f64 / f64::from(path.mss)
            });
        drop(known);
        Some((Self { remote, flow }, window))
    }

    /// A rate that is not `conclusive` shows only that the path carries at least so much.
    pub fn remember(&self, path: &Path, rate: Rate, conclusive: bool) {
        let Some(mut known) = self.remote.knowledge() else {
            return;
        };
        let better = |old: Capacity| rate > old.rate || path.now >= old.at + LIFETIME;
        if conclusive || known.capacity.is_none_or(better) {
            known.capacity = Some(Capacity {
                rate,
                rtt: path.min_rtt,
                at: path.now,
            });
        }
    }

    /// Leaves our window and floor, and takes those of the busy flow that left its own last.
    pub fn exchange(&self, path: &Path, window: f64, floor: f64) -> Option<(f64, f64)> {
        let mss = f64::from(path.mss);
        let ours = Report {
            flow: self.flow,
            window: window * mss,
            floor: floor * mss,
            at: path.now,
        };
        let theirs = self.remote.knowledge()?.report.replace(ours)?;
        (theirs.flow != self.flow && is_fresh(&theirs, path))
            .then_some((theirs.window / mss, theirs.floor / mss))
    }
}

fn is_fresh(report: &Report, path: &Path) -> bool {
    path.now < report.at + path.smoothed_rtt * 2
}

//! A site's traffic in simulated time.

use std::ops::Range;

use super::{Group, Outcome, Route, Scenario};
use crate::lab::case::{IDLE_TIME, Sharing};
use crate::lab::figures::Figures;
use crate::lab::path::Path;
use crate::units::{Duration, seconds};

impl Group {
    /// CUBIC servers at the far end of the first link, which send to the site.
    pub fn downloads(count: usize, sharing: Sharing) -> Self {
        Self {
            name: "downloads".into(),
            route: Some(Route { from: 1, to: 0 }),
            start: IDLE_TIME,
            managed: sharing == Sharing::Managed,
            ..Self::of_hosts(count)
        }
    }
}

impl Scenario {
    /// The `groups` run for `duration`, after the link has been pinged idle.
    pub fn site(path: Path, groups: Vec<Group>, warmup: Duration, duration: Duration) -> Self {
        Self {
            warmup: IDLE_TIME + warmup,
            pings: true,
            ..Self::dumbbell(path, groups, IDLE_TIME + duration)
        }
    }

    /// The flows are told apart by their direction.
    pub fn site_figures(&self, outcome: &Outcome) -> Figures {
        let measured = seconds(self.duration - self.warmup);
        let goodputs = |is_download: bool| {
            let flows = outcome.flows.iter().filter(|flow| {
                let route = self.route(&self.groups[flow.group]);
                (route.from > route.to) == is_download
            });
            Vec::from_iter(flows.map(|flow| flow.tally.delivered_bytes as f64 * 8e-6 / measured))
        };
        let pings = |span: Range<Duration>| {
            let sent_in = outcome.pings.iter().filter(|it| span.contains(&it.sent));
            Vec::from_iter(sent_in.map(|it| it.rtt))
        };
        Figures::of_site(
            &goodputs(false),
            &goodputs(true),
            &pings(Duration::ZERO..IDLE_TIME),
            &pings(self.warmup..self.duration),
        )
    }
}

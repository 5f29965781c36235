//! A site's traffic in simulated time.

use std::ops::Range;

use smoltcp::time::Duration;

use super::{Case, Experiment, Group, Outcome, Route, Scenario, TooMuchWork, parallel};
use crate::congestion::Algorithm;
use crate::lab::path::Path;
use crate::lab::site::{IDLE_TIME, SiteFigures, SiteGateway, SiteLoad};
use crate::units::seconds;

impl Group {
    /// CUBIC servers at the far end of the first link, which send to the site.
    pub fn downloads(count: usize, gateway: SiteGateway) -> Self {
        Self {
            name: "downloads".into(),
            route: Some(Route { from: 1, to: 0 }),
            start: IDLE_TIME,
            managed: gateway == SiteGateway::Managed,
            ..Self::of_hosts(count)
        }
    }

    pub fn uploads(count: usize, gateway: SiteGateway) -> Self {
        let shared = |algorithm| Self {
            shared_bottleneck: true,
            ..Self::new(algorithm, count)
        };
        let sender = match gateway {
            SiteGateway::None => Self::of_hosts(count),
            SiteGateway::Shared => shared(Algorithm::auto()),
            SiteGateway::Managed => shared(Algorithm::auto().beside_downloads()),
        };
        Self {
            name: "uploads".into(),
            start: IDLE_TIME,
            ..sender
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

    /// Of the flows in the `groups`, which are told apart by their direction.
    pub fn site_figures(&self, outcome: &Outcome, groups: Range<usize>) -> SiteFigures {
        let measured = seconds(self.duration - self.warmup);
        let goodputs = |is_download: bool| {
            let flows = outcome.flows.iter().filter(|flow| {
                let route = self.route(&self.groups[flow.group]);
                groups.contains(&flow.group) && (route.from > route.to) == is_download
            });
            Vec::from_iter(flows.map(|flow| flow.tally.delivered_bytes as f64 * 8e-6 / measured))
        };
        let pings = |span: Range<Duration>| {
            let sent_in = outcome.pings.iter().filter(|it| span.contains(&it.sent));
            Vec::from_iter(sent_in.map(|it| it.rtt))
        };
        SiteFigures::new(
            &goodputs(false),
            &goodputs(true),
            &pings(Duration::ZERO..IDLE_TIME),
            &pings(self.warmup..self.duration),
        )
    }
}

impl SiteLoad {
    /// A case for each of [`SiteGateway::ALL`].
    pub fn plan(
        self,
        path: &Path,
        warmup: Duration,
        duration: Duration,
        seeds: Range<u64>,
    ) -> Experiment {
        let case = |gateway: SiteGateway| {
            let mut groups = vec![
                Group::uploads(self.uploads as usize, gateway),
                Group::downloads(self.downloads as usize, gateway),
            ];
            groups.retain(|group| group.count > 0);
            Case {
                point: None,
                variant: gateway.label().into(),
                scenario: Scenario::site(path.clone(), groups, warmup, duration),
            }
        };
        Experiment {
            title: path.to_string(),
            sweep: None,
            seeds,
            cases: SiteGateway::ALL.map(case).into(),
        }
    }
}

impl Experiment {
    /// The medians of each of a site's cases.
    pub fn run_site(&self) -> Result<Vec<SiteFigures>, TooMuchWork> {
        self.check()?;
        let runs = parallel::map(&self.jobs(), |&(case, seed)| {
            let scenario = &self.cases[case].scenario;
            (
                case,
                scenario.site_figures(&scenario.run(seed), 0..scenario.groups.len()),
            )
        });
        let medians = |case| {
            let own = runs.iter().filter(|run| run.0 == case).map(|run| run.1);
            SiteFigures::medians(&Vec::from_iter(own))
        };
        Ok((0..self.cases.len()).map(medians).collect())
    }
}

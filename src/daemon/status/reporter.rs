//! Samples the packet loops, and puts the status together for whoever asks.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio::time::MissedTickBehavior;

use super::counts::Count;
use super::health::{self, Vitals};
use super::history::{self, History, INTERVAL};
use super::{
    Destination, Direction, Evidence, Point, Query, SpeedUp, Status, Totals, Traffic, advice, gain,
};
use crate::daemon::flows;
use crate::daemon::links::{self, Link};
use crate::daemon::ranking::{Ranking, Top};
use crate::daemon::snapshot::Snapshotter;
use crate::relay::{Comparison, FlowInfo, LinkInfo, Policy};
use crate::wire::{Side, Sides};

/// The rows of each table.
const MOST_ROWS: usize = 10;
/// Listing a flow or a link takes under a microsecond. A listing is used for this long for each, and for
/// half an [`INTERVAL`] at least, so any number of open pages take under 0.5% of the loops' time.
const REST_FOR_AN_ITEM: Duration = Duration::from_micros(200);

#[derive(Clone)]
pub struct Reporter {
    snapshotter: Snapshotter,
    interface: Arc<str>,
    began: Instant,
    state: Arc<Mutex<State>>,
    listings: Arc<Mutex<Option<(Listings, Instant)>>>,
}

struct State {
    history: History,
    vitals: Vitals,
    policy: Arc<Policy>,
}

#[derive(Clone, Default)]
struct Listings {
    flows: Top<FlowInfo>,
    links: Top<Link>,
    /// Those that have no prefix, and so show no address.
    named_links: Top<Link>,
}

impl Reporter {
    /// It samples for as long as the runtime lasts.
    pub(in crate::daemon) fn start(snapshotter: Snapshotter, interface: &str) -> Self {
        let state = State {
            history: History::default(),
            vitals: Vitals::default(),
            policy: Arc::new(Policy::new(Default::default())),
        };
        let reporter = Self {
            snapshotter,
            interface: interface.into(),
            began: Instant::now(),
            state: Arc::new(Mutex::new(state)),
            listings: Arc::default(),
        };
        tokio::spawn(reporter.clone().keep_sampling());
        reporter
    }

    /// With a reason why they are `withheld`, it has no addresses.
    pub async fn report(&self, query: &Query, withheld: Option<String>) -> Status {
        let phase = self.snapshotter.phase().await;
        let mut listings = match phase {
            Some(_) => self.listings().await.unwrap_or_default(),
            None => Listings::default(),
        };
        if withheld.is_some() {
            (listings.flows.rows, listings.links) = (Vec::new(), listings.named_links);
        }
        let state = self.state.lock().await;
        let (history, vitals) = (&state.history, &state.vitals);
        let present = history.period(&history.present);
        let recent = history.period(&history.recent);
        let hour = history.period(&history.hour);
        let mut comparisons = Sides::<Comparison>::default();
        for it in history.destinations.values() {
            comparisons += Sides::from_fn(|source| it.stats.transfers[source].compare());
        }
        let evidence = Evidence {
            settings: state.policy.settings(),
            recent: &recent.counts,
            comparisons,
        };
        let direction = |source| Direction {
            now: present.reading(source),
            speed_up: SpeedUp::of(comparisons[source]),
        };
        let uptime_seconds = history.uptime.round() as u64;
        let is_wanted = |it: &&Point| uptime_seconds - it.at < query.history;
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            interface: self.interface.to_string(),
            uptime_seconds,
            health: health::judge(&Vitals { phase, ..*vitals }, &recent.counts),
            gain: gain::judge(&evidence),
            advice: advice::give(&evidence),
            upload: direction(Side::Lan),
            download: direction(Side::Wan),
            traffic: Traffic {
                seconds: hour.seconds.round() as u64,
                bytes: gain::bytes(&hour.counts),
                connections: gain::connections(&hour.counts),
            },
            destinations: busiest_destinations(history),
            links: listings.links,
            flows: listings.flows,
            withheld,
            history: history.points.iter().filter(is_wanted).copied().collect(),
        }
    }

    async fn keep_sampling(self) {
        let mut ticks = tokio::time::interval(INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.sample().await;
        }
    }

    async fn sample(&self) -> Option<()> {
        // A report waits for it, so that none is made before the first.
        let mut state = self.state.lock().await;
        state.policy = self.snapshotter.policy().await?;
        let mut snapshot = self.snapshotter.snapshot().await?;
        let (relay, limit) = (&snapshot.relay, snapshot.limits.memory.bytes());
        state.vitals = Vitals {
            phase: Some(snapshot.phase),
            flows: snapshot.workers.iter().map(|it| it.flows).sum(),
            memory: (relay.buffer_bytes + relay.journal_bytes) as f64 / limit as f64,
            lacks_state: relay.lacks_journal,
            has_rejected_reload: snapshot.reloads.last_was_rejected,
        };
        let uptime = self.began.elapsed().as_secs_f64();
        state.history.record(uptime, &mut snapshot);
        Some(())
    }

    async fn listings(&self) -> Option<Listings> {
        let mut kept = self.listings.lock().await;
        if let Some((listings, _)) = kept.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Some(listings.clone());
        }
        let mut flows =
            Ranking::<flows::Query>::new(&format!("sort=rate&limit={MOST_ROWS}")).ok()?;
        self.snapshotter.each_flow(|it| flows.offer(it)).await?;
        let selection = || Ranking::<links::Query>::new(&format!("limit={MOST_ROWS}")).ok();
        let (mut links, mut named) = (selection()?, selection()?);
        let offer = |link: LinkInfo| {
            if link.id.prefix.is_none() {
                named.offer(link.clone());
            }
            links.offer(link);
        };
        self.snapshotter.each_link(offer).await?;
        let listings = Listings {
            flows: flows.into_top(),
            links: links.into_top(),
            named_links: named.into_top(),
        };
        let rest = REST_FOR_AN_ITEM.mul_f64((listings.flows.total + listings.links.total) as f64);
        *kept = Some((listings.clone(), Instant::now() + rest.max(INTERVAL / 2)));
        Some(listings)
    }
}

fn busiest_destinations(history: &History) -> Top<Destination> {
    let mut all = Vec::from_iter(history.destinations.values());
    all.sort_by_cached_key(|it| Reverse(it.counts.all_bytes() as u64));
    let row = |it: &&history::Destination| {
        let totals = |source| Totals {
            bits_per_second: it.latest.reading(source).bits_per_second,
            bytes: it.counts[Count::Accelerated(source)] as u64,
            rtt_seconds: it.counts.rtt_seconds(source),
            loss: it.counts.loss(source),
            speed_up: SpeedUp::of(it.stats.transfers[source].compare()),
        };
        Destination {
            name: it.stats.destination.to_string(),
            algorithm: it.stats.algorithm.into(),
            flows: it.stats.active,
            limited_by: it.counts.main_limit().map(|it| it.0.to_string()),
            upload: totals(Side::Lan),
            download: totals(Side::Wan),
        }
    };
    Top {
        total: all.len() as u64,
        rows: all.iter().take(MOST_ROWS).map(row).collect(),
    }
}

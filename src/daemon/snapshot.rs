//! Snapshots of the packet loops' state. Nothing else in the admin server speaks to the loops.
//!
//! A loop answers one query a turn, and no answer takes long: what grows with the number of
//! destinations or flows is fetched a page at a time.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Semaphore, oneshot, watch};

use crate::port::{Control, Phase, ProtocolBytes, Traffic, Uncaptured, View};
use crate::relay::{
    Cursor, DestinationStats, FlowInfo, Histogram, Limits, LinkInfo, Page, Policy, Stats,
};
use crate::tcp::LinkReport;
use crate::wire::{Side, Sides};

/// A loop that takes longer than this to answer is stuck.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Bounds what piles up in a stuck loop's inbox.
const MOST_QUERIES: usize = 16;

const DESTINATIONS_IN_A_PAGE: usize = 64;
const FLOWS_IN_A_PAGE: usize = 256;
/// No worker can give a new flow its link meanwhile.
const LINKS_IN_A_PAGE: usize = 64;

/// All that the packet loops have counted.
pub struct Snapshot {
    pub relay: Stats,
    pub limits: Limits,
    pub phase: Phase,
    pub traffic: Sides<Traffic>,
    /// Frames that found a TAP's queue full.
    pub overflows: Sides<u64>,
    /// The bytes that have stayed in the kernel, by the side that they went to.
    pub uncaptured: Sides<ProtocolBytes>,
    pub lapses: u64,
    pub lag: Histogram,
    pub reloads: Reloads,
    pub workers: Vec<WorkerStats>,
}

/// One worker's part of the whole.
#[derive(Debug, Clone, Copy)]
pub struct WorkerStats {
    pub flows: u64,
    /// Of both sides.
    pub traffic: Traffic,
}

impl Snapshot {
    /// The frames of one side that were lost between the kernel and the gateway, by the reason.
    pub fn dropped_frames(&self, side: Side) -> [(&'static str, u64); 4] {
        [
            ("queue_full", self.overflows[side]),
            ("read_failed", self.traffic[side].unreadable),
            ("write_failed", self.traffic[side].refused),
            ("handover_full", self.traffic[side].crowded_out),
        ]
    }

    /// Takes in another worker's.
    fn merge(mut self, other: Self) -> Self {
        self.relay += other.relay;
        self.limits += other.limits;
        self.phase = less_ready(self.phase, other.phase);
        self.traffic += other.traffic;
        // Every worker is told of the same lapses.
        self.lapses = self.lapses.max(other.lapses);
        self.lag += other.lag;
        self.workers.extend(other.workers);
        self
    }
}

fn less_ready(one: Phase, other: Phase) -> Phase {
    if one == Phase::Capturing { other } else { one }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Reloads {
    pub applied: u64,
    pub rejected: u64,
    pub last_was_rejected: bool,
}

/// Each answer is `None` if any packet loop is stuck or has ended.
#[derive(Clone)]
pub struct Snapshotter {
    control: Control,
    queries: Arc<Semaphore>,
    /// One scrape and one listing are gathered at a time, which bounds their memory.
    scraping: Arc<Mutex<Uncaptured>>,
    listing: Arc<Mutex<()>>,
    overflows: watch::Receiver<Sides<u64>>,
    reloads: watch::Receiver<Reloads>,
}

impl Snapshotter {
    pub fn new(
        control: &Control,
        interface: &str,
        overflows: watch::Receiver<Sides<u64>>,
        reloads: watch::Receiver<Reloads>,
    ) -> Self {
        Self {
            control: control.clone(),
            queries: Arc::new(Semaphore::new(MOST_QUERIES)),
            scraping: Arc::new(Mutex::new(Uncaptured::new(interface))),
            listing: Arc::default(),
            overflows,
            reloads,
        }
    }

    pub async fn phase(&self) -> Option<Phase> {
        self.ask_all(|view| view.phase).await?.reduce(less_ready)
    }

    /// The lapses of the capture, and the times that the state directory had no room.
    pub async fn troubles(&self) -> Option<(u64, u64)> {
        let look = |view: View<'_>| (view.lapses, view.relay.totals().journal_shortages);
        let each = self.ask_all(look).await?;
        each.reduce(|one, other| (one.0.max(other.0), one.1 + other.1))
    }

    pub async fn policy(&self) -> Option<Arc<Policy>> {
        self.ask(0, |view| Arc::clone(view.relay.policy())).await
    }

    pub async fn snapshot(&self) -> Option<Snapshot> {
        let mut uncaptured = self.scraping.lock().await;
        let (overflows, reloads) = (*self.overflows.borrow(), *self.reloads.borrow());
        let totals = move |view: View<'_>| Snapshot {
            relay: view.relay.totals(),
            limits: view.relay.limits(),
            phase: view.phase,
            traffic: view.traffic,
            overflows,
            uncaptured: Sides::default(),
            lapses: view.lapses,
            lag: view.lag.clone(),
            reloads,
            workers: vec![WorkerStats {
                flows: view.relay.flows() as u64,
                traffic: view.traffic.lan + view.traffic.wan,
            }],
        };
        let mut snapshot = self.ask_all(totals).await?.reduce(Snapshot::merge)?;
        snapshot.relay.destinations = self.destinations().await?;
        snapshot.uncaptured = uncaptured.read();
        Some(snapshot)
    }

    /// The links that the rules' flows share. All workers have the same.
    pub async fn links(&self) -> Option<Vec<(Arc<str>, LinkReport)>> {
        self.ask(0, |view| view.relay.links(view.now)).await
    }

    async fn destinations(&self) -> Option<Vec<DestinationStats>> {
        // Each sum notes who added to it last, since reloads between two pages could show a pair twice.
        let mut pairs = BTreeMap::new();
        let pair = |it: &DestinationStats| (it.destination.clone(), it.algorithm);
        let add = |worker, stats| match pairs.entry(pair(&stats)) {
            Entry::Vacant(place) => _ = place.insert((worker, stats)),
            Entry::Occupied(place) => {
                let (last, sum) = place.into_mut();
                if std::mem::replace(last, worker) != worker {
                    *sum += stats;
                }
            }
        };
        let page = |view: View<'_>, from| view.relay.destinations(from, DESTINATIONS_IN_A_PAGE);
        self.walk(page, add).await?;
        Some(pairs.into_values().map(|(_, sum)| sum).collect())
    }

    /// Like `each_link`, it returns the policy that they run under.
    pub async fn each_flow(&self, mut visit: impl FnMut(FlowInfo)) -> Option<Arc<Policy>> {
        let _turn = self.listing.lock().await;
        let page = |view: View<'_>, from| view.relay.list(view.now, from, FLOWS_IN_A_PAGE);
        self.walk(page, |_, flow| visit(flow)).await?;
        self.policy().await
    }

    /// The workers share the links, so they can be read from here.
    pub async fn each_link(&self, mut visit: impl FnMut(LinkInfo)) -> Option<Arc<Policy>> {
        let _turn = self.listing.lock().await;
        let look = |view: View<'_>| (Arc::clone(view.relay.policy()), view.now);
        let ((policy, now), mut after) = (self.ask(0, look).await?, None);
        loop {
            let (links, next) = policy.links().page(now, after, LINKS_IN_A_PAGE);
            links.into_iter().for_each(&mut visit);
            if next.is_none() {
                return Some(policy);
            }
            after = next;
            tokio::task::yield_now().await;
        }
    }

    async fn walk<T: Send + 'static>(
        &self,
        page: impl Fn(View<'_>, Cursor) -> Page<T> + Copy + Send + 'static,
        mut visit: impl FnMut(usize, T),
    ) -> Option<()> {
        for worker in self.control.workers() {
            let mut next = Some(Cursor::default());
            while let Some(from) = next {
                let (items, after) = self.ask(worker, move |view| page(view, from)).await?;
                items.into_iter().for_each(|item| visit(worker, item));
                next = after;
            }
        }
        Some(())
    }

    async fn ask_all<T: Send + 'static>(
        &self,
        look: impl FnOnce(View<'_>) -> T + Copy + Send + 'static,
    ) -> Option<std::vec::IntoIter<T>> {
        let mut answers = Vec::new();
        for worker in self.control.workers() {
            answers.push(self.ask(worker, look).await?);
        }
        Some(answers.into_iter())
    }

    async fn ask<T: Send + 'static>(
        &self,
        worker: usize,
        look: impl FnOnce(View<'_>) -> T + Send + 'static,
    ) -> Option<T> {
        let exchange = async {
            let permit = Arc::clone(&self.queries).acquire_owned().await.ok()?;
            let (sender, answer) = oneshot::channel();
            self.control.inspect(worker, move |view| {
                // The asker may have given up.
                let _ = sender.send(look(view));
                drop(permit);
            });
            answer.await.ok()
        };
        tokio::time::timeout(TIMEOUT, exchange).await.ok()?
    }
}

//! Asking the packet loop about itself. Nothing else in the admin server speaks to it.
//!
//! The loop answers one question a turn, and no answer takes long: what grows with the number of
//! destinations or flows is fetched a page at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::sync::{Mutex, Semaphore, oneshot, watch};

use crate::port::{Control, Phase, Traffic, View};
use crate::relay::{Cursor, FlowInfo, Histogram, Limits, Sides, Stats};

/// A loop that takes longer than this to answer is stuck.
const PATIENCE: Duration = Duration::from_secs(2);

/// Bounds what piles up in a stuck loop's inbox.
const MOST_QUESTIONS: usize = 16;

const DESTINATIONS_IN_A_PAGE: usize = 64;
const FLOWS_IN_A_PAGE: usize = 256;

/// Everything that one scrape reports.
pub struct Snapshot {
    pub relay: Stats,
    pub limits: Limits,
    pub phase: Phase,
    pub traffic: Sides<Traffic>,
    /// Frames that found a TAP's queue full.
    pub overflows: Sides<u64>,
    pub lapses: u64,
    pub lag: Histogram,
    pub reloads: Reloads,
    pub started: SystemTime,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Reloads {
    pub applied: u64,
    pub rejected: u64,
    pub last_was_rejected: bool,
}

/// Each answer is `None` if the packet loop is stuck or has ended.
#[derive(Clone)]
pub struct Observer {
    control: Control,
    questions: Arc<Semaphore>,
    /// One scrape and one listing are gathered at a time, which bounds their memory.
    scraping: Arc<Mutex<()>>,
    listing: Arc<Mutex<()>>,
    overflows: watch::Receiver<Sides<u64>>,
    reloads: watch::Receiver<Reloads>,
    started: SystemTime,
}

impl Observer {
    pub fn new(
        control: Control,
        overflows: watch::Receiver<Sides<u64>>,
        reloads: watch::Receiver<Reloads>,
    ) -> Self {
        Self {
            control,
            questions: Arc::new(Semaphore::new(MOST_QUESTIONS)),
            scraping: Arc::default(),
            listing: Arc::default(),
            overflows,
            reloads,
            started: SystemTime::now(),
        }
    }

    pub async fn phase(&self) -> Option<Phase> {
        self.ask(|view| view.phase).await
    }

    pub async fn lapses(&self) -> Option<u64> {
        self.ask(|view| view.lapses).await
    }

    pub async fn snapshot(&self) -> Option<Snapshot> {
        let _turn = self.scraping.lock().await;
        let (overflows, reloads) = (*self.overflows.borrow(), *self.reloads.borrow());
        let started = self.started;
        let totals = move |view: View<'_>| Snapshot {
            relay: view.relay.totals(),
            limits: view.relay.limits(),
            phase: view.phase,
            traffic: view.traffic,
            overflows,
            lapses: view.lapses,
            lag: view.lag.clone(),
            reloads,
            started,
        };
        let mut snapshot = self.ask(totals).await?;
        // Keyed, since reloads between two pages could show a pair twice.
        let mut pairs = BTreeMap::new();
        self.walk(
            |view, from| view.relay.destinations(from, DESTINATIONS_IN_A_PAGE),
            |stats| drop(pairs.insert((stats.destination.clone(), stats.algorithm), stats)),
        )
        .await?;
        snapshot.relay.destinations = pairs.into_values().collect();
        Some(snapshot)
    }

    pub async fn each_flow(&self, visit: impl FnMut(FlowInfo)) -> Option<()> {
        let _turn = self.listing.lock().await;
        let page = |view: View<'_>, from| view.relay.list(view.now, from, FLOWS_IN_A_PAGE);
        self.walk(page, visit).await
    }

    async fn walk<T: Send + 'static>(
        &self,
        page: impl Fn(View<'_>, Cursor) -> (Vec<T>, Option<Cursor>) + Copy + Send + 'static,
        mut visit: impl FnMut(T),
    ) -> Option<()> {
        let mut next = Some(Cursor::default());
        while let Some(from) = next {
            let (items, after) = self.ask(move |view| page(view, from)).await?;
            items.into_iter().for_each(&mut visit);
            next = after;
        }
        Some(())
    }

    async fn ask<T: Send + 'static>(
        &self,
        look: impl FnOnce(View<'_>) -> T + Send + 'static,
    ) -> Option<T> {
        let exchange = async {
            let permit = Arc::clone(&self.questions).acquire_owned().await.ok()?;
            let (sender, answer) = oneshot::channel();
            self.control.inspect(move |view| {
                // The asker may have given up.
                let _ = sender.send(look(view));
                drop(permit);
            });
            answer.await.ok()
        };
        tokio::time::timeout(PATIENCE, exchange).await.ok()?
    }
}

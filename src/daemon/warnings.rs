//! Logs what the packet loops have met. They do not log, since a full pipe would stop them.

use std::collections::HashSet;
use std::time::Duration;

use tracing::{info, warn};

use super::snapshot::Snapshotter;
use crate::port::kernel::conntrack::{self, CTNETLINK};
use crate::tcp::HoldState;

/// How often the packet loops are asked.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two warnings of a fault that lasts.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);

pub fn keep_logging(snapshotter: &Snapshotter) {
    tokio::spawn(log_lapses(snapshotter.clone()));
    tokio::spawn(log_state_shortages(snapshotter.clone()));
    tokio::spawn(log_conntrack_failures());
    tokio::spawn(log_circuit_breakers(snapshotter.clone()));
    tokio::spawn(log_yielding_links(snapshotter.clone()));
}

async fn log_lapses(snapshotter: Snapshotter) {
    let mut logged = 0;
    loop {
        tokio::time::sleep(WARNING_INTERVAL).await;
        if let Some(lapses) = snapshotter.lapses().await.filter(|&lapses| lapses > logged) {
            warn!(
                lapses,
                "the packet loop stalled, and traffic went around it"
            );
            logged = lapses;
        }
    }
}

async fn log_circuit_breakers(snapshotter: Snapshotter) {
    let mut tripped = HashSet::new();
    loop {
        tokio::time::sleep(WARNING_INTERVAL).await;
        let Some(mut links) = snapshotter.links().await else {
            continue;
        };
        links.retain(|(_, link)| link.is_tripped);
        for (name, link) in links.iter().filter(|(name, _)| !tripped.contains(name)) {
            warn!(
                destination = &**name,
                rate = %link.rate,
                "far less arrives than max_rate, so fixed has given way to congestion control; correct max_rate"
            );
        }
        tripped = links.into_iter().map(|(name, _)| name).collect();
    }
}

/// A link that tries to take hold and yields again is not logged each time.
async fn log_yielding_links(snapshotter: Snapshotter) {
    let mut yielding = HashSet::new();
    loop {
        tokio::time::sleep(WARNING_INTERVAL).await;
        for (name, link) in snapshotter.links().await.unwrap_or_default() {
            let destination = &*name;
            match link.hold {
                Some(HoldState::Yielding) if yielding.insert(name.clone()) => info!(
                    destination,
                    "traffic that cannot be steered holds the incoming queue, so downloads are let go"
                ),
                Some(HoldState::Holding) if yielding.remove(&name) => {
                    info!(destination, "downloads are held again");
                }
                _ => {}
            }
        }
    }
}

async fn log_state_shortages(snapshotter: Snapshotter) {
    let mut logged = 0;
    loop {
        tokio::time::sleep(WARNING_INTERVAL).await;
        if let Some(count) = snapshotter
            .state_shortages()
            .await
            .filter(|&it| it > logged)
        {
            warn!(
                "state.directory is full, so bytes are acknowledged only once they are delivered, \
                 which is slower; give it room for half of limits.memory"
            );
            logged = count;
            tokio::time::sleep(REPEAT_INTERVAL).await;
        }
    }
}

async fn log_conntrack_failures() {
    let mut logged = 0;
    loop {
        tokio::time::sleep(WARNING_INTERVAL).await;
        let failed = conntrack::failed_updates();
        if failed.count > logged {
            warn!(
                failures = failed.count,
                error = failed.latest_cause,
                "cannot turn conntrack's window check off for a connection, so NAT or a firewall \
                 may block it; use a kernel with {}, or set net.netfilter.nf_conntrack_tcp_be_liberal=1",
                CTNETLINK.options
            );
            logged = failed.count;
            tokio::time::sleep(REPEAT_INTERVAL).await;
        }
    }
}

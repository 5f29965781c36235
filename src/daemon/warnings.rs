//! Logs what the packet loops have met. They do not log, since a full pipe would stop them.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::snapshot::Snapshotter;
use crate::port::kernel::conntrack::{self, CTNETLINK};
use crate::tcp::HoldState;

/// How often the packet loops are asked.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two warnings of a fault that lasts.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);

/// A count as it was last logged, and when that was.
#[derive(Default)]
struct Logged(u64, Option<Instant>);

pub async fn keep_logging(snapshotter: Snapshotter) {
    let [mut lapsed, mut short, mut failed]: [Logged; 3] = Default::default();
    let (mut tripped, mut yielding) = (HashSet::new(), HashSet::new());
    loop {
        tokio::time::sleep(WARNING_INTERVAL).await;
        let (lapses, shortages) = snapshotter.troubles().await.unwrap_or_default();
        if lapsed.is_due(lapses, Duration::ZERO) {
            warn!(
                lapses,
                "the packet loop stalled, and traffic went around it"
            );
        }
        if short.is_due(shortages, REPEAT_INTERVAL) {
            warn!(
                "state.directory is full, so bytes are acknowledged only once they are delivered, \
                 which is slower; give it room for half of limits.memory"
            );
        }
        let updates = conntrack::failed_updates();
        if failed.is_due(updates.count, REPEAT_INTERVAL) {
            warn!(
                failures = updates.count,
                error = updates.latest_cause,
                "cannot turn conntrack's window check off for a connection, so NAT or a firewall \
                 may block it; use a kernel with {}, or set net.netfilter.nf_conntrack_tcp_be_liberal=1",
                CTNETLINK.options
            );
        }
        for (name, link) in snapshotter.links().await.unwrap_or_default() {
            let destination = &*name;
            // A link that tries to take hold and yields again is not logged each time.
            match link.hold {
                None if !link.is_tripped => _ = tripped.remove(&name),
                None if tripped.insert(name.clone()) => warn!(
                    destination,
                    rate = %link.rate,
                    "far less arrives than max_rate, so fixed has given way to congestion control; correct max_rate"
                ),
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

impl Logged {
    fn is_due(&mut self, count: u64, pause: Duration) -> bool {
        let is_due = count > self.0 && self.1.is_none_or(|at| at.elapsed() >= pause);
        if is_due {
            *self = Self(count, Some(Instant::now()));
        }
        is_due
    }
}

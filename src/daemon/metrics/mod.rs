//! The Prometheus metrics. The packet loop keeps plain counts, and each scrape renders a copy.

mod destinations;
mod family;
mod gateway;
mod links;
pub mod parse;
mod prefix_links;
mod process;

use std::sync::Arc;

use prometheus::{Registry, TextEncoder};

use super::snapshot::Snapshot;
use crate::tcp::LinkReport;
use family::ConstCollector;
pub(super) use prefix_links::PrefixLinks;
use process::ProcessMetrics;

/// The snapshot in Prometheus's text format, in pieces that are made as the client reads.
///
/// The destinations stay out of the registry, which would gather all their series at once.
pub(super) fn render(
    mut snapshot: Snapshot,
    links: &[(Arc<str>, LinkReport)],
    prefix_links: &PrefixLinks,
) -> prometheus::Result<impl Iterator<Item = String> + Send + use<>> {
    let destinations = std::mem::take(&mut snapshot.relay.destinations);
    let registry = Registry::new();
    let mut families = gateway::families(&snapshot);
    families.extend(links::families(links));
    families.extend(prefix_links.families());
    registry.register(Box::new(ConstCollector::new(families)?))?;
    registry.register(Box::new(ProcessMetrics::for_self()))?;
    let totals = TextEncoder::new().encode_to_string(&registry.gather())?;
    Ok(std::iter::once(totals).chain(destinations::render(destinations)))
}

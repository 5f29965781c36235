//! The Prometheus metrics. The packet loop keeps plain counts, and each scrape renders a copy.

mod destinations;
mod family;
mod gateway;
mod links;
pub mod parse;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use prometheus::TextEncoder;
use prometheus::core::Collector;
use prometheus::process_collector::ProcessCollector;
use prometheus::proto::MetricFamily;

use super::snapshot::Snapshot;
use crate::tcp::LinkReport;
use family::{Metric, Series};

pub(super) use links::PrefixLinks;

/// The snapshot in Prometheus's text format, in pieces that are made as the client reads.
///
/// The crate's registry is not used, since it would gather the series of all destinations at once.
pub(super) fn render(
    mut snapshot: Snapshot,
    links: Vec<(Arc<str>, LinkReport)>,
    prefix_links: BTreeMap<Arc<str>, PrefixLinks>,
) -> prometheus::Result<impl Iterator<Item = String> + Send> {
    let destinations = std::mem::take(&mut snapshot.relay.destinations);
    let (inward, outward) = links.into_iter().partition(|it| it.1.hold.is_some());
    let whole = |metric: &Metric<_>| metric.family([([], &snapshot)]);
    let mut families = process();
    families.extend(gateway::GATEWAY.iter().filter_map(whole));
    families.extend(by_destination(links::OUTWARD, &outward));
    families.extend(by_destination(links::INWARD, &inward));
    families.extend(by_destination(links::PREFIX_LINKS, &prefix_links));
    families.sort_by(|a, b| a.name().cmp(b.name()));
    let totals = TextEncoder::new().encode_to_string(&families)?;
    Ok(std::iter::once(totals).chain(destinations::render(destinations)))
}

fn by_destination<T>(table: &[Metric<T>], links: &BTreeMap<Arc<str>, T>) -> Vec<MetricFamily> {
    let series = || links.iter().map(|it| ([("destination", &**it.0)], it.1));
    table.iter().filter_map(|it| it.family(series())).collect()
}

/// The crate's `process_*` metrics with a finer CPU time. The crate counts whole seconds, so a rate
/// over 20 s would move in steps of 5% of a core.
fn process() -> Vec<MetricFamily> {
    let mut families = ProcessCollector::for_self().collect();
    let is_cpu = |it: &&mut MetricFamily| it.name() == "process_cpu_seconds_total";
    if let Some(cpu) = families.iter_mut().find(is_cpu)
        && let Ok(time) = clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID)
    {
        cpu.mut_metric().clear();
        Duration::from(time).as_secs_f64().add_to(cpu, &[]);
    }
    families
}

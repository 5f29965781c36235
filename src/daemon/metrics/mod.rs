//! The Prometheus metrics. The packet loop keeps plain counts, and each scrape renders a copy.

mod destinations;
mod family;
mod gateway;
mod links;
pub mod parse;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use prometheus::core::{Collector, Desc};
use prometheus::process_collector::ProcessCollector;
use prometheus::proto::MetricFamily;
use prometheus::{Registry, TextEncoder};

use super::snapshot::Snapshot;
use crate::tcp::LinkReport;
use family::{Metric, Series};
pub(super) use links::PrefixLinks;

/// Gives a registry families whose values are already known.
struct Known(Vec<Desc>, Vec<MetricFamily>);

/// The snapshot in Prometheus's text format, in pieces that are made as the client reads.
///
/// The destinations stay out of the registry, which would gather all their series at once.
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
    let describe =
        |it: &MetricFamily| Desc::new(it.name().into(), it.help().into(), vec![], HashMap::new());
    let descs = families.iter().map(describe).collect::<Result<_, _>>()?;
    let registry = Registry::new();
    registry.register(Box::new(Known(descs, families)))?;
    let totals = TextEncoder::new().encode_to_string(&registry.gather())?;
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

impl Collector for Known {
    fn desc(&self) -> Vec<&Desc> {
        self.0.iter().collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        self.1.clone()
    }
}

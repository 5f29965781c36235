//! The links of a scenario file.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::values;
use crate::config::Section;
use crate::config::values::switch;
use crate::lab::link::{Capacity, CapacityTrace, DelayTrace, Policer, Queue, Red};
use crate::lab::path::{Path, recording};
use crate::lab::sim::scenario::Bottleneck;
use crate::units::{Duration, Rate};

const MOST_CHANGES: usize = 1000;
const DEFAULT_REORDER_DELAY: Duration = Duration::from_millis(3);

/// The files that a scenario names. Each is read once, however many cases use it.
#[derive(Debug, Default)]
pub struct Recordings {
    /// Where relative names start from.
    pub directory: PathBuf,
    capacities: BTreeMap<PathBuf, Arc<CapacityTrace>>,
    delays: BTreeMap<PathBuf, Arc<DelayTrace>>,
}

pub fn read_link(table: &mut Section<'_>, frame: u64, recordings: &mut Recordings) -> Bottleneck {
    if !table.has("path") {
        if !table.has("trace") {
            table.require("rate", "write rate = \"100Mbit\"");
        }
        table.require("rtt", "write rtt = \"40ms\"");
    }
    let placeholder = Path::clean(Rate::from_mbit(1), Duration::from_millis(1));
    let named = table.get("path", values::named_path);
    let mut path = named.map_or(placeholder, |(_, path)| path);
    read_wire(table, &mut path);
    read_variation(table, &mut path, recordings);
    let buffer = table.get("buffer", |text| values::room(text, &path, frame));
    // A router's memory stays as it is when the rate changes.
    path.buffer = Some(buffer.unwrap_or(path.outbound().buffer));
    path.queue = read_queue(table, &path, frame);
    read_way_back(table, &mut path, frame);
    read_policer(table, &mut path, frame);
    let changes = read_changes(table, &path);
    Bottleneck { path, changes }
}

fn read_variation(table: &mut Section<'_>, path: &mut Path, recordings: &mut Recordings) {
    let (directory, capacities) = (&recordings.directory, &mut recordings.capacities);
    let delays = &mut recordings.delays;
    table.update("fading", &mut path.capacity, values::fading);
    let read = |name: &str| read_once(capacities, directory.join(name), recording::capacity);
    if let Some(trace) = table.get("trace", read) {
        path.replay(trace);
        for key in ["rate", "fading"] {
            if table.has(key) {
                let problem = "has no effect beside a trace, which gives the capacity; remove it";
                table.report(key, problem);
            }
        }
    }
    let read = |name: &str| read_once(delays, directory.join(name), recording::delays);
    path.delays = table.get("delays", read);
}

fn read_way_back(table: &mut Section<'_>, path: &mut Path, frame: u64) {
    let buffer = table.get("reverse_buffer", |text| values::room(text, path, frame));
    path.inbound_buffer = buffer.or(path.inbound_buffer);
    let rate = table.get("reverse_rate", values::rate);
    path.inbound_rate = rate.or(path.inbound_rate);
    table.update("download", &mut path.download, switch);
}

fn read_policer(table: &mut Section<'_>, path: &mut Path, frame: u64) {
    if table.has("policer_burst") && path.policer.is_none() {
        let cure = "policer_burst means nothing without it";
        table.require("policer_rate", cure);
    }
    let burst = table.get("policer_burst", |text| values::room(text, path, frame));
    let rate = table.get("policer_rate", values::rate);
    path.policer = Policer::amended(path.policer, rate, burst);
}

fn read_changes(table: &mut Section<'_>, path: &Path) -> Vec<(Duration, Path)> {
    let (mut latest, mut since) = (path.clone(), Duration::ZERO);
    table.tables("change", MOST_CHANGES, |change| {
        change.require("at", "write at = \"30s\"");
        let at = change.get("at", values::moment).unwrap_or(since);
        if at < std::mem::replace(&mut since, at) {
            let problem = "is before the change above; list them in order";
            change.report("at", problem);
        }
        if change.has("rate") && path.capacity != Capacity::Steady {
            let problem = "cannot change on a link that fades or replays a trace; remove it";
            change.report("rate", problem);
        }
        read_wire(change, &mut latest);
        (at, latest.clone())
    })
}

/// The keys that a `[[link.change]]` may give anew.
fn read_wire(table: &mut Section<'_>, path: &mut Path) {
    table.update("rate", &mut path.rate, values::rate);
    table.update("rtt", &mut path.rtt, values::rtt);
    table.update("loss", &mut path.outbound_loss, str::parse);
    table.update("reverse_loss", &mut path.inbound_loss, str::parse);
    let faults = &mut path.faults;
    table.update("loss_burst", &mut faults.loss_burst, |text| {
        values::number(text, 1.0..=1000.0)
    });
    table.update("jitter", &mut faults.jitter, values::delay);
    table.update("reorder", &mut faults.reorder, str::parse);
    if faults.reorder.get() > 0.0 && faults.reorder_delay == Duration::ZERO {
        faults.reorder_delay = DEFAULT_REORDER_DELAY;
    }
    table.update("reorder_delay", &mut faults.reorder_delay, values::delay);
    table.update("wander", &mut faults.wander, values::delay);
    table.update("slot", &mut faults.slot, values::delay);
    table.update("thin_acks", &mut faults.thin_acks, switch);
    let handovers = &mut faults.handovers;
    table.update("handover_every", &mut handovers.every, values::duration);
    table.update("handover_shift", &mut handovers.shift, values::delay);
    table.update("handover_gap", &mut handovers.gap, values::delay);
    if let Err(contradiction) = faults.check() {
        table.report(contradiction.key, contradiction.problem);
    }
}

/// Every kind's keys are read, so that variants may differ in the kind alone.
fn read_queue(table: &mut Section<'_>, path: &Path, frame: u64) -> Queue {
    let room = |text: &str| values::room(text, path, frame);
    let mut red = Red::for_buffer(path.outbound().buffer);
    table.update("red_min", &mut red.min, room);
    table.update("red_max", &mut red.max, room);
    table.update("red_probability", &mut red.probability, str::parse);
    let threshold = table.get("mark_after", values::delay);
    let kind = table.get("queue", values::queue).unwrap_or_default();
    match kind.for_buffer(path.outbound().buffer) {
        Queue::DropTail => Queue::DropTail,
        Queue::MarkOnly(usual) => Queue::MarkOnly(threshold.unwrap_or(usual)),
        Queue::Red(_) => {
            if red.min >= red.max {
                let problem = format!("{} is not below red_max, {}; lower it", red.min, red.max);
                table.report("red_min", problem);
            }
            Queue::Red(red)
        }
    }
}

fn read_once<T>(
    known: &mut BTreeMap<PathBuf, Arc<T>>,
    file: PathBuf,
    read: fn(&std::path::Path) -> anyhow::Result<Arc<T>>,
) -> anyhow::Result<Arc<T>> {
    let trace = known.get(&file).cloned().map_or_else(|| read(&file), Ok)?;
    known.insert(file, Arc::clone(&trace));
    Ok(trace)
}

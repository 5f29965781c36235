//! The links and flows of a scenario file.

use smoltcp::time::Duration;

use super::variables::{Table, Variables};
use super::{repeated, values};
use crate::config::Section;
use crate::config::values::switch;
use crate::congestion::Algorithm;
use crate::lab::link::{Queue, Red};
use crate::lab::path::Path;
use crate::lab::sim::scenario::{Bottleneck, Group, Policer, Route, Scenario};
use crate::units::{Rate, Size, seconds};

pub const KEYS: [&str; 5] = ["duration", "warmup", "mss", "link", "flow"];

const MOST_LINKS: usize = 16;
const MOST_GROUPS: usize = 100;
const MOST_CHANGES: usize = 1000;
const DEFAULT_DURATION: Duration = Duration::from_secs(60);
const DEFAULT_REORDER_DELAY: Duration = Duration::from_millis(3);
const DEFAULT_POLICER_BURST: Size = Size::from_bytes(100_000);

pub fn read(
    section: &mut Section<'_>,
    variables: &Variables,
    forced: Option<Duration>,
) -> Scenario {
    section.require("link", "add a [[link]] with its rate and rtt");
    section.require("flow", "add a [[flow]] with its algorithm");
    let top = &mut Table { section, variables };
    let mss = top.get("mss", |text| values::number(text, 200..=9000));
    let duration = top.get("duration", values::duration);
    let mut scenario = Scenario {
        duration: duration.unwrap_or(DEFAULT_DURATION),
        warmup: top.get("warmup", values::moment).unwrap_or_default(),
        mss: mss.unwrap_or(Scenario::DEFAULT_MSS),
        links: Vec::new(),
        groups: Vec::new(),
    };
    if scenario.warmup >= scenario.duration {
        let problem = "leaves nothing to measure; make it shorter than the duration";
        top.section.report("warmup", problem);
    }
    let frame = scenario.frame();
    scenario.links = top.tables("link", MOST_LINKS, |link| read_link(link, frame));
    scenario.groups = top.tables("flow", MOST_GROUPS, |flow| read_group(flow, &scenario));
    check_groups(top.section, &scenario.groups);
    if let Some(duration) = forced {
        let share = seconds(scenario.warmup) / seconds(scenario.duration);
        scenario.warmup = Duration::from_micros((share * duration.total_micros() as f64) as u64);
        scenario.duration = duration;
    }
    scenario
}

fn read_link(table: &mut Table<'_, '_>, frame: u64) -> Bottleneck {
    if !table.section.has("path") {
        table.section.require("rate", "write rate = \"100Mbit\"");
        table.section.require("rtt", "write rtt = \"40ms\"");
    }
    let placeholder = Path::clean(Rate::from_mbit(1), Duration::from_millis(1));
    let reference = table.get("path", values::reference_path);
    let mut path = reference.unwrap_or(placeholder);
    read_wire(table, &mut path);
    let buffer = table.get("buffer", |text| values::room(text, &path, frame));
    // A router's memory stays as it is when the rate changes.
    path.buffer = Some(buffer.unwrap_or(path.outbound().buffer));
    path.queue = read_queue(table, &path, frame);

    let (mut latest, mut since) = (path, Duration::ZERO);
    let changes = table.tables("change", MOST_CHANGES, |change| {
        change.section.require("at", "write at = \"30s\"");
        let at = change.get("at", values::moment).unwrap_or(since);
        if at < std::mem::replace(&mut since, at) {
            let problem = "is before the change above; list them in order";
            change.section.report("at", problem);
        }
        read_wire(change, &mut latest);
        (at, latest)
    });
    if table.section.has("policer_burst") {
        let cure = "policer_burst means nothing without it";
        table.section.require("policer_rate", cure);
    }
    let burst = table.get("policer_burst", |text| values::room(text, &path, frame));
    let policer = table.get("policer_rate", values::rate).map(|rate| Policer {
        rate,
        burst: burst.unwrap_or(DEFAULT_POLICER_BURST),
    });
    Bottleneck {
        path,
        changes,
        policer,
    }
}

/// The keys that a `[[link.change]]` may give anew.
fn read_wire(table: &mut Table<'_, '_>, path: &mut Path) {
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
}

/// Every kind's keys are read, so that variants may differ in the kind alone.
fn read_queue(table: &mut Table<'_, '_>, path: &Path, frame: u64) -> Queue {
    let room = |text: &str| values::room(text, path, frame);
    let mut red = Red::for_buffer(path.outbound().buffer);
    table.update("red_min", &mut red.min, room);
    table.update("red_max", &mut red.max, room);
    table.update("red_probability", &mut red.probability, str::parse);
    let threshold = table.get("mark_after", values::delay);
    match table.get("queue", |text| values::queue(text, path)) {
        None | Some(Queue::DropTail) => Queue::DropTail,
        Some(Queue::MarkOnly(usual)) => Queue::MarkOnly(threshold.unwrap_or(usual)),
        Some(Queue::Red(_)) => {
            if red.min >= red.max {
                let problem = format!("{} is not below red_max, {}; lower it", red.min, red.max);
                table.section.report("red_min", problem);
            }
            Queue::Red(red)
        }
    }
}

fn read_group(table: &mut Table<'_, '_>, scenario: &Scenario) -> Group {
    let mut group = Group::new(read_algorithm(table), 1);
    table.update("name", &mut group.name, values::label);
    table.update("count", &mut group.count, values::flows);
    group.route = read_route(table, scenario.links.len());
    group.rtt = table.get("rtt", values::rtt);
    table.update("start", &mut group.start, values::moment);
    table.update("stagger", &mut group.stagger, values::moment);
    group.stop = table.get("stop", values::moment);
    group.lifetime = table.get("lifetime", values::duration);
    group.size = table.get("size", values::size);
    group.max_rate = table.get("max_rate", values::rate);
    group.ecn = table.get("ecn", switch);
    table.update("sack", &mut group.sack, switch);
    table.update("delayed_acks", &mut group.delayed_acks, switch);

    let least = scenario.links_rtt(&group);
    if group.rtt.is_some_and(|rtt| rtt < least) {
        let millis = seconds(least) * 1e3;
        let problem = format!("is less than its links' {millis} ms; raise it, or shorten theirs");
        table.section.report("rtt", problem);
    }
    let last_start = group.start_of(group.count - 1);
    if last_start >= scenario.duration {
        let problem = "the last flow would start after the run; lower start or stagger";
        table.section.report("start", problem);
    } else if group.stop.is_some_and(|stop| stop <= last_start) {
        let problem = "is not after the last flow's start; raise it";
        table.section.report("stop", problem);
    }
    group
}

/// Constants go under their algorithm's name, as in the gateway's settings.
fn read_algorithm(table: &mut Table<'_, '_>) -> Algorithm {
    let cure = "write algorithm = \"areno\"";
    table.section.require("algorithm", cure);
    let mut chosen: Algorithm = table.get("algorithm", str::parse).unwrap_or_default();
    let variables = table.variables;
    for mut each in Algorithm::all() {
        table.section.section(each.name(), |constants| {
            constants.each(|key, text| variables.parse(text, |text| each.set(key, text)));
        });
        if each.name() == chosen.name() {
            chosen = each;
        }
    }
    chosen
}

fn read_route(table: &mut Table<'_, '_>, links: usize) -> Option<Route> {
    let router = |text: &str| values::number(text, 0..=links);
    let (from, to) = (table.get("from", router), table.get("to", router));
    from.or(to)?;
    let route = Route {
        from: from.unwrap_or(0),
        to: to.unwrap_or(links),
    };
    if route.from == route.to {
        let problem = format!(
            "the flow begins and ends at router {}; name another",
            route.to
        );
        table.section.report("to", problem);
    }
    Some(route)
}

fn check_groups(top: &mut Section<'_>, groups: &[Group]) {
    if let Some(name) = repeated(groups.iter().map(|group| &group.name)) {
        let problem = format!("two are called {name:?}; give each a name of its own");
        top.report("flow", problem);
    }
    let (count, most) = (groups.iter().map(|group| group.count), values::MOST_FLOWS);
    if count.sum::<usize>() > most {
        top.report("flow", format!("there are more than {most}; lower a count"));
    }
}

//! The top level and the flows of a scenario file.

use super::link::{Recordings, read_link};
use super::{repeated, values};
use crate::config::Section;
use crate::config::values::switch;
use crate::congestion::Algorithm;
use crate::lab::sender::cannot_share;
use crate::lab::sim::scenario::{Group, Route, Scenario};
use crate::units::{Duration, seconds};

pub const KEYS: [&str; 5] = ["duration", "warmup", "mss", "link", "flow"];

const MOST_LINKS: usize = 16;
const MOST_GROUPS: usize = 100;
const DEFAULT_DURATION: Duration = Duration::from_secs(60);

pub fn read(
    top: &mut Section<'_>,
    recordings: &mut Recordings,
    forced: Option<Duration>,
) -> Scenario {
    top.require("link", "add a [[link]] with its rate and rtt");
    top.require("flow", "add a [[flow]] with its algorithm");

    let mss = top.get("mss", |text| values::number(text, 200..=9000));
    let duration = top.get("duration", values::duration);
    let mut scenario = Scenario {
        duration: duration.unwrap_or(DEFAULT_DURATION),
        warmup: top.get("warmup", values::moment).unwrap_or_default(),
        mss: mss.unwrap_or(Scenario::DEFAULT_MSS),
        ..Scenario::default()
    };
    if scenario.warmup >= scenario.duration {
        let problem = "leaves nothing to measure; make it shorter than the duration";
        top.report("warmup", problem);
    }
    let frame = scenario.frame();
    scenario.links = top.tables("link", MOST_LINKS, |link| {
        read_link(link, frame, recordings)
    });
    scenario.groups = top.tables("flow", MOST_GROUPS, |flow| read_group(flow, &scenario));
    check_groups(top, &scenario.groups);
    if let Some(duration) = forced {
        let share = seconds(scenario.warmup) / seconds(scenario.duration);
        scenario.warmup = Duration::from_micros((share * duration.total_micros() as f64) as u64);
        scenario.duration = duration;
    }
    scenario
}

fn read_group(table: &mut Section<'_>, scenario: &Scenario) -> Group {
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
    table.update("timestamps", &mut group.timestamps, switch);
    table.update("shared_bottleneck", &mut group.shared_bottleneck, switch);
    table.update("background", &mut group.background, switch);
    table.update("paced", &mut group.paced, switch);

    if group.shared_bottleneck && !group.algorithm.can_share() {
        let problem = format!("{}, or set this to false", cannot_share(&group.algorithm));
        table.report("shared_bottleneck", problem);
    } else if group.background && !group.shared_bottleneck {
        table.report("background", "needs a shared link; set shared_bottleneck");
    }
    let least = scenario.links_rtt(&group);
    if group.rtt.is_some_and(|rtt| rtt < least) {
        let millis = seconds(least) * 1e3;
        let problem = format!("is less than its links' {millis} ms; raise it, or shorten theirs");
        table.report("rtt", problem);
    }
    let last_start = group.start_of(group.count - 1);
    if last_start >= scenario.duration {
        let problem = "the last flow would start after the run; lower start or stagger";
        table.report("start", problem);
    } else if group.stop.is_some_and(|stop| stop <= last_start) {
        let problem = "is not after the last flow's start; raise it";
        table.report("stop", problem);
    }
    group
}

/// Constants go under their algorithm's name, as in the gateway's settings.
fn read_algorithm(table: &mut Section<'_>) -> Algorithm {
    let cure = "write algorithm = \"areno\"";
    table.require("algorithm", cure);
    let mut chosen: Algorithm = table.get("algorithm", str::parse).unwrap_or_default();

    for mut each in Algorithm::all() {
        table.section(each.name(), |constants| {
            constants.each(|key, text| each.set(key, text));
        });
        if each.name() == chosen.name() {
            chosen = each;
        }
    }
    chosen
}

fn read_route(table: &mut Section<'_>, links: usize) -> Option<Route> {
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
        table.report("to", problem);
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

//! An experiment's findings as line charts.

mod svg;

use std::ops::Range;

use indexmap::IndexSet;

use super::figures::Figures;
use super::sim::{Experiment, Finding, FlowOutcome, Outcome, Sample};
use crate::units::seconds;

/// More lines of one group than this are a thicket.
const MOST_FLOWS_DRAWN: usize = 5;
/// Samples for each point of a window's line, and of a goodput's.
const WINDOW_STEP: usize = 3;
const GOODPUT_STEP: usize = 10;

/// Panels on one horizontal axis.
#[derive(Debug, Clone, PartialEq)]
pub struct Figure {
    title: String,
    axis: Axis,
    unit: &'static str,
    panels: Vec<Panel>,
    /// What each colour stands for.
    legend: Vec<String>,
}

#[derive(Debug, Clone, PartialEq)]
enum Axis {
    Seconds(f64),
    /// A sweep's values, evenly spaced.
    Points {
        name: String,
        labels: Vec<String>,
    },
}

#[derive(Debug, Clone, PartialEq)]
struct Panel {
    title: String,
    lines: Vec<Line>,
}

#[derive(Debug, Clone, PartialEq)]
struct Line {
    /// Its entry in the legend.
    colour: usize,
    points: Vec<(f64, f64)>,
}

/// The panels and the legend of a figure.
type Drawing = (Vec<Panel>, Vec<String>);
type Measure = fn(&Figures) -> Option<f64>;
type Curve = fn(&Outcome, &FlowOutcome) -> Vec<(f64, f64)>;

const SWEPT: [(&str, &str, Measure); 4] = [
    ("goodput", "goodput, Mbit/s", |f| Some(f.goodput_mbit)),
    ("resent", "retransmissions", |f| Some(f.retransmissions)),
    ("queueing", "queueing delay, ms", |f| Some(f.queueing_ms)),
    ("cov", "coefficient of variation", |f| f.variation),
];

const TRACED: [(&str, &str, Curve); 3] = [
    ("window", "window, segments", |outcome, flow| {
        state(outcome, flow, |sample| Some(sample.window))
    }),
    ("increase", "increase factor", |outcome, flow| {
        state(outcome, flow, |sample| sample.increase)
    }),
    ("goodput", "goodput, Mbit/s", goodput),
];

/// Each figure after a name for its file: over the sweep if it has several points, else over time.
pub fn figures(experiment: &Experiment, findings: &[Finding<'_>]) -> Vec<(&'static str, Figure)> {
    let labels = distinct(findings.iter().filter_map(|each| each.case.point.as_ref()));
    let mut title = experiment.title.clone();
    let (axis, drawings) = match experiment.sweep.clone() {
        Some(name) if labels.len() > 1 => {
            let drawings =
                SWEPT.map(|(file, unit, measure)| (file, unit, over_sweep(findings, measure)));
            (Axis::Points { name, labels }, Vec::from(drawings))
        }
        _ => {
            title.extend(labels.first().map(|point| format!(" ({point})")));
            let end = findings.iter().map(|it| it.case.scenario.duration).max();
            let drawings =
                TRACED.map(|(file, unit, curve)| (file, unit, over_time(findings, curve)));
            (Axis::Seconds(end.map_or(0.0, seconds)), drawings.into())
        }
    };
    let figure = |(file, unit, (mut panels, legend)): (_, _, Drawing)| {
        panels.retain(|panel| panel.lines.iter().any(|line| !line.points.is_empty()));
        let (title, axis) = (title.clone(), axis.clone());
        (!panels.is_empty()).then_some((
            file,
            Figure {
                title,
                axis,
                unit,
                panels,
                legend,
            },
        ))
    };
    drawings.into_iter().filter_map(figure).collect()
}

/// A panel for each group of flows, with a line for each variant.
fn over_sweep(findings: &[Finding<'_>], measure: Measure) -> Drawing {
    let variants = distinct(findings.iter().map(|each| &each.case.variant));
    let panel = |group: usize| {
        let line = |(colour, variant): (usize, &String)| {
            let own = findings.iter().filter(|each| each.case.variant == *variant);
            let point = |(x, each): (usize, &Finding<'_>)| {
                Some((x as f64, measure(each.groups.get(group)?)?))
            };
            let points = own.enumerate().filter_map(point).collect();
            Line { colour, points }
        };
        let groups = findings.iter().map(|each| &each.case.scenario.groups);
        Panel {
            title: distinct(groups.filter_map(|all| Some(&all.get(group)?.name))).join(" / "),
            lines: variants.iter().enumerate().map(line).collect(),
        }
    };
    ((0..findings[0].groups.len()).map(panel).collect(), variants)
}

/// A panel for each variant, with a line for each flow of the first seed's run.
fn over_time(findings: &[Finding<'_>], curve: Curve) -> Drawing {
    let mut legend = IndexSet::new();
    let mut panels = Vec::new();
    for Finding { case, trace, .. } in findings {
        let Some(outcome) = trace else { continue };
        let groups = &case.scenario.groups;
        let mut lines = Vec::new();
        for flows in outcome.flows.chunk_by(|a, b| a.group == b.group) {
            let group = &groups[flows[0].group];
            // Short flows follow one another, so all of them fit.
            let brief = group.lifetime.is_some() || group.size.is_some();
            let most = MOST_FLOWS_DRAWN * if brief { 10 } else { 1 };
            let one_by_one = !brief && group.count > 1 && seconds(group.stagger) > 0.0;
            for (flow, number) in flows.iter().take(most).zip(1..) {
                let label = match one_by_one {
                    true => format!("{} #{number}", group.name),
                    false => group.name.clone(),
                };
                let (colour, _) = legend.insert_full(label);
                let points = curve(outcome, flow);
                lines.push(Line { colour, points });
            }
        }
        let title = case.variant.clone();
        panels.push(Panel { title, lines });
    }
    (panels, Vec::from_iter(legend))
}

fn state(
    outcome: &Outcome,
    flow: &FlowOutcome,
    read: fn(&Sample) -> Option<f32>,
) -> Vec<(f64, f64)> {
    let interval = seconds(outcome.interval);
    let point = |index: usize| Some((index as f64 * interval, read(&flow.samples[index])?.into()));
    let indices = active(outcome, flow).step_by(WINDOW_STEP);
    indices.filter_map(point).collect()
}

fn goodput(outcome: &Outcome, flow: &FlowOutcome) -> Vec<(f64, f64)> {
    let (interval, active) = (seconds(outcome.interval), active(outcome, flow));
    let step = (active.len() / 4).clamp(1, GOODPUT_STEP);
    let point = |from: usize| {
        let mbit = flow.arrived(from, from + step)? * 8e-6 / (step as f64 * interval);
        Some(((from as f64 + step as f64 / 2.0) * interval, mbit))
    };
    let starts = active.start..active.end.saturating_sub(step);
    starts.step_by(step).filter_map(point).collect()
}

/// The samples that were taken while a flow ran.
fn active(outcome: &Outcome, flow: &FlowOutcome) -> Range<usize> {
    let end = flow.end.map_or(usize::MAX, |end| outcome.sample_at(end));
    outcome.sample_at(flow.start)..end.min(flow.samples.len())
}

/// In the order in which they first come.
fn distinct<'a>(names: impl Iterator<Item = &'a String>) -> Vec<String> {
    Vec::from_iter(names.cloned().collect::<IndexSet<_>>())
}

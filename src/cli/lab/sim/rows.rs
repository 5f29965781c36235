//! What `longhaul sim` prints.

use std::ops::Range;

use smoltcp::time::Duration;

use crate::cli::lab::workload::bottleneck_field;
use crate::cli::report::{Cell, Field, Report};
use crate::congestion::Algorithm;
use crate::lab::figures::Figures;
use crate::lab::sim::{Comparison, Experiment, Finding, Standing};
use crate::units::seconds;

pub fn heading(experiment: &Experiment) -> String {
    let mut spans = experiment
        .cases
        .iter()
        .map(|it| (it.scenario.duration, it.scenario.warmup));
    let span = spans.next().filter(|&first| spans.all(|it| it == first));
    let sweep = experiment
        .sweep
        .as_ref()
        .map(|it| format!(", sweeping {it}"));
    let (title, runs) = (&experiment.title, runs(&experiment.seeds, span));
    format!("{title}\n{runs}{}\n\n", sweep.unwrap_or_default())
}

/// `span` has the duration and the warm-up, if all runs agree on them.
pub fn runs(seeds: &Range<u64>, span: Option<(Duration, Duration)>) -> String {
    let count = seeds.end - seeds.start;
    let text = format!("{count} seed{}", if count == 1 { "" } else { "s" });
    match span.map(|(duration, warm_up)| (seconds(duration), seconds(warm_up))) {
        None => text,
        Some((duration, 0.0)) => format!("{text} of {duration} s"),
        Some((duration, warm_up)) => format!("{text} of {duration} s, measured from {warm_up} s"),
    }
}

/// A row for each group of flows, and one for all of them where there are several.
pub fn findings(experiment: &Experiment, findings: &[Finding<'_>]) -> Report {
    let text = |text: Option<&str>| text.map_or(Cell::Empty, Cell::text);
    let mut rows = Vec::new();
    for finding in findings {
        let case = finding.case;
        let row = |group, algorithm, figures| {
            let variant = Some(&*case.variant).filter(|name| !name.is_empty());
            let mut row = vec![
                ("sweep", "", text(experiment.sweep.as_deref())),
                ("point", "At", text(case.point.as_deref())),
                ("variant", "Variant", text(variant)),
                ("group", "Group", Cell::text(group)),
                ("algorithm", "", text(algorithm)),
            ];
            row.extend(measures(figures));
            row
        };
        for (group, figures) in case.scenario.groups.iter().zip(&finding.groups) {
            rows.push(row(&*group.name, Some(group.algorithm.name()), figures));
        }
        if finding.groups.len() > 1 {
            rows.push(row("(all)", None, &finding.total));
        }
    }
    rows.into_iter().collect()
}

fn measures(figures: &Figures) -> [Field; 12] {
    let number = |value: f64, decimals| Cell::number(value, decimals);
    let time = |seconds: Option<f64>, decimals| match seconds {
        Some(f64::INFINITY) => Cell::text("never"),
        _ => Cell::number(seconds, decimals),
    };
    let f = figures;
    [
        ("flows", "Flows", Cell::Count(f.flows as u64)),
        ("goodput_mbit", "Mbit/s", number(f.goodput_mbit, 2)),
        ("retransmissions", "Resent", number(f.retransmissions, 0)),
        ("timeouts", "Timeouts", number(f.timeouts, 0)),
        ("loss_percent", "Loss %", number(100.0 * f.loss, 3)),
        ("queueing_ms", "Queue ms", number(f.queueing_ms, 1)),
        ("max_queueing_ms", "Max ms", number(f.max_queueing_ms, 0)),
        ("jain", "Jain", Cell::number(f.jain, 3)),
        ("cov", "CoV", Cell::number(f.variation, 3)),
        ("convergence_s", "Fair in s", time(f.convergence_s, 1)),
        ("refill_s", "Refill s", time(f.refill_s, 2)),
        ("completion_s", "Done in s", time(f.completion_s, 3)),
    ]
}

pub fn standings(comparison: &Comparison) -> Report {
    let row = |each: &Standing| {
        let best = [
            ("alone", comparison.best_alone()),
            ("shared", comparison.best_shared()),
        ];
        let uses = best.iter().filter(|(_, best)| *best == Some(each));
        let uses: Vec<_> = uses.map(|&(name, _)| name).collect();
        let (alone, number) = (each.alone, |value: f64, places| Cell::number(value, places));
        let (shared, rival) = (each.shared.goodput_mbit, each.rival.goodput_mbit);
        let keeps = number(100.0 * each.rival_keeps, 0);
        vec![
            ("algorithm", "Algorithm", Cell::text(each.algorithm)),
            (
                "goodput_mbit",
                "Alone Mbit/s",
                number(alone.goodput_mbit, 2),
            ),
            (
                "retransmissions",
                "Resent",
                number(alone.retransmissions, 0),
            ),
            ("timeouts", "Timeouts", number(alone.timeouts, 0)),
            ("loss_percent", "", number(100.0 * alone.loss, 3)),
            ("queueing_ms", "Queue ms", number(alone.queueing_ms, 1)),
            ("cov", "CoV", Cell::number(alone.variation, 2)),
            ("shared_mbit", "Beside Reno", number(shared, 2)),
            ("rival_mbit", "Reno gets", number(rival, 2)),
            ("rival_keeps_percent", "Reno keeps %", keeps),
            ("best_for", "", Cell::text(uses.join(" "))),
            bottleneck_field(each.shared_bottleneck),
        ]
    };
    comparison.standings.iter().map(row).collect()
}

pub fn advice(comparison: &Comparison) -> String {
    let is_reno = |each: &&Standing| each.algorithm == Algorithm::reno().name();
    let reno = comparison.standings.iter().find(is_reno);
    let (Some(shared), Some(alone), Some(reno)) =
        (comparison.best_shared(), comparison.best_alone(), reno)
    else {
        return "\nNo data got through; check the loss, or raise --duration.\n".into();
    };
    let describe = |each: &Standing| {
        let name = match each.shared_bottleneck {
            true => format!("{} with shared_bottleneck = true", each.algorithm),
            false => each.algorithm.into(),
        };
        let goodput = each.alone.goodput_mbit;
        if is_reno(&each) {
            return format!("{name}: {goodput:.1} Mbit/s.");
        }
        format!(
            "{name}: {goodput:.1} Mbit/s against Reno's {:.1}, with {:.0} retransmissions against {:.0}.\n\
             Reno beside it keeps {:.0}% of what it gets beside Reno.",
            reno.alone.goodput_mbit,
            each.alone.retransmissions,
            reno.alone.retransmissions,
            100.0 * each.rival_keeps
        )
    };
    let mut text = format!("\nChoose {}\n", describe(shared));
    if alone != shared {
        text += &format!(
            "\nIf no other traffic shares the path, choose {}\n",
            describe(alone)
        );
    }
    text
}

//! What `longhaul sim` prints.

use std::ops::Range;

use crate::cli::lab::workload::time;
use crate::cli::report::{Field, fields};
use crate::congestion::Algorithm;
use crate::lab::figures::Figures;
use crate::lab::sim::{Comparison, Experiment, Finding, Standing};
use crate::units::{Duration, seconds};

pub fn heading(experiment: &Experiment) -> String {
    let scenarios = experiment.cases.iter().map(|it| &it.scenario);
    let mut spans = scenarios.map(|it| (it.duration, it.warmup));
    let span = spans.next().filter(|&first| spans.all(|it| it == first));
    let sweep = experiment.sweep.iter().map(|it| format!(", sweeping {it}"));
    let (title, runs) = (&experiment.title, runs(&experiment.seeds, span));
    format!("{title}\n{runs}{}\n\n", String::from_iter(sweep))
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
pub fn findings(experiment: &Experiment, findings: &[Finding<'_>]) -> Vec<Vec<Field>> {
    let mut rows = Vec::new();
    for finding in findings {
        let case = finding.case;
        let row = |group: &str, algorithm: Option<&str>, it: &Figures| {
            fields! {
                "sweep" "": experiment.sweep.as_deref(),
                "point" "At": case.point.as_deref(),
                "variant" "Variant": Some(&*case.variant).filter(|name| !name.is_empty()),
                "group" "Group": group,
                "algorithm" "": algorithm,
                "flows" "Flows": it.flows as u64,
                "goodput_mbit" "Mbit/s": (it.goodput_mbit, 2),
                "retransmissions" "Resent": (it.retransmissions, 0),
                "timeouts" "Timeouts": (it.timeouts, 0),
                "loss_percent" "Loss %": (100.0 * it.loss, 3),
                "queueing_ms" "Queue ms": (it.queueing_ms, 1),
                "max_queueing_ms" "Max ms": (it.max_queueing_ms, 0),
                "jain" "Jain": (it.jain, 3),
                "cov" "CoV": (it.variation, 3),
                "convergence_s" "Fair in s": time(it.convergence_s, 1),
                "refill_s" "Refill s": time(it.refill_s, 2),
                "completion_s" "Done in s": time(it.completion_s, 3),
            }
        };
        for (group, figures) in case.scenario.groups.iter().zip(&finding.groups) {
            rows.push(row(&group.name, Some(group.algorithm.name()), figures));
        }
        if finding.groups.len() > 1 {
            rows.push(row("(all)", None, &finding.total));
        }
    }
    rows
}

pub fn standings(comparison: &Comparison) -> Vec<Vec<Field>> {
    let row = |each: &Standing| {
        let best = [
            ("alone", comparison.best_alone()),
            ("shared", comparison.best_shared()),
        ];
        let uses = best.iter().filter(|(_, best)| *best == Some(each));
        fields! {
            "algorithm" "Algorithm": &*each.group.name,
            "goodput_mbit" "Alone Mbit/s": (each.alone.goodput_mbit, 2),
            "retransmissions" "Resent": (each.alone.retransmissions, 0),
            "timeouts" "Timeouts": (each.alone.timeouts, 0),
            "loss_percent" "": (100.0 * each.alone.loss, 3),
            "queueing_ms" "Queue ms": (each.alone.queueing_ms, 1),
            "cov" "CoV": (each.alone.variation, 2),
            "shared_mbit" "Beside Reno": (each.shared.goodput_mbit, 2),
            "rival_mbit" "Reno gets": (each.rival.goodput_mbit, 2),
            "rival_keeps_percent" "Reno keeps %": (100.0 * each.rival_keeps, 0),
            "best_for" "": Vec::from_iter(uses.map(|it| it.0)).join(" "),
            "bottleneck" "Bottleneck": each.group.shared_bottleneck.then_some("shared"),
            "completion_s" "Then s": time(each.alone.completion_s, 2),
        }
    };
    comparison.standings.iter().map(row).collect()
}

pub fn advice(comparison: &Comparison) -> String {
    let is_reno = |each: &&Standing| each.group.name == Algorithm::reno().name();
    let reno = comparison.standings.iter().find(is_reno);
    let (Some(shared), Some(alone), Some(reno)) =
        (comparison.best_shared(), comparison.best_alone(), reno)
    else {
        return "\nNo data got through; check the loss, or raise --duration.\n".into();
    };
    let describe = |each: &Standing| {
        let name = match each.group.shared_bottleneck {
            true => format!("{} with shared_bottleneck = true", each.group.name),
            false => each.group.name.clone(),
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
        let choice = describe(alone);
        text += &format!("\nIf no other traffic shares the path, choose {choice}\n");
    }
    text
}

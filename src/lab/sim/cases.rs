//! The simulator as an engine for the lab's cases.

use std::ops::Range;

use anyhow::Result;

use super::{Experiment, FlowOutcome, Group, Scenario, Variant};
use crate::congestion::Algorithm;
use crate::lab::case::{Case, IDLE_TIME, Sharing, Workload};
use crate::lab::figures::{Figures, Run, Summary};
use crate::lab::sender::{Linux, Sender};
use crate::lab::transfers::{Completion, drain_time};

/// Runs each case with each seed. It tells `advance` of the work as [`Experiment::run`] does.
pub fn measure(
    cases: &[Case],
    seeds: Range<u64>,
    advance: impl Fn(f64) + Sync,
) -> Result<Vec<Summary>> {
    let experiment = Experiment::of(cases, seeds);
    let runs = experiment.run_each(advance, |index, seed, tick| run(&cases[index], seed, tick))?;
    Ok(runs.iter().filter_map(Summary::of).collect())
}

impl Experiment {
    /// Transfers arrive as they do with the first seed.
    pub fn of(cases: &[Case], seeds: Range<u64>) -> Self {
        let variant = |case: &Case| {
            let rival = case.rival.map(|it| format!(" beside {it}"));
            Variant {
                variant: format!("{}{}", case.sender, rival.unwrap_or_default()),
                point: None,
                scenario: scenario(case, seeds.start),
            }
        };
        let title = cases.first().map(|it| it.path.to_string());
        Self {
            title: title.unwrap_or_default(),
            sweep: None,
            cases: cases.iter().map(variant).collect(),
            seeds,
        }
    }
}

fn scenario(case: &Case, seed: u64) -> Scenario {
    let (path, (flows, stagger)) = (case.path.clone(), case.workload.flows());
    let group = |algorithm| Group {
        stagger,
        ecn: case.ecn.then_some(true),
        ..Group::new(algorithm, flows as usize)
    };
    let mut own = match &case.sender {
        Sender::Gateway(algorithm) => Group {
            shared_bottleneck: case.sharing != Sharing::None,
            ..group(algorithm.clone())
        },
        Sender::Direct(linux) => Group {
            paced: *linux == Linux::Bbr,
            ..group(stand_in(*linux))
        },
        // The hub shares the link, and the site manages its downloads.
        Sender::Pair(_) => Group {
            shared_bottleneck: true,
            managed: true,
            ..group(Algorithm::auto())
        },
    };
    let mut duration = case.duration;
    match &case.workload {
        Workload::Bulk { .. } | Workload::Browsing => {}
        Workload::Transfers(load) => {
            let arrivals = load.arrivals(&path, duration, seed);
            (own.count, own.arrivals) = (arrivals.starts().len(), Some(arrivals));
            duration += drain_time(&path);
        }
        Workload::Site(load) => {
            (own.count, own.start) = (load.uploads as usize, IDLE_TIME);
            if case.sharing == Sharing::Managed {
                own.algorithm = own.algorithm.beside_downloads();
            }
            let mut groups = vec![own, Group::downloads(load.downloads as usize, case.sharing)];
            groups.retain(|group| group.count > 0);
            return Scenario::site(path, groups, case.warm_up, duration);
        }
    }
    let rival = case.rival.map(|it| Group {
        name: "rival".into(),
        ..group(stand_in(it))
    });
    let groups = [own].into_iter().chain(rival).collect();
    Scenario {
        warmup: case.warm_up,
        follow_up: case.follow_up(),
        ..Scenario::dumbbell(path, groups, duration)
    }
}

fn stand_in(linux: Linux) -> Algorithm {
    let same = linux.label().parse();
    same.expect("each of Linux's has its like among ours")
}

fn run(case: &Case, seed: u64, on_sample: impl FnMut()) -> Run {
    let scenario = scenario(case, seed);
    let outcome = scenario.run_watched(seed, on_sample);
    let figures = |group| Figures::of(&scenario, &outcome, Some(group));
    let completion = |flow: &FlowOutcome| {
        Some(Completion {
            size: scenario.groups[flow.group].size_at(flow.start)?,
            // A simulated flow starts where a real one has spent a round trip on its handshake.
            time: flow.completion.map(|time| time + case.path.rtt),
        })
    };
    let mut run = Run::default();
    if let Workload::Site(_) = case.workload {
        run.figures = scenario.site_figures(&outcome);
    } else {
        run.figures = figures(0);
        run.figures.rival_mbit = case.rival.map(|_| figures(1).goodput_mbit);
        let counted = outcome.flows.iter().filter(|it| it.start >= case.warm_up);
        run.completions = counted.filter_map(completion).collect();
    }
    run
}

//! What the flags change in an experiment that has been read.

use anyhow::{Result, ensure};

use crate::config::fold;
use crate::lab::sim::{Experiment, Variant};
use crate::units::{Duration, seconds};

/// What a title gains if the algorithms run as published.
pub const PAPER: &str = " (paper = true)";

pub fn keep_variants(experiment: &mut Experiment, wanted: &[String]) -> Result<()> {
    let is_named = |case: &Variant, name: &String| fold(&case.variant) == fold(name);
    let cases = &mut experiment.cases;
    let at_first_point = cases.iter().filter(|case| case.point == cases[0].point);
    let known = Vec::from_iter(at_first_point.map(|case| &*case.variant));
    ensure!(
        known != [""],
        "the scenario has no variants; leave out --variant"
    );
    for name in wanted {
        ensure!(
            cases.iter().any(|case| is_named(case, name)),
            "--variant: the scenario has no {name:?}; choose from {known:?}"
        );
    }
    cases.retain(|case| wanted.iter().any(|name| is_named(case, name)));
    Ok(())
}

pub fn follow_papers(experiment: &mut Experiment) {
    let mut has_paper = false;
    for case in &mut experiment.cases {
        for group in &mut case.scenario.groups {
            if let Some(published) = group.algorithm.as_published() {
                group.algorithm = published;
                has_paper = true;
            }
        }
    }
    if has_paper {
        experiment.title += PAPER;
    } else {
        eprintln!("--paper changes nothing here: no flow runs areno, aira, mr-aimd or taimd");
    }
}

pub fn warm_up(experiment: &mut Experiment, length: Duration) -> Result<()> {
    for case in &mut experiment.cases {
        ensure!(
            length < case.scenario.duration,
            "--warm-up leaves nothing to measure: make it shorter than the run's {} s",
            seconds(case.scenario.duration)
        );
        case.scenario.warmup = length;
    }
    Ok(())
}

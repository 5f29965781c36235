//! `longhaul bench`: the algorithms beside Linux's own, on real kernel TCP.

mod args;
mod data_path;
mod results;

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::own_binary;
use crate::cli::report::{self, Format, Report};
use crate::lab::bench::{Bench, Event, Trial};
use crate::lab::figures::{Run, Summary};

pub use args::Args;

pub fn run(args: &Args) -> Result<()> {
    if args.data_path.data_path {
        return data_path::run(args);
    }
    args.data_path.ensure_absent()?;
    let (cases, mut bench) = (args.cases()?, Bench::new(own_binary()?)?);
    bench.jobs = args.jobs.map_or(bench.jobs, usize::from);
    let seeds = || (0..args.repeats).map(|repeat| args.seed.wrapping_add(repeat));
    let trials = Vec::from_iter(
        cases
            .iter()
            .flat_map(|case| seeds().map(move |seed| Trial { case, seed })),
    );
    let outcomes = measure(&bench, &trials)?;
    let by_case = cases.iter().zip(outcomes.chunks(args.repeats as usize));
    let summaries =
        by_case.filter_map(|(case, runs)| Some((case, Summary::of(runs.iter().flatten())?)));
    let report = Report::from_iter(summaries.flat_map(|(case, it)| results::rows(case, &it)));
    if args.format == Format::Table {
        report::print(&results::legend(&cases))?;
    }
    report::print(&report.render(args.format)?)?;

    let late = outcomes
        .iter()
        .flatten()
        .filter(|run| run.figures.is_late())
        .count();
    if late > 0 {
        eprintln!("\n{}", results::lateness(late, outcomes.len()));
    }
    let failed = outcomes.iter().filter(|it| it.is_err()).count();
    ensure!(failed == 0, "{failed} of {} runs failed", outcomes.len());
    Ok(())
}

/// Shows how far it has got: in a bar on a terminal, and a line for each batch elsewhere.
fn measure(bench: &Bench, trials: &[Trial<'_>]) -> Result<Vec<Result<Run>>> {
    let style = ProgressStyle::with_template("{bar:24} {elapsed:>3}  {wide_msg}")?;
    let bar = ProgressBar::new(trials.len() as u64).with_style(style);
    bar.enable_steady_tick(Duration::from_secs(1));
    let outcomes = bench.measure(trials, &|event| match event {
        Event::Batch(batch, done, left) => {
            let mut names = Vec::from_iter(batch.iter().map(|it| it.case.to_string()));
            names.dedup();
            let left = humantime::format_duration(Duration::from_secs(left.as_secs()));
            let state = format!(
                "{done}/{} runs done, {left} left: {}",
                trials.len(),
                names.join("; ")
            );
            if bar.is_hidden() || !std::io::stderr().is_terminal() {
                eprintln!("{state}");
            }
            bar.set_position(done as u64);
            bar.set_message(state);
        }
        Event::Failure(case, error) => bar.suspend(|| eprintln!("{case} failed: {error:#}")),
        Event::Goodputs(..) => {}
    });
    bar.finish_and_clear();
    eprintln!();
    Ok(outcomes)
}

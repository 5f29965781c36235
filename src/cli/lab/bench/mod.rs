//! `longhaul bench`: the algorithms beside Linux's own, on real kernel TCP.

mod args;
mod data_path;
mod results;

use std::time::Duration;

use anyhow::{Result, ensure};

use super::own_binary;
use crate::cli::progress::Progress;
use crate::cli::report::{self, Format};
use crate::lab::bench::{Bench, Event, Trial};
use crate::lab::emulator::LATE;
use crate::lab::figures::{Run, Summary};

pub use args::Args;

pub fn run(args: &Args) -> Result<()> {
    if args.data_path.data_path {
        return data_path::run(args);
    }
    args.data_path.ensure_absent()?;
    let (cases, mut bench) = (args.cases()?, Bench::new(own_binary()?)?);
    bench.jobs = args.jobs.map_or(bench.jobs, usize::from);
    let all = cases.len() as u64 * args.repeats;
    let seeds = || (0..args.repeats).map(|repeat| args.seed.wrapping_add(repeat));
    let trials = |case| seeds().map(move |seed| Trial { case, seed });
    let outcomes = measure(&bench, &Vec::from_iter(cases.iter().flat_map(trials)));
    let by_case = cases.iter().zip(outcomes.chunks(args.repeats as usize));
    let summaries =
        by_case.filter_map(|(case, runs)| Some((case, Summary::of(runs.iter().flatten())?)));
    let rows = summaries.flat_map(|(case, it)| results::rows(case, &it));
    if args.format == Format::Table {
        report::print(&results::legend(&cases))?;
    }
    report::print(&report::render(rows, args.format)?)?;

    let is_late = |run: &&Run| run.figures.is_late();
    let late = outcomes.iter().flatten().filter(is_late).count();
    if late > 0 {
        eprintln!(
            "\nwarning: in {late} of {all} runs this machine could not keep up, and the emulator \
             delivered many packets over {} ms late. Such runs count only where a case has no others, \
             and its row then says so. Use fewer --jobs, a slower path or an idle machine.",
            LATE.total_millis()
        );
    }
    let failed = outcomes.iter().filter(|it| it.is_err()).count();
    ensure!(failed == 0, "{failed} of {all} runs failed");
    Ok(())
}

fn measure(bench: &Bench, trials: &[Trial<'_>]) -> Vec<Result<Run>> {
    let (progress, all) = (Progress::new(), trials.len());
    let outcomes = bench.measure(trials, &|event| match event {
        Event::Batch(batch, done, left) => {
            let mut names = Vec::from_iter(batch.iter().map(|it| it.case.to_string()));
            names.dedup();
            let (names, left) = (names.join("; "), Duration::from_secs(left.as_secs()));
            let left = humantime::format_duration(left);
            progress.move_to(done as f64 / all as f64);
            progress.announce(format!("{done}/{all} runs done, {left} left: {names}"));
        }
        Event::Failure(case, error) => progress.warn(&format!("{case} failed: {error:#}")),
        Event::Goodputs(..) => {}
    });
    drop(progress);
    eprintln!();
    outcomes
}

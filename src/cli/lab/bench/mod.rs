//! `longhaul bench`: the algorithms beside Linux's own, on real kernel TCP.

mod args;
mod data_path;
mod results;
mod site;
mod transfers;

use std::io::IsTerminal;
use std::num::NonZero;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::cli::report::{self, Format};
use crate::lab::bench::{self, Case, Figures, Summary, Trial};
use crate::lab::privilege;

pub use args::Args;

pub fn run(args: &Args) -> Result<()> {
    if args.data_path.data_path {
        return data_path::run(args);
    }
    args.data_path.ensure_absent()?;
    if let Some(load) = args.site.site {
        return site::run(args, load);
    }
    if let Some(load) = args.transfers.load()? {
        return transfers::run(args, &load);
    }
    let (cases, binary) = (args.cases()?, prepare()?);
    let outcomes = run_all(args, &cases, |trial| trial.run_flows(&binary))?;
    let mut rows = Vec::new();
    for (case, runs) in cases.iter().zip(outcomes.chunks(args.repeats as usize)) {
        let finished: Vec<_> = runs.iter().flatten().copied().collect();
        rows.extend(Summary::of(&finished).map(|summary| (case, summary)));
    }
    if args.format == Format::Table {
        report::print(&results::legend(&args.paths()?))?;
    }
    report::print(&results::report(&rows).render(args.format)?)?;
    conclude(&outcomes, Figures::is_late)
}

/// The runs that count, and whether they were late. Late ones count only if there are no others.
fn counted<T>(runs: &[Option<T>], is_late: fn(&T) -> bool) -> (Vec<&T>, bool) {
    let mut runs = Vec::from_iter(runs.iter().flatten());
    let all_late = runs.iter().all(|run| is_late(run));
    runs.retain(|run| all_late || !is_late(run));
    let is_late = all_late && !runs.is_empty();
    (runs, is_late)
}

/// Warns of late runs, and fails if any run did.
fn conclude<T>(outcomes: &[Option<T>], is_late: fn(&T) -> bool) -> Result<()> {
    let finished = outcomes.iter().flatten();
    let late = finished.clone().filter(|run| is_late(run)).count();
    if late > 0 {
        eprintln!("\n{}", results::lateness(late, outcomes.len()));
    }
    let failed = outcomes.len() - finished.count();
    ensure!(failed == 0, "{failed} of {} runs failed", outcomes.len());
    Ok(())
}

/// Readies this process to build networks, and returns the gateway's program.
fn prepare() -> Result<PathBuf> {
    privilege::acquire()?;
    // Each flow takes several descriptors, and the usual soft limit is 1,024.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    super::own_binary()
}

/// Each case's runs in turn. One that fails is reported at once, and does not cost the others.
fn run_all<T: Send>(
    args: &Args,
    cases: &[Case],
    run_one: impl Fn(Trial<'_>) -> Result<T> + Sync,
) -> Result<Vec<Option<T>>> {
    let mut trials = Vec::new();
    for case in cases {
        let seeds = (0..args.repeats).map(|repeat| args.seed.wrapping_add(repeat));
        trials.extend(seeds.map(|seed| Trial { case, seed }));
    }
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let batches = bench::batches(&trials, args.jobs.map_or(cores, usize::from), cores);
    let time_for = |batches: usize| {
        let seconds = (args.duration * batches as u32).as_secs();
        humantime::format_duration(Duration::from_secs(seconds))
    };
    let total = trials.len();
    eprintln!("This will take about {}.", time_for(batches.len()));

    let style = ProgressStyle::with_template("{bar:24} {elapsed:>3}  {wide_msg}")?;
    let bar = ProgressBar::new(total as u64).with_style(style);
    bar.enable_steady_tick(Duration::from_secs(1));
    let mut outcomes = Vec::new();
    for (index, batch) in batches.iter().enumerate() {
        let mut names: Vec<_> = batch.iter().map(|run| results::name(run.case)).collect();
        names.dedup();
        let (done, left) = (outcomes.len(), time_for(batches.len() - index));
        let state = format!(
            "{done}/{total} runs done, {left} left: {}",
            names.join("; ")
        );
        if bar.is_hidden() || !std::io::stderr().is_terminal() {
            eprintln!("{state}");
        }
        bar.set_message(state);
        for (trial, outcome) in batch.iter().zip(bench::run(batch, &run_one)) {
            if let Err(error) = &outcome {
                bar.suspend(|| eprintln!("{} failed: {error:#}", results::name(trial.case)));
            }
            outcomes.push(outcome.ok());
            bar.inc(1);
        }
    }
    bar.finish_and_clear();
    eprintln!();
    Ok(outcomes)
}

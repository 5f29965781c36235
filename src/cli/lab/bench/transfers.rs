//! `longhaul bench --transfers`: completion times by size.

use anyhow::{Context, Result};

use super::{Args, conclude, prepare, results, run_all};
use crate::cli::lab::{bottleneck_field, transfers};
use crate::cli::report::{self, Cell, Field, Format, Report};
use crate::lab::bench::{Case, TransferRun};
use crate::lab::transfers::{SizeSummary, TransferLoad};

pub fn run(args: &Args, load: &TransferLoad) -> Result<()> {
    let (cases, paths) = (args.cases()?, args.paths()?);
    for (name, path) in &paths {
        let checked = load.check(path, args.duration.into());
        checked.with_context(|| format!("--transfers on the path {name}"))?;
    }
    let binary = prepare()?;
    let outcomes = run_all(args, &cases, |trial| trial.run_transfers(load, &binary))?;
    let by_case = cases.iter().zip(outcomes.chunks(args.repeats as usize));
    let report = Report::from_iter(by_case.flat_map(|(case, runs)| rows(case, load, runs)));
    if args.format == Format::Table {
        report::print(&(results::legend(&paths) + &transfers::legend(load)))?;
    }
    report::print(&report.render(args.format)?)?;
    conclude(&outcomes, TransferRun::is_late)
}

/// The runs' transfers are pooled.
fn rows(case: &Case, load: &TransferLoad, runs: &[Option<TransferRun>]) -> Vec<Vec<Field>> {
    let (runs, is_late) = super::counted(runs, TransferRun::is_late);
    if runs.is_empty() {
        return Vec::new();
    }
    let completions = Vec::from_iter(runs.iter().flat_map(|run| &run.completions).copied());
    let row = |summary| {
        let mut row = vec![
            ("path", "Path", Cell::text(case.path_name)),
            ("sender", "Sender", Cell::text(&case.sender)),
            bottleneck_field(case.shared_bottleneck),
        ];
        row.extend(results::path_fields(&case.path));
        row.push(results::duration_field(case));
        row.extend(transfers::fields(load, summary));
        row.extend(results::run_fields(runs.len(), is_late));
        row
    };
    let summaries = SizeSummary::of(&completions, &load.sizes, &case.path);
    summaries.iter().map(row).collect()
}

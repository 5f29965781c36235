//! `longhaul bench --site`: goodput both ways, and the delay under that load.

use anyhow::Result;

use super::{Args, conclude, prepare, results, run_all};
use crate::cli::lab::site;
use crate::cli::report::{self, Cell, Field, Format, Report};
use crate::lab::bench::{Case, SiteRun};
use crate::lab::site::{SiteFigures, SiteGateway, SiteLoad};

pub fn run(args: &Args, load: SiteLoad) -> Result<()> {
    let (cases, binary) = (args.site_cases(load)?, prepare()?);
    let outcomes = run_all(args, &cases, |trial| trial.run_site(load, &binary))?;
    let by_case = cases.iter().zip(outcomes.chunks(args.repeats as usize));
    let rows = by_case.zip(SiteGateway::ALL.into_iter().cycle());
    let report =
        Report::from_iter(rows.map(|((case, runs), gateway)| row(case, load, gateway, runs)));
    if args.format == Format::Table {
        report::print(&(results::legend(&args.paths()?) + &site::legend(load)))?;
    }
    report::print(&report.render(args.format)?)?;
    conclude(&outcomes, SiteRun::is_late)
}

fn row(case: &Case, load: SiteLoad, gateway: SiteGateway, runs: &[Option<SiteRun>]) -> Vec<Field> {
    let (runs, is_late) = super::counted(runs, SiteRun::is_late);
    let figures = Vec::from_iter(runs.iter().map(|run| run.figures));
    let mut row = vec![("path", "Path", Cell::text(case.path_name))];
    row.extend(results::path_fields(&case.path));
    row.push(results::duration_field(case));
    row.extend(site::fields(load, gateway, &SiteFigures::medians(&figures)));
    row.extend(results::run_fields(runs.len(), is_late));
    row
}

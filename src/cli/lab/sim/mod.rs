//! `longhaul sim`: the papers' experiments, or a user's own path, in simulated time.

mod adjust;
mod rows;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, bail};

use super::path_flags::PathFlags;
use super::workload::{self, WorkloadFlags};
use crate::cli::progress::Progress;
use crate::cli::report::{self, Field, Format, fields, print};
use crate::config::{Document, closest, fold};
use crate::congestion::Algorithm;
use crate::lab::case::{Case, Workload};
use crate::lab::plot;
use crate::lab::sender::{Linux, Sender};
use crate::lab::sim::{self, Comparison, Experiment, Finding, NAMED, Overrides, values};
use crate::units::Duration;

#[derive(Debug, clap::Args)]
#[command(
    arg_required_else_help = true,
    after_help = "Examples:
  longhaul sim --rate 50Mbit --rtt 600ms --loss 0.1%
  longhaul sim --path lossy --transfers --shared-bottleneck
  longhaul sim --rate 8Mbit --reverse-rate 40Mbit --rtt 20ms --buffer 500kB --site
  longhaul sim areno-loss --plots plots
  longhaul sim areno-loss --paper --variant areno
  longhaul sim aira-rtt --show > mine.toml; longhaul sim mine.toml --format csv"
)]
pub struct Args {
    /// A scenario: one of the names that --list prints, or a TOML file
    #[arg(conflicts_with_all = [WorkloadFlags::GROUP, PathFlags::GROUP])]
    scenario: Option<PathBuf>,
    /// List the named scenarios
    #[arg(long, conflicts_with_all = ["scenario", WorkloadFlags::GROUP, PathFlags::GROUP])]
    list: bool,
    /// Print a named scenario's file, as a start for your own
    #[arg(long, requires = "scenario", conflicts_with = "transfers")]
    show: bool,
    /// Other values for the scenario's sweep
    #[arg(long, value_name = "A,B", value_delimiter = ',', requires = "scenario")]
    #[arg(conflicts_with = "transfers")]
    sweep: Vec<String>,
    /// Run only these variants of the scenario
    #[arg(long, value_name = "A,B", value_delimiter = ',', requires = "scenario")]
    #[arg(conflicts_with_all = ["list", "show", WorkloadFlags::GROUP, PathFlags::GROUP])]
    variant: Vec<String>,
    /// Run areno, aira, mr-aimd and taimd as they were published, with `paper = true`
    #[arg(long, conflicts_with_all = ["list", "show", "site", "pair"])]
    paper: bool,
    /// Simulated time for each run
    #[arg(long, value_parser = values::duration, allow_hyphen_values = true)]
    duration: Option<Duration>,
    /// How much of each run's beginning to leave out of the figures
    #[arg(long, value_parser = values::moment, allow_hyphen_values = true)]
    warm_up: Option<Duration>,
    /// How many seeds each case is run with
    #[arg(long, value_parser = values::seeds, allow_hyphen_values = true)]
    seeds: Option<u64>,
    /// The first of the seeds [default: 1]
    #[arg(long)]
    seed: Option<u32>,
    /// How to print the results
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
    /// Write SVG plots into this directory
    #[arg(long, value_name = "DIR", conflicts_with_all = ["transfers", "site", "pair"])]
    plots: Option<PathBuf>,
    #[command(flatten)]
    workload: WorkloadFlags,
    #[command(flatten)]
    path: PathFlags,
}

pub fn run(args: &Args) -> Result<()> {
    match &args.scenario {
        _ if args.list => list(args.format),
        Some(name) if args.show => {
            let text = named(name).context("--show takes one of the names that --list prints")?;
            print(text)
        }
        Some(scenario) => run_scenario(args, scenario),
        None => run_own_path(args),
    }
}

fn list(format: Format) -> Result<()> {
    let row = |&(name, text): &(&str, &str)| {
        let experiment = Experiment::read(&Document::parse(name, text)?, &Overrides::default())?;
        Ok(fields! {
            "name" "Name": name,
            "title" "Experiment": experiment.title,
        })
    };
    let rows: Vec<_> = NAMED.iter().map(row).collect::<Result<_>>()?;
    print(&report::render(rows, format)?)
}

fn run_scenario(args: &Args, scenario: &std::path::Path) -> Result<()> {
    let experiment = args.adjust(Experiment::read(&open(scenario)?, &args.overrides())?)?;
    let findings = simulate(args, &experiment)?;
    args.print(rows::findings(&experiment, &findings))?;
    let stem = scenario.file_stem().unwrap_or_default().to_string_lossy();
    draw(args, &stem, &experiment, &findings)
}

fn run_own_path(args: &Args) -> Result<()> {
    let advice = "name a scenario that --list prints, or describe a path";
    let path = args.path.one_path().context(advice)?;
    let usual = Comparison::default_duration(&path.1);
    let duration = args.duration.unwrap_or(usual);
    let host = args.workload.case(path, duration, args.warm_up)?;
    let case = |it: Algorithm| {
        let algorithm = it.as_published().filter(|_| args.paper).unwrap_or(it);
        host.by(Sender::Gateway(algorithm), args.workload.sharing())
    };
    let gateways = Algorithm::all().into_iter().map(case);
    let title = host.path.to_string() + if args.paper { adjust::PAPER } else { "" };
    match host.workload {
        Workload::Site(_) | Workload::Browsing => measure(args, &title, &host.deployments()),
        Workload::Transfers(_) => measure(args, &title, &Vec::from_iter(gateways)),
        _ => compare(args, title, gateways),
    }
}

/// Each of the cases alone and beside Reno.
fn compare(args: &Args, title: String, cases: impl Iterator<Item = Case>) -> Result<()> {
    let both = cases.flat_map(|it| [it.clone(), it.beside(Linux::Reno)]);
    let experiment = Experiment {
        title,
        ..Experiment::of(&Vec::from_iter(both), args.overrides().seed_range(None))
    };
    let findings = simulate(args, &experiment)?;
    let comparison = Comparison::new(&findings);
    args.print(rows::standings(&comparison))?;
    if args.format == Format::Table {
        print(&rows::advice(&comparison))?;
    }
    draw(args, "path", &experiment, &findings)
}

fn measure(args: &Args, title: &str, cases: &[Case]) -> Result<()> {
    let (seeds, progress) = (args.overrides().seed_range(None), Progress::new());
    let summaries = sim::measure(cases, seeds.clone(), |part| progress.advance(part))?;
    drop(progress);
    if let Some(case) = cases.first().filter(|_| args.format == Format::Table) {
        let runs = rows::runs(&seeds, Some((case.duration, case.warm_up)));
        let legend = workload::legend(&case.workload);
        print(&format!("{title}\n{runs}\n\n{legend}"))?;
    }
    let rows = cases.iter().zip(&summaries).flat_map(|(case, summary)| {
        let rows = workload::rows(case, summary).into_iter();
        rows.map(|row| [workload::sender_fields(case), row].concat())
    });
    args.print(rows)
}

fn open(scenario: &std::path::Path) -> Result<Document> {
    let typed = scenario.to_string_lossy();
    if let Some(text) = named(scenario) {
        return Ok(Document::parse(&typed, text)?);
    }
    if !scenario.exists() && !typed.contains(['/', '.']) {
        let names: Vec<_> = NAMED.iter().map(|&(name, _)| name).collect();
        let advice = match closest(&typed, &names) {
            Some(name) => format!("did you mean {name:?}?"),
            None if values::named_path(&typed).is_ok() => format!("try --path {typed}"),
            None => "--list prints the names".into(),
        };
        bail!("{typed:?} is neither a named scenario nor a file; {advice}");
    }
    Ok(Document::open(scenario)?)
}

fn named(typed: &std::path::Path) -> Option<&'static str> {
    let typed = fold(typed.to_str()?);
    let (_, text) = NAMED.iter().find(|(name, _)| fold(name) == typed)?;
    Some(text)
}

fn simulate<'a>(args: &Args, experiment: &'a Experiment) -> Result<Vec<Finding<'a>>> {
    experiment.check()?;
    // Before the run, so that a bad directory does not waste it.
    if let Some(directory) = &args.plots {
        std::fs::create_dir_all(directory)
            .with_context(|| format!("--plots: cannot make the directory {directory:?}"))?;
    }
    if args.format == Format::Table {
        print(&rows::heading(experiment))?;
    }
    let (began, progress) = (Instant::now(), Progress::new());
    let findings = experiment.run(|part| progress.advance(part))?;
    drop(progress);
    let millions = findings.iter().map(|each| each.packets).sum::<u64>() as f64 / 1e6;
    let seconds = began.elapsed().as_secs_f64();
    eprintln!("Simulated {millions:.1} million data packets in {seconds:.1} s");
    Ok(findings)
}

fn draw(args: &Args, stem: &str, experiment: &Experiment, findings: &[Finding<'_>]) -> Result<()> {
    let Some(directory) = &args.plots else {
        return Ok(());
    };
    let figures = plot::figures(experiment, findings);
    if figures.is_empty() {
        bail!("--plots: there are too many flows to draw; lower a count, or drop a variant");
    }
    for (name, figure) in figures {
        let file = directory.join(format!("{stem}-{name}.svg"));
        std::fs::write(&file, figure.to_svg()?)
            .with_context(|| format!("cannot write {file:?}"))?;
        eprintln!("Wrote {}", file.display());
    }
    Ok(())
}

impl Args {
    fn print(&self, rows: impl IntoIterator<Item = Vec<Field>>) -> Result<()> {
        print(&report::render(rows, self.format)?)
    }

    fn adjust(&self, mut experiment: Experiment) -> Result<Experiment> {
        if !self.variant.is_empty() {
            adjust::keep_variants(&mut experiment, &self.variant)?;
        }
        if self.paper {
            adjust::follow_papers(&mut experiment);
        }
        if let Some(warm_up) = self.warm_up {
            adjust::warm_up(&mut experiment, warm_up)?;
        }
        Ok(experiment)
    }

    fn overrides(&self) -> Overrides {
        let directory = self.scenario.as_ref().and_then(|file| file.parent());
        Overrides {
            duration: self.duration,
            seeds: self.seeds,
            first_seed: self.seed.map(u64::from),
            points: self.sweep.iter().map(|text| text.trim().into()).collect(),
            directory: directory.map(PathBuf::from).unwrap_or_default(),
        }
    }
}

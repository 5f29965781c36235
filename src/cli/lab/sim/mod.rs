//! `longhaul sim`: the papers' experiments, or a user's own path, in simulated time.

mod adjust;
mod progress;
mod rows;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use smoltcp::time::Duration;

use super::link_flags::LinkFlags;
use super::site::{self, SiteFlags};
use super::transfers::{self, TransferFlags};
use crate::cli::report::{Cell, Format, Report, print};
use crate::config::{Document, closest, fold};
use crate::lab::link::QueueKind;
use crate::lab::path::{FULL_FRAME, Path};
use crate::lab::plot;
use crate::lab::sim::{Comparison, Experiment, Finding, Group, NAMED, Overrides, values};
use crate::lab::site::{SiteGateway, SiteLoad, WARM_UP_DIVISOR};
use crate::lab::transfers::TransferLoad;
use crate::units::{Fraction, Rate};
use progress::Progress;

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
    #[arg(conflicts_with_all = ["OwnPath", "site", TransferFlags::GROUP, LinkFlags::GROUP])]
    scenario: Option<PathBuf>,
    /// List the named scenarios
    #[arg(long, conflicts_with_all = ["scenario", "OwnPath", "site", TransferFlags::GROUP, LinkFlags::GROUP])]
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
    #[arg(conflicts_with_all = ["list", "show", "OwnPath", LinkFlags::GROUP])]
    variant: Vec<String>,
    /// Run areno, aira, mr-aimd and taimd as they were published, with `paper = true`
    #[arg(long, conflicts_with_all = ["list", "show", "site"])]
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
    #[arg(long, value_name = "DIR", conflicts_with_all = ["transfers", "site"])]
    plots: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Your own path")]
    own: OwnPath,
    #[command(flatten)]
    transfers: TransferFlags,
    #[command(flatten)]
    site: SiteFlags,
    #[command(flatten)]
    link: LinkFlags,
}

#[derive(Debug, clap::Args)]
struct OwnPath {
    /// The path's capacity
    #[arg(long, value_parser = values::rate, allow_hyphen_values = true)]
    rate: Option<Rate>,
    /// Its round-trip time with empty queues
    #[arg(long, value_parser = values::rtt, allow_hyphen_values = true)]
    rtt: Option<Duration>,
    /// Random loss in the direction of the data [default: 0%]
    #[arg(long, allow_hyphen_values = true)]
    loss: Option<Fraction>,
    /// The bottleneck's buffer, such as "100 packets" or 1MB [default: 1BDP]
    #[arg(long, allow_hyphen_values = true)]
    buffer: Option<String>,
    /// drop-tail, red or mark-only (or mark) [default: drop-tail]
    #[arg(long, value_parser = values::queue)]
    queue: Option<QueueKind>,
    /// The most extra delay that a packet meets in each direction
    #[arg(long, value_parser = values::delay, allow_hyphen_values = true)]
    jitter: Option<Duration>,
    /// Flows at once [default: 1]
    #[arg(long, value_parser = values::flows, allow_hyphen_values = true)]
    #[arg(conflicts_with = "transfers")]
    flows: Option<usize>,
    /// Let the flows share one rate estimate and one pace, where the algorithm can
    #[arg(long)]
    shared_bottleneck: bool,
    /// Start from a named path, such as lossy, satellite or leo
    #[arg(long, value_name = "NAME", value_parser = values::named_path)]
    path: Option<(&'static str, Path)>,
}

pub fn run(args: &Args) -> Result<()> {
    match &args.scenario {
        _ if args.list => list(args.format),
        Some(name) if args.show => {
            let text = named(name).context("--show takes one of the names that --list prints")?;
            print(text)
        }
        Some(scenario) => run_scenario(args, scenario),
        None => match (args.transfers.load()?, args.site.site) {
            (Some(load), _) => time_transfers(args, &load),
            (None, Some(load)) => load_site(args, load),
            (None, None) => compare(args),
        },
    }
}

fn list(format: Format) -> Result<()> {
    let row = |&(name, text): &(&str, &str)| {
        let experiment = Experiment::read(&Document::parse(name, text)?, &Overrides::default())?;
        Ok(vec![
            ("name", "Name", Cell::text(name)),
            ("title", "Experiment", Cell::text(experiment.title)),
        ])
    };
    let report: Report = NAMED.iter().map(row).collect::<Result<_>>()?;
    print(&report.render(format)?)
}

fn run_scenario(args: &Args, scenario: &std::path::Path) -> Result<()> {
    let experiment = args.adjust(Experiment::read(&open(scenario)?, &args.overrides())?)?;
    let findings = simulate(args, &experiment)?;
    print(&rows::findings(&experiment, &findings).render(args.format)?)?;
    let stem = scenario.file_stem().unwrap_or_default().to_string_lossy();
    draw(args, &stem, &experiment, &findings)
}

fn compare(args: &Args) -> Result<()> {
    let path = args.own.path(&args.link)?;
    let duration = args.duration.unwrap_or(Comparison::default_duration(&path));
    let seeds = args.overrides().seed_range(None);
    let experiment = args.adjust(Comparison::plan(&path, args.own.senders(), duration, seeds))?;
    let findings = simulate(args, &experiment)?;
    let comparison = Comparison::new(&findings);
    print(&rows::standings(&comparison).render(args.format)?)?;
    if args.format == Format::Table {
        print(&rows::advice(&comparison))?;
    }
    draw(args, "path", &experiment, &findings)
}

fn time_transfers(args: &Args, load: &TransferLoad) -> Result<()> {
    let path = args.own.path(&args.link)?;
    let duration = args.duration.unwrap_or(Comparison::default_duration(&path));
    load.check(&path, duration).context("--transfers")?;
    let seeds = args.overrides().seed_range(None);
    let experiment = args.adjust(load.plan(&path, args.own.senders(), duration, seeds))?;
    let progress = Progress::new();
    let findings = load.simulate(&experiment, |part| progress.advance(part))?;
    progress.finish();
    if args.format == Format::Table {
        print(&(rows::heading(&experiment) + &transfers::legend(load)))?;
    }
    print(&rows::completion_times(load, &findings).render(args.format)?)
}

fn load_site(args: &Args, load: SiteLoad) -> Result<()> {
    let path = args.own.path(&args.link)?;
    let duration = args.duration.unwrap_or(Comparison::default_duration(&path));
    let warm_up = args.warm_up.unwrap_or(duration / WARM_UP_DIVISOR);
    if warm_up >= duration {
        bail!("--warm-up leaves nothing to measure: make it shorter than --duration");
    }
    let experiment = load.plan(&path, warm_up, duration, args.overrides().seed_range(None));
    let findings = SiteGateway::ALL.into_iter().zip(experiment.run_site()?);
    if args.format == Format::Table {
        print(&(rows::heading(&experiment) + &site::legend(load)))?;
    }
    let rows = findings.map(|(gateway, figures)| site::fields(load, gateway, &figures));
    print(&Report::from_iter(rows).render(args.format)?)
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
    progress.finish();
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

impl OwnPath {
    fn senders(&self) -> Vec<Group> {
        Comparison::senders(self.flows.unwrap_or(1), self.shared_bottleneck)
    }

    fn path(&self, link: &LinkFlags) -> Result<Path> {
        let described = self.rate.or(link.recorded_rate()).zip(self.rtt);
        let named = self.path.clone().map(|(_, path)| path);
        let mut path = named
            .or(described.map(|(rate, rtt)| Path::clean(rate, rtt)))
            .context("give both --rate and --rtt, or name a scenario; --list prints the names")?;
        path.rate = self.rate.unwrap_or(path.rate);
        path.rtt = self.rtt.unwrap_or(path.rtt);
        path.outbound_loss = self.loss.unwrap_or(path.outbound_loss);
        path.faults.jitter = self.jitter.unwrap_or_default();
        link.apply(&mut path)?;
        if let Some(text) = &self.buffer {
            path.buffer = Some(values::room(text, &path, FULL_FRAME).context("--buffer")?);
        }
        if let Some(kind) = self.queue {
            path.queue = kind.for_buffer(path.outbound().buffer);
        }
        Ok(path)
    }
}

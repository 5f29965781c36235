//! `longhaul bench --data-path`: its own flags, and what it prints.

use anyhow::{Result, bail, ensure};
use clap::{Args as _, ValueEnum, value_parser};

use super::Args;
use crate::cli::lab::own_binary;
use crate::cli::lab::path_flags::PathFlags;
use crate::cli::report::{self, Field, fields};
use crate::lab::bench::Bench;
use crate::lab::bench::data_path::{Contender, MOST_IDLE_FLOWS, Plan, Row, Subject, Work};

const DEFAULT_IDLE_FLOWS: u32 = 100_000;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "The data path")]
pub struct Flags {
    /// Measure the gateway's speed and cost beside plain forwarding and HAProxy, by default in
    /// 3 repeats of 2s
    #[arg(long, conflicts_with_all = [
        "ecn", "algorithm", "rival", "flows", "stagger", "warm_up", "seed", "jobs", "then",
        "shared_bottleneck", "transfers", "load", "site", "pair",
    ])]
    #[arg(conflicts_with_all = path_flags())]
    pub data_path: bool,
    /// What to measure [default: all]
    #[arg(long, value_enum, value_delimiter = ',', ignore_case = true)]
    work: Vec<Work>,
    /// What carries the traffic [default: all that the work is compared on]
    #[arg(long, value_enum, value_delimiter = ',', ignore_case = true)]
    through: Vec<Contender>,
    /// The gateway's `workers` setting [default: the gateway's own]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    workers: Option<u16>,
    /// The flows of the idle work. Half as many crowd the gateway, and the flows work has a 200th
    /// and a 20th [default: 100000]
    #[arg(long, value_parser = value_parser!(u32).range(200..=i64::from(MOST_IDLE_FLOWS)))]
    idle_flows: Option<u32>,
}

/// One by one, since a conflict with their group would list them all, and not the one at fault.
fn path_flags() -> Vec<clap::Id> {
    let command = PathFlags::augment_args(clap::Command::new("bench"));
    let flags = command.get_arguments();
    flags.map(|flag| flag.get_id().clone()).collect()
}

/// A work that fails is reported at once, and does not cost the others.
pub fn run(args: &Args) -> Result<()> {
    let events = args.data_path.events()?;
    args.data_path.ensure_used(&events)?;
    let plan = Plan {
        binary: Bench::new(own_binary()?)?.binary,
        workers: args.data_path.workers,
        duration: args.duration,
        repeats: args.repeats,
        idle_flows: args.data_path.idle_flows.unwrap_or(DEFAULT_IDLE_FLOWS),
    };
    let subjects = Vec::from_iter(events.iter().flat_map(|(_, subjects)| subjects).copied());
    plan.check(&subjects)?;
    let seconds = plan.duration.as_secs() * plan.repeats * subjects.len() as u64;
    eprintln!("The samples will take {seconds} s.");

    let (mut crowded, mut rows, mut failed) = (None, Vec::new(), 0);
    for (index, (work, subjects)) in events.iter().enumerate() {
        eprintln!("{}/{}: {work}", index + 1, events.len());
        match plan.measure(*work, subjects, &mut crowded) {
            Ok(measured) => rows.extend(measured),
            Err(error) => {
                eprintln!("{work} failed: {error:#}");
                failed += 1;
            }
        }
    }
    eprintln!();
    let table = rows.iter().map(|row| columns(row, &rows));
    report::print(&report::render(table, args.format)?)?;
    ensure!(failed == 0, "{failed} of {} works failed", events.len());
    Ok(())
}

impl Flags {
    /// Clap's `requires` will not do: it is waived beside any flag that `--data-path` conflicts with.
    pub fn ensure_absent(&self) -> Result<()> {
        for (flag, is_given) in [
            ("--work", !self.work.is_empty()),
            ("--through", !self.through.is_empty()),
            ("--workers", self.workers.is_some()),
            ("--idle-flows", self.idle_flows.is_some()),
        ] {
            ensure!(
                !is_given,
                "{flag} has no effect without --data-path; add that, or leave {flag} out"
            );
        }
        Ok(())
    }

    fn events(&self) -> Result<Vec<(Work, Vec<Subject>)>> {
        let mut events = Vec::new();
        let works = Work::value_variants().iter();
        for &work in works.filter(|work| admits(&self.work, work)) {
            let mut subjects = work.subjects();
            subjects.retain(|subject| match subject.through {
                Contender::GatewayState | Contender::GatewayPassing => {
                    self.through.contains(&subject.through)
                }
                _ => admits(&self.through, &subject.through),
            });
            if !subjects.is_empty() {
                events.push((work, subjects));
            } else if self.work.contains(&work) {
                bail!(
                    "nothing in --through does the work {work}: add gateway, or leave --through out"
                );
            }
        }
        Ok(events)
    }

    fn ensure_used(&self, events: &[(Work, Vec<Subject>)]) -> Result<()> {
        let subjects = || events.iter().flat_map(|(_, subjects)| subjects);
        let takes_part = |contender| subjects().any(|it| it.through == contender);
        if let Some(&unused) = self.through.iter().find(|&&each| !takes_part(each)) {
            let name = Subject::from(unused);
            bail!("--through {name} does nothing in --work: add the work up, or leave {name} out");
        }
        let is_crowded = takes_part(Contender::GatewayCrowded);
        ensure!(
            self.workers.is_none() || subjects().any(|it| it.through.is_gateway()),
            "--workers has no effect without the gateway: add it to --through, or leave --workers out"
        );
        let counts_flows = |(work, _): &(Work, _)| matches!(work, Work::Idle | Work::Flows);
        ensure!(
            self.idle_flows.is_none() || is_crowded || events.iter().any(counts_flows),
            "--idle-flows has no effect without the work idle or flows, or gateway-crowded: \
             add one, or leave --idle-flows out"
        );
        Ok(())
    }
}

/// To choose nothing is to choose all.
fn admits<T: PartialEq>(chosen: &[T], value: &T) -> bool {
    chosen.is_empty() || chosen.contains(value)
}

fn columns(row: &Row, rows: &[Row]) -> Vec<Field> {
    let (unit, decimals) = (row.measure.label(), row.measure.decimals());
    let yardstick = row.work.yardstick(row.subject);
    let ratio = yardstick.and_then(|other| row.ratio_to(other, rows));
    let beside_splice = [Contender::Gateway, Contender::GatewayPassing];
    let of_splice = row.ratio_to(Contender::HaproxySplice.into(), rows);
    let of_splice = of_splice.filter(|_| beside_splice.contains(&row.subject.through));
    fields! {
        "work" "Work": row.work.to_string(),
        "through" "Through": row.subject.to_string(),
        "median" "Median": (row.median, decimals),
        "unit" "Unit": unit,
        "min" "Least": (row.range[0], decimals),
        "max" "Most": (row.range[1], decimals),
        "cpu_percent" "CPU %": (row.cores.map(|cores| 100.0 * cores), 2),
        "ratio" "Ratio": (ratio, 2),
        "ratio_to" "To": ratio.and(yardstick).map(|it| it.to_string()),
        "ratio_to_splice" "To splice": (of_splice, 2),
        "cpu_seconds_per_gb" "CPU s/GB": (row.cost.proxy, 2),
        "machine_cpu_seconds_per_gb" "All s/GB": (row.cost.machine, 2),
    }
}

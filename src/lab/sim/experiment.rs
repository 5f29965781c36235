//! Several scenarios to compare, each run over several seeds on every core.

use std::ops::Range;

use super::engine::SAMPLES;
use super::outcome::Outcome;
use super::parallel;
use super::scenario::Scenario;
use crate::lab::figures::Figures;

/// An hour or so of one core.
const MOST_PACKETS: u64 = 10_000_000_000;
/// A few hundred megabytes for each run that is under way.
const MOST_HELD: u64 = 2_000_000;
/// Flows, summed over all runs. Each is sampled however little it sends.
const MOST_FLOWS: u64 = 2_000_000;
/// The samples of an experiment with more flows than this are too many to keep or to draw.
const MOST_TRACED: usize = 5000;

#[derive(Debug, Clone, PartialEq)]
pub struct Experiment {
    pub title: String,
    /// The name of the variable that is swept.
    pub sweep: Option<String>,
    pub cases: Vec<Variant>,
    pub seeds: Range<u64>,
}

/// One variant at one point of the sweep.
#[derive(Debug, Clone, PartialEq)]
pub struct Variant {
    pub variant: String,
    pub point: Option<String>,
    pub scenario: Scenario,
}

/// What a case gave, over all seeds.
#[derive(Debug, Clone)]
pub struct Finding<'a> {
    pub case: &'a Variant,
    /// In the order of the scenario's groups.
    pub groups: Vec<Figures>,
    pub total: Figures,
    /// The first seed's run.
    pub trace: Option<Outcome>,
    /// Data segments simulated.
    pub packets: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TooMuchWork {
    #[error(
        "this could take {0} packets, and the limit is {MOST_PACKETS}; lower the rate, the duration or the seeds"
    )]
    Packets(u64),
    #[error(
        "the links would hold {0} packets at once, and the limit is {MOST_HELD}; lower the rate, the rtt or the buffer"
    )]
    Held(u64),
    #[error(
        "the runs have {0} flows in all, and the limit is {MOST_FLOWS}; lower the count or the seeds"
    )]
    Flows(u64),
}

struct Run {
    case: usize,
    seed: u64,
    groups: Vec<Figures>,
    total: Figures,
    trace: Option<Outcome>,
    packets: u64,
}

impl Experiment {
    /// Tells `advance` of each further part of the work that is done. The parts add up to 1.
    pub fn run(&self, advance: impl Fn(f64) + Sync) -> Result<Vec<Finding<'_>>, TooMuchWork> {
        self.check()?;
        let run = |&(case, seed): &(usize, u64)| self.run_one(case, seed, &advance);
        let mut runs = parallel::map(&self.jobs(), run);
        runs.sort_by_key(|run| (run.case, run.seed));
        let by_case = runs.chunk_by_mut(|one, other| one.case == other.case);
        Ok(by_case.map(|runs| self.finding(runs)).collect())
    }

    pub fn check(&self) -> Result<(), TooMuchWork> {
        let held = self.cases.iter().map(|case| case.scenario.packets_held());
        let flows = (self.flows() as u64).saturating_mul(self.seeds.end - self.seeds.start);
        match (held.max().unwrap_or(0), self.packets()) {
            (held, _) if held > MOST_HELD => Err(TooMuchWork::Held(held)),
            (_, packets) if packets > MOST_PACKETS => Err(TooMuchWork::Packets(packets)),
            _ if flows > MOST_FLOWS => Err(TooMuchWork::Flows(flows)),
            _ => Ok(()),
        }
    }

    /// Each case with each seed.
    pub(super) fn jobs(&self) -> Vec<(usize, u64)> {
        let mut jobs: Vec<_> = (0..self.cases.len())
            .flat_map(|case| self.seeds.clone().map(move |seed| (case, seed)))
            .collect();
        // The longest go first, so that no core is left alone with one at the end.
        jobs.sort_by_key(|&(case, _)| u64::MAX - self.cases[case].scenario.packets());
        jobs
    }

    fn packets(&self) -> u64 {
        let each = self.cases.iter().map(|case| case.scenario.packets());
        each.fold(0, u64::saturating_add)
            .saturating_mul(self.seeds.end - self.seeds.start)
    }

    fn flows(&self) -> usize {
        let groups = self.cases.iter().flat_map(|case| &case.scenario.groups);
        groups.map(|group| group.count).sum()
    }

    fn run_one(&self, case: usize, seed: u64, advance: &impl Fn(f64)) -> Run {
        let scenario = &self.cases[case].scenario;
        let share = scenario.packets() as f64 / self.packets().max(1) as f64;
        let outcome = scenario.run_watched(seed, || advance(share / f64::from(SAMPLES + 1)));
        let figures = |group| Figures::of(scenario, &outcome, group);
        Run {
            case,
            seed,
            groups: (0..scenario.groups.len()).map(Some).map(figures).collect(),
            total: figures(None),
            packets: outcome.packets,
            trace: (seed == self.seeds.start && self.flows() <= MOST_TRACED).then_some(outcome),
        }
    }

    fn finding(&self, runs: &mut [Run]) -> Finding<'_> {
        let trace = runs[0].trace.take();
        let typical = |pick: &dyn Fn(&Run) -> Figures| {
            Figures::means(&runs.iter().map(pick).collect::<Vec<_>>())
        };
        Finding {
            case: &self.cases[runs[0].case],
            groups: (0..runs[0].groups.len())
                .map(|group| typical(&|run| run.groups[group]))
                .collect(),
            total: typical(&|run| run.total),
            trace,
            packets: runs.iter().map(|run| run.packets).sum(),
        }
    }
}

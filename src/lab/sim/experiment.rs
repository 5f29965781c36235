//! Several scenarios to compare, each run over several seeds on every core.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::{Result, ensure};
use parking_lot::Mutex;

use super::engine::SAMPLES;
use super::outcome::Outcome;
use super::scenario::Scenario;
use crate::lab::cores;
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

impl Experiment {
    /// Tells `advance` of each further part of the work that is done. The parts add up to 1.
    pub fn run(&self, advance: impl Fn(f64) + Sync) -> Result<Vec<Finding<'_>>> {
        let runs = self.run_each(advance, |case, seed, tick| self.run_one(case, seed, tick))?;
        let findings = self.cases.iter().zip(runs).map(Finding::over);
        Ok(findings.collect())
    }

    pub fn check(&self) -> Result<()> {
        let held = self.cases.iter().map(|case| case.scenario.packets_held());
        let flows = (self.flows() as u64).saturating_mul(self.seeds.end - self.seeds.start);
        let (held, packets) = (held.max().unwrap_or(0), self.packets());
        ensure!(
            held <= MOST_HELD,
            "the links would hold {held} packets at once, and the limit is {MOST_HELD}; lower the rate, the rtt or the buffer"
        );
        ensure!(
            packets <= MOST_PACKETS,
            "this could take {packets} packets, and the limit is {MOST_PACKETS}; lower the rate, the duration or the seeds"
        );
        ensure!(
            flows <= MOST_FLOWS,
            "the runs have {flows} flows in all, and the limit is {MOST_FLOWS}; lower the count or the seeds"
        );
        Ok(())
    }

    /// Runs each case with each seed, on every core. The results are in the order of both.
    /// `run` gets the case's number, the seed, and what to call at each of its samples.
    pub(super) fn run_each<R: Send>(
        &self,
        advance: impl Fn(f64) + Sync,
        run: impl Fn(usize, u64, &dyn Fn()) -> R + Sync,
    ) -> Result<Vec<Vec<R>>> {
        self.check()?;
        let seeded = |case| self.seeds.clone().map(move |seed| (case, seed));
        let mut jobs = Vec::from_iter((0..self.cases.len()).flat_map(seeded));
        // The longest go first, so that no core is left alone with one at the end.
        jobs.sort_by_key(|&(case, _)| u64::MAX - self.cases[case].scenario.packets());
        let (next, results) = (AtomicUsize::new(0), Mutex::new(BTreeMap::new()));
        let work = || {
            while let Some(&(case, seed)) = jobs.get(next.fetch_add(1, Ordering::Relaxed)) {
                let share =
                    self.cases[case].scenario.packets() as f64 / self.packets().max(1) as f64;
                let result = run(case, seed, &|| advance(share / f64::from(SAMPLES + 1)));
                results.lock().insert((case, seed), result);
            }
        };
        thread::scope(|scope| (0..cores()).for_each(|_| drop(scope.spawn(work))));
        let mut results = results.into_inner().into_values();
        let of_case = |_| Vec::from_iter(results.by_ref().take(self.seeds.clone().count()));
        Ok(self.cases.iter().map(of_case).collect())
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

    fn run_one(&self, case: usize, seed: u64, on_sample: &dyn Fn()) -> Finding<'_> {
        let scenario = &self.cases[case].scenario;
        let outcome = scenario.run_watched(seed, on_sample);
        let figures = |group| Figures::of(scenario, &outcome, group);
        Finding {
            case: &self.cases[case],
            groups: (0..scenario.groups.len()).map(Some).map(figures).collect(),
            total: figures(None),
            packets: outcome.packets,
            trace: (seed == self.seeds.start && self.flows() <= MOST_TRACED).then_some(outcome),
        }
    }
}

impl<'a> Finding<'a> {
    /// What the `runs` of one case, one for each seed, give together.
    fn over((case, mut runs): (&'a Variant, Vec<Self>)) -> Self {
        let trace = runs[0].trace.take();
        let mean =
            |pick: &dyn Fn(&Self) -> _| Figures::means(&Vec::from_iter(runs.iter().map(pick)));
        let groups = (0..runs[0].groups.len()).map(|group| mean(&|run| run.groups[group]));
        Self {
            case,
            groups: groups.collect(),
            total: mean(&|run| run.total),
            trace,
            packets: runs.iter().map(|run| run.packets).sum(),
        }
    }
}

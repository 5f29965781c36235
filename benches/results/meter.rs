//! Measures cases until no run is disturbed, and keeps the figures for `--resume`.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Result, ensure};
use longhaul::lab::bench::{Bench, Event, Trial};
use longhaul::lab::case::{Case, Workload};
use longhaul::lab::figures::{Run, Summary};
use longhaul::lab::transfers::SizeSummary;
use longhaul::units::seconds;
use serde::{Deserialize, Serialize};

pub const SEEDS: [u64; 3] = [1, 2, 3];
/// The runs at one time in each attempt. Fewer are less likely to disturb each other.
const JOBS: [usize; 6] = [8, 4, 2, 1, 1, 1];
const KEPT: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/results.json");

pub struct Meter {
    bench: Bench,
    /// By a description of what was measured.
    kept: BTreeMap<String, serde_json::Value>,
}

/// The medians of one case. What does not apply to it is zero.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Measured {
    pub mbit: f64,
    pub rival_mbit: f64,
    pub up_mbit: f64,
    pub down_mbit: f64,
    pub queue_ms: f64,
    pub resent: f64,
    pub variation: f64,
    pub added_ms: f64,
    pub added_p95_ms: f64,
    pub page_s: f64,
    /// For each size of transfer: its bytes, and its least possible and its median seconds.
    pub sizes: Vec<(u64, f64, Option<f64>)>,
}

impl Meter {
    pub fn open(resume: bool) -> Result<Self> {
        let kept = match fs::read(KEPT).ok().filter(|_| resume) {
            Some(json) => serde_json::from_slice(&json)?,
            None => BTreeMap::new(),
        };
        Ok(Self {
            bench: Bench::new(super::BINARY.into())?,
            kept,
        })
    }

    /// The figures are in the order of the cases.
    pub fn measure(&mut self, cases: &[Case]) -> Result<Vec<Measured>> {
        let bench = self.bench.clone();
        self.keep(format!("{cases:?}"), || undisturbed(bench, cases))
    }

    pub fn keep<T: Serialize + for<'a> Deserialize<'a>>(
        &mut self,
        what: String,
        measure: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if !self.kept.contains_key(&what) {
            self.kept
                .insert(what.clone(), serde_json::to_value(measure()?)?);
            fs::write(KEPT, serde_json::to_vec(&self.kept)?)?;
        }
        Ok(serde_json::from_value(self.kept[&what].clone())?)
    }
}

fn undisturbed(mut bench: Bench, cases: &[Case]) -> Result<Vec<Measured>> {
    let all = cases.iter().enumerate();
    let mut waiting = Vec::from_iter(
        all.flat_map(|(index, case)| SEEDS.map(|seed| (index, Trial { case, seed }))),
    );
    let mut runs = vec![Vec::<Run>::new(); cases.len()];
    for jobs in JOBS {
        bench.jobs = jobs;
        let trials = Vec::from_iter(waiting.iter().map(|&(_, trial)| trial));
        let outcomes = bench.measure(&trials, &|event| match event {
            Event::Batch(batch, done, _) => {
                eprintln!("{done} of {}: {}", trials.len(), batch[0].case)
            }
            Event::Failure(case, error) => eprintln!("{case} failed: {error:#}"),
            Event::Goodputs(..) => {}
        });
        let mut sound = outcomes
            .into_iter()
            .map(|it| it.ok().filter(|run| !run.figures.is_late()));
        waiting.retain(|&(index, _)| {
            sound
                .next()
                .flatten()
                .map(|run| runs[index].push(run))
                .is_none()
        });
    }
    let names = Vec::from_iter(waiting.iter().map(|(_, trial)| trial.case.to_string()));
    ensure!(
        names.is_empty(),
        "these failed or were disturbed each time: {names:?}"
    );
    let summaries = cases
        .iter()
        .zip(&runs)
        .flat_map(|(case, runs)| Some(Measured::of(case, &Summary::of(runs)?)));
    Ok(summaries.collect())
}

impl Measured {
    fn of(case: &Case, summary: &Summary) -> Self {
        let it = &summary.medians;
        let sizes = match &case.workload {
            Workload::Transfers(load) => {
                SizeSummary::of(&summary.completions, &load.sizes, &case.path)
            }
            _ => Vec::new(),
        };
        let times = |it: &SizeSummary| (it.size.bytes(), seconds(it.least), it.median.map(seconds));
        Self {
            mbit: it.goodput_mbit,
            rival_mbit: it.rival_mbit.unwrap_or_default(),
            up_mbit: it.up_mbit.unwrap_or_default(),
            down_mbit: it.down_mbit.unwrap_or_default(),
            queue_ms: it.queueing_ms,
            resent: it.retransmissions,
            variation: it.variation.unwrap_or_default(),
            added_ms: it.added_ms.unwrap_or_default(),
            added_p95_ms: it.added_p95_ms.unwrap_or_default(),
            page_s: it.completion_s.unwrap_or_default(),
            sizes: sizes.iter().map(times).collect(),
        }
    }
}

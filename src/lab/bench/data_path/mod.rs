//! What it costs to carry traffic: the gateway beside plain forwarding and HAProxy.

mod bulk;
mod deployment;
mod haproxy;
mod idle_flows;
mod load;
mod request_response;
mod sample;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::lab::statistics::median;
use sample::Sample;

pub use deployment::Deployment;
pub use sample::Cost;
pub use workload::{Contender, Measure, Subject, Work};

/// The most idle flows that fit within the gateway's default `limits.max_flows`, with room to spare.
pub const MOST_IDLE_FLOWS: u32 = 190_000;

/// What all rows of a run have in common.
#[derive(Debug, Clone)]
pub struct Plan {
    /// The gateway's program.
    pub binary: PathBuf,
    pub workers: Option<u16>,
    /// Of one sample, with its warm-up.
    pub duration: Duration,
    pub repeats: u64,
    /// Of [`Work::Idle`]. The other numbers of flows follow from it.
    pub idle_flows: u32,
}

/// One figure of one subject, over all its samples.
#[derive(Debug, Clone, Copy)]
pub struct Row {
    pub work: Work,
    pub subject: Subject,
    pub measure: Measure,
    pub median: f64,
    pub range: [f64; 2],
    /// The cores that the proxy kept busy. Plain forwarding has no process to ask.
    pub cores: Option<f64>,
    pub cost: Cost,
}

impl Plan {
    /// Fails at once for what would otherwise fail minutes into the run.
    pub fn check(&self, subjects: &[Subject]) -> Result<()> {
        if subjects.iter().any(|it| it.through.is_haproxy()) {
            haproxy::find()?;
        }
        Ok(())
    }

    /// The connections that take turns in [`Work::Flows`].
    fn busy_flows(&self, subject: Subject) -> usize {
        (self.idle_flows / 200).max(1) as usize * subject.scale() as usize
    }

    /// The subjects take turns, so that a slow spell of the machine falls on all of them. The
    /// `crowded` gateway is kept from one work to the next, because it takes seconds to fill.
    pub fn measure(
        &self,
        work: Work,
        subjects: &[Subject],
        crowded: &mut Option<Deployment>,
    ) -> Result<Vec<Row>> {
        let is_crowded = |subject: &Subject| subject.through == Contender::GatewayCrowded;
        let mut entries = Vec::new();
        for &subject in subjects {
            let deployment = match crowded.take_if(|_| is_crowded(&subject)) {
                Some(deployment) => deployment,
                None => Deployment::build(self, work, subject)
                    .with_context(|| format!("cannot set up {subject}"))?,
            };
            entries.push((subject, deployment, Vec::new()));
        }
        for _ in 0..self.repeats {
            for (subject, deployment, samples) in &mut entries {
                let sample = sample::take(self, work, *subject, deployment);
                samples.push(sample.with_context(|| format!("through {subject}"))?);
            }
        }
        let mut rows = Vec::new();
        for (subject, deployment, samples) in entries {
            rows.extend(summarise(work, subject, &samples));
            if is_crowded(&subject) {
                *crowded = Some(deployment);
            }
        }
        Ok(rows)
    }
}

impl Row {
    /// This figure as a multiple of the same figure of `other`, if that was measured.
    pub fn ratio_to(&self, other: Subject, rows: &[Self]) -> Option<f64> {
        let key = (self.work, other, self.measure);
        let is_other = |row: &&Self| (row.work, row.subject, row.measure) == key;
        Some(self.median / rows.iter().find(is_other)?.median)
    }
}

fn summarise(work: Work, subject: Subject, samples: &[Sample]) -> Vec<Row> {
    let typical = |figure: fn(&Sample) -> Option<f64>| median(samples.iter().filter_map(figure));
    let cores = typical(|sample| sample.cores);
    let cost = Cost {
        proxy: typical(|sample| sample.cost.proxy),
        machine: typical(|sample| sample.cost.machine),
    };
    let row = |&(measure, _): &(Measure, f64)| {
        let readings = samples.iter().flat_map(|sample| &sample.readings);
        let values = readings.filter_map(|&(of, value)| (of == measure).then_some(value));
        Some(Row {
            work,
            subject,
            measure,
            median: median(values.clone())?,
            range: [values.clone().reduce(f64::min)?, values.reduce(f64::max)?],
            cores,
            cost,
        })
    };
    let first = samples.iter().take(1).flat_map(|sample| &sample.readings);
    first.filter_map(row).collect()
}

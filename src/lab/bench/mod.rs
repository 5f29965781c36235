//! Real kernel TCP over the emulator, as an engine for the lab's cases.

pub mod data_path;
mod flows;
mod network;
mod ping;
mod transfers;
mod trial;

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Error, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::case::Case;
use super::figures::Run;
use super::{cores, joined, privilege};
use crate::units::Rate;

/// The emulated capacity that one core is trusted to carry, hosts and gateway included.
const RATE_PER_CORE: Rate = Rate::from_mbit(100);

#[derive(Debug, Clone)]
pub struct Bench {
    /// The gateway's program.
    pub binary: PathBuf,
    /// The most runs at one time. Fast paths get fewer.
    pub jobs: usize,
}

/// One run of a case, on a network of its own.
#[derive(Debug, Clone, Copy)]
pub struct Trial<'a> {
    pub case: &'a Case,
    /// Chooses the packets that the path loses, and the arrivals of transfers.
    pub seed: u64,
}

/// What happens while trials run.
pub enum Event<'a> {
    /// These begin now. So many runs are over, and the others will take this long.
    Batch(&'a [Trial<'a>], usize, Duration),
    /// After this time, the sender's flows and the rival's have had these goodputs.
    Goodputs(&'a Case, Duration, &'a [Rate]),
    /// It does not cost the others.
    Failure(&'a Case, &'a Error),
}

impl Bench {
    /// Readies this process to build networks. It must have no other thread yet.
    pub fn new(binary: PathBuf) -> Result<Self> {
        privilege::acquire()?;
        // Each flow takes several descriptors, and the usual soft limit is 1,024.
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
        Ok(Self {
            binary,
            jobs: cores(),
        })
    }

    /// The outcomes are in the order of the trials.
    pub fn measure(
        &self,
        trials: &[Trial<'_>],
        watch: &(dyn Fn(Event<'_>) + Sync),
    ) -> Vec<Result<Run>> {
        let (batches, mut outcomes) = (batches(trials, self.jobs, cores()), Vec::new());
        for (index, batch) in batches.iter().enumerate() {
            let time = |batch: &Vec<Trial<'_>>| Duration::from(batch[0].case.duration);
            let left = batches[index..].iter().map(time).sum();
            watch(Event::Batch(batch, outcomes.len(), left));
            thread::scope(|scope| {
                let start = |&trial| scope.spawn(move || trial::run(trial, &self.binary, watch));
                let threads = Vec::from_iter(batch.iter().map(start));
                for (thread, trial) in threads.into_iter().zip(batch) {
                    let outcome = joined(thread.join());
                    outcomes.push(outcome.inspect_err(|it| watch(Event::Failure(trial.case, it))));
                }
            });
        }
        outcomes
    }
}

/// Groups trials, in order, into those that may run side by side on `cores` cores.
fn batches<'a>(trials: &[Trial<'a>], jobs: usize, cores: usize) -> Vec<Vec<Trial<'a>>> {
    let rate = |trial: &Trial<'_>| trial.case.path.busiest_rate().bits_per_second();
    let budget = RATE_PER_CORE.bits_per_second() * cores as u64;
    let mut batches: Vec<Vec<Trial<'a>>> = Vec::new();
    for trial in trials {
        let has_room = |batch: &[Trial<'_>]| {
            let rates = batch.iter().chain([trial]).map(rate);
            batch.len() < jobs && rates.fold(0, u64::saturating_add) <= budget
        };
        match batches.last_mut() {
            Some(batch) if has_room(batch) => batch.push(*trial),
            _ => batches.push(vec![*trial]),
        }
    }
    batches
}

#[cfg(test)]
#[path = "../../../tests/unit/lab/bench.rs"]
mod tests;

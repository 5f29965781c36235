//! Comparisons on real kernel TCP: Linux's own algorithms directly, and ours through the gateway.

pub mod data_path;
mod figures;
mod flows;
mod network;
mod sender;
mod site;
mod tcp_info;
mod transfers;
mod trial;

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};

use super::path::Path;
use crate::units::{Rate, Size};

pub use figures::{Figures, Summary, jain_index, median};
pub use sender::{Linux, Sender};
pub use site::SiteRun;
pub use transfers::TransferRun;

/// The emulated capacity that one core is trusted to carry, hosts and gateway included.
const RATE_PER_CORE: Rate = Rate::from_mbit(100);

/// One row of a comparison.
#[derive(Debug, Clone)]
pub struct Case {
    pub path_name: &'static str,
    pub path: Path,
    pub sender: Sender,
    /// The gateway's flows share one rate estimate and one pace.
    pub shared_bottleneck: bool,
    pub manage_downloads: bool,
    /// Shares the bottleneck, with as many flows as the sender.
    pub rival: Option<Linux>,
    /// The sending hosts ask for ECN themselves.
    pub ecn: bool,
    pub workload: Workload,
}

/// Flows that always have data to send.
#[derive(Debug, Clone, Copy)]
pub struct Workload {
    pub flows: u32,
    /// From one flow's start to the next one's.
    pub stagger: Duration,
    /// Left out of every figure.
    pub warm_up: Duration,
    /// From the first flow's start to the end of all, with the warm-up.
    pub duration: Duration,
    /// One more transfer, of this size, that is timed once the flows have ended.
    pub then: Option<Size>,
}

/// One run of a case, on a network of its own.
#[derive(Debug, Clone, Copy)]
pub struct Trial<'a> {
    pub case: &'a Case,
    /// Chooses the packets that the path loses, and the arrivals of transfers.
    pub seed: u64,
}

/// Groups trials, in order, into those that may run side by side on `cores` cores.
pub fn batches<'a>(trials: &[Trial<'a>], jobs: usize, cores: usize) -> Vec<Vec<Trial<'a>>> {
    let rate = |trial: &Trial<'_>| trial.case.path.busiest_rate().bits_per_second();
    let budget = RATE_PER_CORE.bits_per_second() * cores as u64;
    let mut batches: Vec<Vec<Trial<'a>>> = Vec::new();
    for trial in trials {
        let has_room = |batch: &[Trial<'_>]| {
            batch.len() < jobs && batch.iter().chain([trial]).map(rate).sum::<u64>() <= budget
        };
        match batches.last_mut() {
            Some(batch) if has_room(batch) => batch.push(*trial),
            _ => batches.push(vec![*trial]),
        }
    }
    batches
}

/// Runs all of `batch` at once.
pub fn run<T: Send>(
    batch: &[Trial<'_>],
    run_one: &(impl Fn(Trial<'_>) -> Result<T> + Sync),
) -> Vec<Result<T>> {
    thread::scope(|scope| {
        let start = |&trial| scope.spawn(move || run_one(trial));
        let running: Vec<_> = batch.iter().map(start).collect();
        let ended = running.into_iter().map(|thread| thread.join());
        ended
            .map(|result| result.unwrap_or_else(|_| Err(anyhow!("the run panicked"))))
            .collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::path::reference_paths;

    #[test]
    fn only_slow_paths_run_side_by_side() {
        let cases = reference_paths().map(|(path_name, path)| Case {
            path_name,
            path,
            sender: Sender::Direct(Linux::Reno),
            shared_bottleneck: false,
            manage_downloads: false,
            rival: None,
            ecn: false,
            workload: Workload {
                flows: 1,
                stagger: Duration::ZERO,
                warm_up: Duration::ZERO,
                duration: Duration::from_secs(1),
                then: None,
            },
        });
        let trials = cases.each_ref().map(|case| Trial { case, seed: 1 });
        let sizes =
            |jobs, cores| Vec::from_iter(batches(&trials, jobs, cores).iter().map(Vec::len));
        assert_eq!(sizes(1, 64), [1; 7]);
        assert_eq!(sizes(8, 2), [2, 1, 1, 1, 2]);
        assert_eq!(sizes(4, 64), [4, 3]);
    }
}

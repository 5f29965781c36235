//! Runs schedules in simulated time, and judges each by two verdicts.
//!
//! *Safety:* no host accepts a byte or an end of file that its peer did not send there, and the
//! relay neither fails, spins nor keeps memory. *Liveness:* a connection that no host aborts ends
//! whole, unless a detour began or the gateway lost its state while it was open.

mod connection;
mod gateway;
mod hosts;
mod network;
mod numbering;
mod schedule;
mod socket;
mod tally;
mod trace;
mod wire;

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use network::Network;
use schedule::Schedule;
use tally::Violation;

pub use tally::Tally;

/// What stands between the hosts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Middle {
    Gateway,
    /// The control. Frames still wait during a freeze, but no relay ever sees them.
    Wire,
}

/// Why the gateway does not see all frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gap {
    Crash,
    Freeze,
    Detour,
    Stop,
}

/// With `TRACE` set it prints each schedule as it runs, one after the other.
pub fn run(seeds: Range<u64>, middle: Middle) -> Tally {
    if std::env::var_os("TRACE").is_none() {
        return run_quietly(seeds, middle);
    }
    seeds.map(|seed| run_one(seed, middle, true)).sum()
}

/// Uses all cores.
pub fn run_quietly(seeds: Range<u64>, middle: Middle) -> Tally {
    let next = AtomicU64::new(seeds.start);
    let work = || -> Tally {
        std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
            .take_while(|seed| seeds.contains(seed))
            .map(|seed| run_one(seed, middle, false))
            .sum()
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|it| it.join().unwrap()).sum()
    })
}

fn run_one(seed: u64, middle: Middle, trace: bool) -> Tally {
    catch_unwind(|| Network::new(&Schedule::draw(seed), middle, trace).run())
        .unwrap_or_else(|_| Tally::of_violation(seed, Violation::Panic, None))
}

//! Sets one algorithm beside a host's CUBIC in the simulator, on ccBench's grid and on a seeded
//! sample of small buffers and policers. It prints each case that is unfair to either flow.
//!
//! `cargo bench --bench contests -- [ALGORITHM] [SEED]`

#[path = "../tests/sim/contests/cases.rs"]
mod cases;

use std::thread;

use cases::{Contest, FAIR, Shares};
use longhaul::congestion::Algorithm;
use longhaul::lab::sim::Group;

const SAMPLE: usize = 80;

fn main() {
    let words = Vec::from_iter(std::env::args().skip(1));
    let algorithm = words.iter().find_map(|word| word.parse().ok());
    let seed = words.iter().find_map(|word| word.parse().ok()).unwrap_or(1);
    let flow = Group::new(algorithm.unwrap_or_else(Algorithm::auto), 1);
    for (name, cases) in [
        ("small buffers and policers", cases::shallow(SAMPLE, seed)),
        ("ccBench", cases::ccbench()),
    ] {
        let all = judge(&cases, &flow);
        let count = |holds: fn(&Shares) -> bool| all.iter().filter(|it| holds(it)).count();
        println!(
            "{name}: {} of {} are fair; the rival gets too little in {}, and {} in {}\n",
            count(Shares::is_fair),
            all.len(),
            count(|it| it.rival < FAIR),
            flow.name,
            count(|it| it.own < FAIR),
        );
    }
}

/// The results come in any order.
fn judge(cases: &[Contest], flow: &Group) -> Vec<Shares> {
    let one = |case: &Contest| {
        let shares = case.judge(flow);
        if !shares.is_fair() {
            let order = if case.is_late { "second" } else { "first" };
            println!(
                "own {:.2}, rival {:.2}: {order} on {}",
                shares.own, shares.rival, case.path
            );
        }
        shares
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        let start = |core| {
            scope.spawn(move || Vec::from_iter(cases.iter().skip(core).step_by(cores).map(one)))
        };
        let workers = Vec::from_iter((0..cores).map(start));
        workers
            .into_iter()
            .flat_map(|it| it.join().expect("a run"))
            .collect()
    })
}

//! Runs one algorithm in the simulator on a seeded random sample of paths of every kind.
//!
//! `cargo bench --bench random_paths -- [ALGORITHM] [COUNT] [SEED] [CONSTANT=VALUE ...]`

mod sample;

use std::thread;

use longhaul::congestion::Algorithm;
use longhaul::lab::figures::Figures;
use longhaul::lab::path::{FULL_FRAME, Path};
use longhaul::lab::sim::{Group, Scenario};
use longhaul::units::Fraction;
use sample::Case;
use smoltcp::time::Duration;

/// Payload's share of a full frame.
const EFFICIENCY: f64 = Scenario::DEFAULT_MSS as f64 / FULL_FRAME as f64;
/// Alone: the share of the link, the goodput over a CUBIC host's, and the queue. Beside one such
/// host, without random loss: our share if we start together, first and second. Then Jain's index
/// and the queue of eight flows that start in turn.
const COLUMNS: [&str; 8] = [
    "use", "/ host", "queue ms", "together", "first", "second", "jain", "queue ms",
];

type Row = [f64; COLUMNS.len()];

fn main() {
    let words = Vec::from_iter(std::env::args().skip(1).filter(|word| word != "--bench"));
    let named = words.iter().find_map(|word| word.parse().ok());
    let mut algorithm: Algorithm = named.unwrap_or("auto".parse().expect("an algorithm"));
    for (key, value) in words.iter().filter_map(|word| word.split_once('=')) {
        algorithm.set(key, value).expect("one of its constants");
    }
    let mut numbers = words.iter().filter_map(|word| word.parse::<u64>().ok());
    let (count, seed) = (numbers.next().unwrap_or(90), numbers.next().unwrap_or(1));
    let cases = sample::draw(count as usize, seed);

    println!("{}", COLUMNS.map(|title| format!("{title:>10}")).concat());
    let measure = |case: &Case| {
        let row = Trial { case, seed }.row(&algorithm);
        print(&row, &case.path.to_string());
        row
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let rows: Vec<Row> = thread::scope(|scope| {
        let start = |part| scope.spawn(move || Vec::from_iter(<[Case]>::iter(part).map(measure)));
        let workers = Vec::from_iter(cases.chunks(cases.len().div_ceil(cores).max(1)).map(start));
        let done = workers.into_iter().map(|worker| worker.join());
        done.flat_map(|rows| rows.expect("a run")).collect()
    });

    println!();
    for kind in sample::KINDS {
        let alike = cases
            .iter()
            .zip(&rows)
            .filter(|(case, _)| case.kind == kind);
        summarise(&Vec::from_iter(alike.map(|(_, row)| *row)), 0.5, kind);
    }
    summarise(&rows, 0.1, "all, 10th percentile");
    summarise(&rows, 0.5, "all, median");
    summarise(&rows, 0.9, "all, 90th percentile");
}

fn summarise(rows: &[Row], quantile: f64, name: &str) {
    let pick = |column: usize| {
        let mut values = Vec::from_iter(rows.iter().map(|row| row[column]));
        values.sort_by(f64::total_cmp);
        let place = (values.len() as f64 * quantile) as usize;
        values.get(place).copied().unwrap_or(f64::NAN)
    };
    print(&std::array::from_fn(pick), name);
}

fn print(row: &Row, name: &str) {
    println!(
        "{}  {name}",
        row.map(|value| format!("{value:10.2}")).concat()
    );
}

struct Trial<'a> {
    case: &'a Case,
    seed: u64,
}

impl Trial<'_> {
    fn row(&self, algorithm: &Algorithm) -> Row {
        let Case { path, length, .. } = self.case;
        let (ours, host) = (Group::new(algorithm.clone(), 1), Group::of_hosts(1));
        let [alone] = self.run(path, [ours.clone()], Duration::ZERO);
        let [host_alone] = self.run(path, [host.clone()], Duration::ZERO);
        let possible = path.usable_rate().mbit() * EFFICIENCY * (1.0 - path.outbound_loss.get());

        let lossless = Path {
            outbound_loss: Fraction::ZERO,
            ..path.clone()
        };
        let (now, later) = (Duration::ZERO, *length / 3);
        let [together, first, second] = [[now, now], [now, later], [later, now]].map(|starts| {
            let mut groups = [ours.clone(), host.clone()];
            [groups[0].start, groups[1].start] = starts;
            let [ours, host] = self.run(&lossless, groups, starts[0].max(starts[1]));
            ours.goodput_mbit / (ours.goodput_mbit + host.goodput_mbit)
        });

        let eight = Group {
            count: 8,
            stagger: *length / 24,
            ..ours
        };
        let [eight] = self.run(path, [eight], *length / 2);
        [
            alone.goodput_mbit / possible,
            alone.goodput_mbit / host_alone.goodput_mbit,
            alone.queueing_ms,
            together,
            first,
            second,
            eight.jain.unwrap_or(0.0),
            eight.queueing_ms,
        ]
    }

    /// Each group's figures over the case's length, after `warmup`.
    fn run<const N: usize>(
        &self,
        path: &Path,
        mut groups: [Group; N],
        warmup: Duration,
    ) -> [Figures; N] {
        for group in &mut groups {
            group.timestamps = self.case.timestamps;
        }
        let scenario = Scenario {
            warmup,
            ..Scenario::dumbbell(path.clone(), groups.into(), warmup + self.case.length)
        };
        let outcome = scenario.run(self.seed);
        std::array::from_fn(|group| Figures::of(&scenario, &outcome, Some(group)))
    }
}

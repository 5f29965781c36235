//! Runs `auto` in the simulator, on the reference paths and on a seeded random sample of others.
//!
//! `cargo bench --bench random_paths -- [reference | COUNT] [SEED] [CONSTANT=VALUE ...]`

use longhaul::congestion::Algorithm;
use longhaul::lab::link::{Faults, Policer};
use longhaul::lab::path::{FULL_FRAME, Path, reference_paths};
use longhaul::lab::sim::{Group, Outcome, Scenario};
use longhaul::units::{Fraction, Rate, Size, seconds};
use smoltcp::time::Duration;

/// Payload's share of a full frame.
const EFFICIENCY: f64 = Scenario::DEFAULT_MSS as f64 / FULL_FRAME as f64;
const COLUMNS: [&str; 11] = [
    "use",
    "queue ms",
    "lost %",
    "reno kept",
    "share",
    "use",
    "cubic kept",
    "share",
    "use",
    "jain",
    "apart",
];

struct Case {
    name: String,
    /// With no flows yet.
    scenario: Scenario,
    /// The mean over the run, in bits a second.
    capacity: f64,
}

fn main() {
    let words: Vec<_> = std::env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    let mut auto: Algorithm = "auto".parse().expect("auto is an algorithm");
    for (key, value) in words.iter().filter_map(|word| word.split_once('=')) {
        auto.set(key, value).expect("a constant of auto's");
    }
    let seed = words.get(1).and_then(|word| word.parse().ok()).unwrap_or(1);
    let mut random = fastrand::Rng::with_seed(seed);
    let cases: Vec<_> = match words.first().map_or(Ok(100), |word| word.parse()) {
        Ok(count) => (0..count).map(|_| random_case(&mut random)).collect(),
        Err(_) => reference_paths()
            .into_iter()
            .filter(|(name, _)| words[0] == "reference" || words[0].contains(name))
            .map(reference_case)
            .collect(),
    };

    println!("{}", COLUMNS.map(|title| format!("{title:>11}")).concat());
    let print = |row: &[f64], name: &str| {
        println!(
            "{}  {name}",
            row.iter()
                .map(|value| format!("{value:11.2}"))
                .collect::<String>()
        )
    };
    let measure = |case: &Case| {
        let row = case.measure(&auto, seed);
        print(&row, &case.name);
        row
    };
    let rows: Vec<_> = cases.iter().map(measure).collect();
    for (name, place) in [
        ("least", 0.0),
        ("10th percentile", 0.1),
        ("median", 0.5),
        ("90th percentile", 0.9),
    ] {
        let pick = |column: usize| {
            let mut values: Vec<_> = rows.iter().map(|row| row[column]).collect();
            values.sort_by(f64::total_cmp);
            values[(values.len() as f64 * place) as usize]
        };
        print(&(0..COLUMNS.len()).map(pick).collect::<Vec<_>>(), name);
    }
}

fn reference_case((name, path): (&str, Path)) -> Case {
    let length = if path.rate > Rate::from_mbit(500) {
        5
    } else {
        30
    };
    let scenario = Scenario::dumbbell(path.clone(), Vec::new(), Duration::from_secs(length));
    Case {
        name: name.into(),
        scenario,
        capacity: path.rate.bits_per_second() as f64,
    }
}

fn random_case(random: &mut fastrand::Rng) -> Case {
    let kind = random.u32(0..8);
    let is_lossy = random.bool();
    let mut between = |low: f64, high: f64| low * (high / low).powf(random.f64());
    let rate = Rate::from_bits_per_second((between(1.0, 1000.0) * 1e6) as u64);
    let rtt = Duration::from_micros((between(5.0, 700.0) * 1e3) as u64);
    let buffer = (rate.bytes_in(rtt) as f64 * between(0.1, 4.0)) as u64;
    let mut path = Path {
        outbound_loss: Fraction::new(if is_lossy { between(1e-4, 0.03) } else { 0.0 }),
        buffer: Some(Size::from_bytes(buffer.max(6 * FULL_FRAME))),
        ..Path::clean(rate, rtt)
    };
    // Long enough for a hundred round trips, and for the slowest links to carry a few thousand packets.
    let length = (rtt * 150).max(Duration::from_micros((40e6 / rate.mbit().sqrt()) as u64));
    let scaled =
        |factor: f64| Rate::from_bits_per_second((rate.bits_per_second() as f64 * factor) as u64);
    let mut scenario = Scenario::dumbbell(path.clone(), Vec::new(), length);
    let (mut capacity, mut extra) = (rate.bits_per_second() as f64, String::new());
    match kind {
        0 | 1 => {
            let jitter =
                Duration::from_micros((between(0.01, 0.2) * rtt.total_micros() as f64) as u64);
            path.faults = Faults {
                jitter,
                ..Faults::NONE
            };
            extra = format!("jitter {jitter}");
        }
        2 if is_lossy => {
            path.faults = Faults {
                loss_burst: between(2.0, 10.0),
                ..Faults::NONE
            };
            extra = format!("bursts of {:.0}", path.faults.loss_burst);
        }
        3 => {
            let burst = Size::from_bytes(
                ((rate.bytes_in(rtt) as f64 * between(0.2, 4.0)) as u64).max(16 * FULL_FRAME),
            );
            path.policer = Some(Policer { rate, burst });
            path.rate = scaled(4.0);
            extra = format!("policed to {rate} with {burst}");
        }
        4 => {
            let factor = between(0.25, 4.0);
            scenario.links[0].changes = vec![
                (
                    length / 3,
                    Path {
                        rate: scaled(factor),
                        ..path.clone()
                    },
                ),
                (length / 3 * 2, path.clone()),
            ];
            capacity *= (2.0 + factor) / 3.0;
            extra = format!("rate times {factor:.2} for a while");
        }
        _ => {}
    }
    scenario.links[0].path = path.clone();
    Case {
        name: format!("{path} {extra}"),
        scenario,
        capacity,
    }
}

impl Case {
    /// One value for each of the columns.
    fn measure(&self, auto: &Algorithm, seed: u64) -> Vec<f64> {
        let run = |groups: Vec<Group>| {
            Scenario {
                groups,
                ..self.scenario.clone()
            }
            .run(seed)
        };
        let one = |algorithm: &Algorithm| Group::new(algorithm.clone(), 1);
        let alone = run(vec![one(auto)]);
        let tally = alone.flows[0].tally;
        let random_loss = self.scenario.links[0].path.outbound_loss.get();
        let mut row = vec![
            self.shares(&alone)[0],
            seconds(tally.queueing) * 1e3 / tally.sent as f64,
            (tally.lost as f64 / tally.sent as f64 - random_loss) * 100.0,
        ];
        for name in ["reno", "cubic"] {
            let rival = name.parse().expect("an algorithm");
            let own_kind: f64 = self
                .shares(&run(vec![one(&rival), one(&rival)]))
                .iter()
                .sum();
            let shares = self.shares(&run(vec![one(auto), one(&rival)]));
            row.extend([
                shares[1] / (own_kind / 2.0),
                shares[0],
                shares[0] + shares[1],
            ]);
        }
        row.extend([true, false].map(|same_remote| self.fairness(auto, same_remote, seed)));
        row
    }

    /// Jain's index of eight flows that start one after another, over the second half of the run.
    fn fairness(&self, auto: &Algorithm, same_remote: bool, seed: u64) -> f64 {
        let length = self.scenario.duration;
        let group = Group {
            stagger: length / 20,
            same_remote,
            ..Group::new(auto.clone(), 8)
        };
        let scenario = Scenario {
            groups: vec![group],
            warmup: length / 2,
            ..self.scenario.clone()
        };
        let shares = self.shares(&scenario.run(seed));
        shares.iter().sum::<f64>().powi(2)
            / (8.0 * shares.iter().map(|share| share * share).sum::<f64>())
    }

    fn shares(&self, outcome: &Outcome) -> Vec<f64> {
        let possible = self.capacity * EFFICIENCY / 8.0 * seconds(self.scenario.duration);
        outcome
            .flows
            .iter()
            .map(|flow| flow.tally.delivered_bytes as f64 / possible)
            .collect()
    }
}

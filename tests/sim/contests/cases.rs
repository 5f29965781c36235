//! Contests between one flow and a host's CUBIC, judged against two such hosts on the same path.

use longhaul::lab::figures::Figures;
use longhaul::lab::link::Policer;
use longhaul::lab::path::{FULL_FRAME, Path};
use longhaul::lab::sim::{Group, Scenario};
use longhaul::units::{Rate, Size, duration};
use smoltcp::time::Duration;

/// The second flow joins after this long, and is given as long again before the count begins.
const APART: Duration = Duration::from_secs(5);
const LENGTH: Duration = Duration::from_secs(45);
/// In a small buffer or under a policer, chance decides which flow loses. With three seeds, a host
/// would fail the test against itself in a fifth of the cases.
const CHAOTIC_SEEDS: u64 = 15;
/// Each flow is to keep this share of what it gets when both are hosts.
pub const FAIR: f64 = 0.8;

#[derive(Debug, Clone)]
pub struct Contest {
    pub path: Path,
    /// The flow under test joins second.
    pub is_late: bool,
    /// The runs of which the median counts. It is odd.
    pub seeds: u64,
}

/// Goodputs, or their ratios to those of two hosts.
#[derive(Debug, Clone, Copy)]
pub struct Shares {
    pub own: f64,
    pub rival: f64,
}

/// The grid of ccBench: 12 to 192 Mbit/s, 10 to 160 ms and 1 to 16 BDP, in either order.
pub fn ccbench() -> Vec<Contest> {
    let case = |index: u32| {
        let doubled = |least: u64, digit: u32| least << (index / 2 / 5u32.pow(digit) % 5);
        let (rate, rtt) = (
            Rate::from_mbit(doubled(12, 2)),
            Duration::from_millis(doubled(10, 1)),
        );
        let buffer = Some(Size::from_bytes(rate.bytes_in(rtt) * doubled(1, 0)));
        Contest {
            path: Path {
                buffer,
                ..Path::clean(rate, rtt)
            },
            is_late: index % 2 == 1,
            seeds: 3,
        }
    };
    (0..250).map(case).collect()
}

/// Buffers of a tenth of a BDP to one, and policers with buckets of a quarter of a BDP to four.
pub fn shallow(count: usize, seed: u64) -> Vec<Contest> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut between = move |least: f64, most: f64| least * (most / least).powf(random.f64());
    let case = |index: usize| {
        let (rate, rtt) = (
            Rate::from_mbit(1) * between(8.0, 80.0),
            duration(between(0.015, 0.12)),
        );
        let bytes = |products: f64| {
            Size::from_bytes(((rate.bytes_in(rtt) as f64 * products) as u64).max(8 * FULL_FRAME))
        };
        let path = match index % 4 < 2 {
            true => Path {
                buffer: Some(bytes(between(0.1, 1.0))),
                ..Path::clean(rate, rtt)
            },
            false => {
                let policer = Some(Policer {
                    rate,
                    burst: bytes(between(0.25, 4.0)),
                });
                Path {
                    policer,
                    ..Path::clean(rate * 6.0, rtt)
                }
            }
        };
        Contest {
            path,
            is_late: index % 2 == 1,
            seeds: CHAOTIC_SEEDS,
        }
    };
    (0..count).map(case).collect()
}

impl Contest {
    pub fn judge(&self, flow: &Group) -> Shares {
        let (got, hosts) = (self.goodputs(flow), self.goodputs(&Group::of_hosts(1)));
        Shares {
            own: got.own / hosts.own,
            rival: got.rival / hosts.rival,
        }
    }

    pub fn goodputs(&self, flow: &Group) -> Shares {
        let mut groups = vec![flow.clone(), Group::of_hosts(1)];
        groups[usize::from(!self.is_late)].start = APART;
        let scenario = Scenario {
            warmup: APART * 2,
            ..Scenario::dumbbell(self.path.clone(), groups, LENGTH)
        };
        let outcomes = Vec::from_iter((1..=self.seeds).map(|seed| scenario.run(seed)));
        let [own, rival] = [0, 1].map(|group| {
            let goodput = |outcome| Figures::of(&scenario, outcome, Some(group)).goodput_mbit;
            let mut goodputs = Vec::from_iter(outcomes.iter().map(goodput));
            goodputs.sort_by(f64::total_cmp);
            goodputs[goodputs.len() / 2]
        });
        Shares { own, rival }
    }
}

impl Shares {
    pub fn is_fair(&self) -> bool {
        self.own >= FAIR && self.rival >= FAIR
    }
}

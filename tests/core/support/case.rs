//! Whole connections, each drawn from its seed. A failure prints the seed. `SEEDS=7..8` runs other
//! seeds, and `TRACE=1` prints segments.

use std::panic::catch_unwind;

use fastrand::Rng;
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::IpVersion;

use super::ended;
use super::host::{Host, Profile, Reader};
use super::leg_host::LegHost;
use super::network::{Network, Wire};
use super::smoltcp_host::SmoltcpHost;
use crate::common::frames::Offer;
use longhaul::congestion::Algorithm;
use longhaul::relay::{End, Settings};
use longhaul::units::Rate;
use longhaul::wire::{Framing, Link, Side, Sides};

const CASES: u64 = 300;
const PATIENCE: Instant = Instant::from_micros_const(3_600_000_000);

pub fn for_each_seed(check: fn(&mut Case)) {
    let fails = |&seed: &u64| catch_unwind(|| check(&mut Case::draw(seed))).is_err();
    let failed: Vec<_> = seeds().filter(fails).collect();
    assert!(
        failed.is_empty(),
        "seeds {failed:?} fail; the first draws {:?}",
        Case::draw(failed[0])
    );
}

fn seeds() -> std::ops::Range<u64> {
    std::env::var("SEEDS").map_or(0..CASES, |text| {
        let parse = |(low, high): (&str, &str)| Some(low.parse().ok()?..high.parse().ok()?);
        text.split_once("..")
            .and_then(parse)
            .expect("SEEDS is a range, such as 0..5000")
    })
}

#[derive(Debug)]
pub struct Case {
    pub seed: u64,
    pub hosts: Sides<Profile>,
    pub smoltcp: Sides<bool>,
    pub wires: Vec<Wire>,
    pub settings: Settings,
    pub link: Link,
}

impl Case {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let version = pick(rng, [IpVersion::Ipv4, IpVersion::Ipv6]);
        let client = pick(rng, Side::BOTH);
        let hosts = Sides::from_fn(|side| draw_host(rng, side, version, side == client));
        let mut wires = vec![
            draw_wire(rng, 1000, 100, 0.01),
            draw_wire(rng, 20, 20_000, 0.06),
        ];
        if rng.bool() {
            wires.push(draw_wire(rng, 1000, 100, 0.01));
        }
        let mut settings = Settings::default();
        let algorithm = rng.choice(Algorithm::all()).expect("an algorithm");
        settings.default.shared_bottleneck = algorithm.can_share() && !seed.is_multiple_of(3);
        settings.default.manage_downloads = settings.default.shared_bottleneck && seed % 3 == 1;
        // A cap rations the window from the first byte on.
        settings.default.max_download_rate = (seed % 4 == 1).then_some(Rate::from_mbit(4));
        settings.default.max_rate = algorithm.is_fixed().then_some(Rate::from_mbit(20));
        settings.default.algorithm = Some(algorithm);
        let link = Link {
            framing: Framing::Ip,
            mtu: 1500,
            offload: rng.bool(),
        };
        Self {
            seed,
            hosts,
            smoltcp: Sides::default(),
            wires,
            settings,
            link,
        }
    }

    pub fn network(&self) -> Network {
        let hosts = Sides::from_fn(|side| -> Box<dyn Host> {
            if self.smoltcp[side] {
                Box::new(SmoltcpHost::new(self.hosts[side]))
            } else {
                Box::new(LegHost::new(self.hosts[side]))
            }
        });
        let mut network = Network::new(self.seed, hosts, &self.wires, &self.settings, self.link);
        network.trace = std::env::var_os("TRACE").is_some();
        network
    }

    pub fn complete(&self) -> Network {
        let mut network = self.network();
        self.finish(&mut network);
        network
    }

    pub fn finish(&self, network: &mut Network) {
        network.run_until(PATIENCE);
        for side in Side::BOTH {
            let written = self.hosts[side.other()].writes;
            assert_eq!(
                network.hosts[side].outcome(),
                Some(written),
                "seed {}, {side:?}",
                self.seed
            );
        }
        // A crash may let a host send past the second relay's window, which then misses the FINs.
        let judged = if network.supervisor.is_some() {
            1
        } else {
            usize::MAX
        };
        for relay in network.relays.iter().take(judged) {
            let stats = relay.stats();
            let left = (relay.flows(), stats.buffer_bytes, stats.pending_handshakes);
            assert_eq!(left, (0, 0, 0), "seed {}", self.seed);
            assert_eq!(ended(relay, End::TimedOut), 0, "seed {}", self.seed);
        }
    }
}

fn draw_host(rng: &mut Rng, side: Side, version: IpVersion, opens: bool) -> Profile {
    let most = pick(rng, [0, 3000, 100_000, 300_000]);
    let writes = rng.u32(..=most);
    let pause = Duration::from_millis(rng.u64(1..700));
    Profile {
        side,
        version,
        opens,
        // The stream crosses the point where signed or unsigned numbers wrap.
        isn: pick(rng, [0u32, 1 << 31]).wrapping_sub(rng.u32(..=writes + 1)),
        offer: Offer {
            mss: Some(pick(rng, [536, 1001, 1440, 1440])),
            scale: pick(rng, [None, Some(0), Some(7), Some(10)]),
            sack: rng.u8(..5) > 0,
        },
        clock: pick(
            rng,
            [
                None,
                Some(1),
                Some(i32::MAX as u32 - 200),
                Some(u32::MAX - 200),
            ],
        ),
        offload: rng.bool(),
        forgets: false,
        writes: writes.into(),
        buffer: pick(rng, [4096, 30_000, 1 << 20]),
        reader: pick(rng, [Reader::Prompt, Reader::Prompt, Reader::Every(pause)]),
    }
}

/// Each fault is absent half the time, and otherwise as likely as `worst` at most.
fn draw_wire(rng: &mut Rng, mbit: u64, micros: u64, worst: f64) -> Wire {
    let clean = Wire::clean(
        rng.u64(mbit / 4..mbit * 4),
        Duration::from_micros(rng.u64(micros / 4..micros * 3)),
    );
    let [loss, reordering, duplication, corruption] =
        [(); 4].map(|()| if rng.bool() { rng.f64() * worst } else { 0.0 });
    Wire {
        loss,
        reordering,
        duplication,
        corruption,
        ..clean
    }
}

fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

//! Draws paths of every kind that the link model knows.

use longhaul::lab::link::{Capacity, Handovers, Policer};
use longhaul::lab::path::{FULL_FRAME, Path};
use longhaul::units::{Fraction, Rate, Size, duration, seconds};
use smoltcp::time::Duration;

pub const KINDS: [&str; 9] = [
    "smooth", "slotted", "wander", "handover", "fading", "thinned", "policed", "loaded", "stormy",
];

pub struct Case {
    pub kind: &'static str,
    pub path: Path,
    /// The hosts use the timestamp option.
    pub timestamps: bool,
    pub length: Duration,
}

/// The kinds take turns.
pub fn draw(count: usize, seed: u64) -> Vec<Case> {
    let mut dice = Dice(fastrand::Rng::with_seed(seed));
    let kinds = KINDS.into_iter().cycle().take(count);
    kinds.map(|kind| dice.case(kind)).collect()
}

struct Dice(fastrand::Rng);

impl Dice {
    fn case(&mut self, kind: &'static str) -> Case {
        let longest_rtt = match kind {
            "handover" | "fading" | "thinned" => 120.0,
            _ => 700.0,
        };
        let rate = Rate::from_mbit(1) * self.between(3.0, 200.0);
        let mut path = Path::clean(rate, self.millis(10.0, longest_rtt));
        if self.0.bool() {
            path.outbound_loss = Fraction::new(self.between(1e-4, 0.02));
        }
        self.add_quirk(kind, &mut path);
        // A real link's buffer holds at least what arrives while it pauses.
        let pause = path.faults.slot * 2 + path.faults.wander;
        let products = match kind {
            "fading" => self.between(2.0, 8.0),
            _ => self.between(0.2, 4.0),
        };
        let bytes = rate.bytes_in(path.rtt) as f64 * products + rate.bytes_in(pause) as f64;
        path.buffer = Some(Size::from_bytes((bytes as u64).max(10 * FULL_FRAME)));
        // Fast paths get less than 30 s, to save time, but never few round trips.
        let length = duration(30.0 * (30.0 / rate.mbit()).clamp(0.5, 1.0)).max(path.rtt * 50);
        Case {
            kind,
            path,
            timestamps: self.0.u8(..4) > 0,
            length,
        }
    }

    fn add_quirk(&mut self, kind: &str, path: &mut Path) {
        let (rate, rtt) = (path.rate, path.rtt);
        let faults = &mut path.faults;
        match kind {
            "slotted" => faults.slot = self.millis(2.0, 70.0),
            "wander" => faults.wander = duration(seconds(rtt) * self.between(0.02, 0.3)),
            "handover" => {
                faults.slot = self.millis(1.0, 8.0);
                faults.handovers = Handovers {
                    every: self.millis(3000.0, 15_000.0),
                    shift: self.millis(10.0, 60.0),
                    gap: self.millis(20.0, 150.0),
                };
            }
            "fading" => {
                faults.slot = self.millis(1.0, 10.0);
                let depth = self.between(1.3, 5.0);
                path.capacity = Capacity::Fading { depth };
            }
            "thinned" => (faults.slot, faults.thin_acks) = (self.millis(2.0, 15.0), true),
            "policed" => {
                let burst = rate.bytes_in(rtt) as f64 * self.between(0.2, 4.0);
                let burst = Size::from_bytes((burst as u64).max(16 * FULL_FRAME));
                (path.policer, path.rate) = (Some(Policer { rate, burst }), rate * 8.0);
            }
            "loaded" => {
                let back = rate * self.between(0.5, 3.0);
                let buffer = back.bytes_in(rtt) as f64 * self.between(1.0, 4.0);
                (path.inbound_rate, path.download) = (Some(back), true);
                path.inbound_buffer = Some(Size::from_bytes(buffer as u64));
            }
            "stormy" => {
                faults.wander = duration(seconds(rtt) * self.between(0.1, 0.4));
                path.outbound_loss = Fraction::new(self.between(0.03, 0.12));
            }
            _ => faults.loss_burst = self.between(0.3, 6.0).max(1.0),
        }
    }

    fn millis(&mut self, low: f64, high: f64) -> Duration {
        duration(self.between(low, high) / 1e3)
    }

    /// Even on a logarithmic scale.
    fn between(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.0.f64())
    }
}

//! When a packet that has left the transmitter arrives.

use super::Settings;
use crate::units::{Duration, Instant};

#[derive(Debug)]
pub struct Propagation {
    /// The wandering delay, and when it next changes.
    wander: (Duration, Instant),
    /// The handovers so far, and the delay that the present route adds.
    route: Option<(u64, Duration)>,
    /// Routes have a generator of their own, so that a seed gives every sender the same ones.
    routes: fastrand::Rng,
    next_slot: Instant,
    latest: Instant,
}

impl Propagation {
    pub fn new(seed: u64) -> Self {
        Self {
            wander: (Duration::ZERO, Instant::ZERO),
            route: None,
            routes: fastrand::Rng::with_seed(seed).fork(),
            next_slot: Instant::ZERO,
            latest: Instant::ZERO,
        }
    }

    /// No packet arrives before one that left earlier.
    pub fn arrival(
        &mut self,
        settings: &Settings,
        departure: Instant,
        random: &mut fastrand::Rng,
    ) -> Instant {
        let faults = &settings.faults;
        if departure >= self.wander.1 {
            self.wander = (up_to(faults.wander, random), departure + faults.wander);
        }
        let recorded = settings.delays.as_ref().map(|trace| trace.at(departure));
        let due = departure
            + settings.delay
            + recorded.unwrap_or_default()
            + self.route_delay(settings, departure)
            + self.wander.0
            + up_to(faults.jitter, random);
        self.latest = self.latest.max(self.slot_for(due, faults.slot, random));
        self.latest
    }

    fn route_delay(&mut self, settings: &Settings, now: Instant) -> Duration {
        let handovers = &settings.faults.handovers;
        let Some(count) = handovers.count(now) else {
            return Duration::ZERO;
        };
        let current = self.route.filter(|&(since, _)| since == count);
        let route =
            current.unwrap_or_else(|| (count, up_to(handovers.shift / 2, &mut self.routes)));
        self.route.insert(route).1
    }

    /// Slots are from half of `mean` to one and a half apart.
    fn slot_for(&mut self, due: Instant, mean: Duration, random: &mut fastrand::Rng) -> Instant {
        if mean == Duration::ZERO {
            return due;
        }
        if self.next_slot + mean * 4 < due {
            // The slots of a long pause need not be counted out.
            self.next_slot = due - mean * 2;
        }
        while self.next_slot < due {
            self.next_slot += (mean / 2 + up_to(mean, random)).max(Duration::from_micros(1));
        }
        self.next_slot
    }
}

fn up_to(most: Duration, random: &mut fastrand::Rng) -> Duration {
    match most.total_micros() {
        0 => Duration::ZERO,
        micros => Duration::from_micros(random.u64(..=micros)),
    }
}

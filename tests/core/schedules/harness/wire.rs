//! A hop between a host and the gateway, which loses, duplicates and reorders frames.

use fastrand::Rng;
use smoltcp::time::{Duration, Instant};

use longhaul::wire::{Side, Sides};

#[derive(Debug, Clone, Copy)]
pub struct Wire {
    pub delay: Duration,
    pub is_down: bool,
    mbit: u64,
    loss: f64,
    reordering: f64,
    duplication: f64,
    /// For the frames toward each side.
    busy_until: Sides<Instant>,
}

impl Wire {
    /// Rate and delay lie around those given. Each fault is mostly absent, and at `worst` so likely.
    pub fn draw(rng: &mut Rng, mbit: u64, micros: u64, worst: f64) -> Self {
        let [loss, reordering, duplication] = [(); 3].map(|()| match rng.u8(..3) {
            0 => rng.f64() * worst,
            _ => 0.0,
        });
        Self {
            delay: Duration::from_micros(rng.u64(micros / 4..micros * 3)),
            is_down: false,
            mbit: rng.u64(mbit / 4..mbit * 4),
            loss,
            reordering,
            duplication,
            busy_until: Sides::from_fn(|_| Instant::ZERO),
        }
    }

    /// When a frame of `length` arrives, and when its duplicate does.
    pub fn cross(
        &mut self,
        now: Instant,
        toward: Side,
        length: usize,
        rng: &mut Rng,
    ) -> Option<(Instant, Option<Instant>)> {
        if self.is_down || rng.f64() < self.loss {
            return None;
        }
        let busy = &mut self.busy_until[toward];
        *busy = now.max(*busy) + Duration::from_micros(length as u64 * 8 / self.mbit);
        let prompt = *busy + self.delay;
        let late = prompt + Duration::from_micros(rng.u64(..=3 * self.delay.total_micros()));
        Some(match rng.f64() < self.reordering {
            true => (late, None),
            false => (prompt, (rng.f64() < self.duplication).then_some(late)),
        })
    }
}

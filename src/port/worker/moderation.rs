//! How the packet loop waits when frames come thick and fast. Waking costs far more than a frame.
//!
//! If the frames all belong to flows with a long round trip, it sleeps a moment and takes them
//! together, as a network card moderates its interrupts. If they are short messages on a path so
//! short that a wake-up is much of the round trip, it stays awake a moment instead.

use std::time::Duration;

use crate::units;

/// A nap is usually this long, or this part of the shortest round trip if that is less.
const USUAL_NAP: Duration = Duration::from_micros(200);
const PART_OF_RTT: u32 = 100;
/// A loop that has much to do naps for this many times as long as it was awake. One that needs
/// less than a ninth of a core has little to save, and keeps the usual nap.
const NAP_PER_WORK: u32 = 8;
/// The nap grows by this factor at most. That makes it 500 µs, in which 1 Gbit/s fills the largest
/// frame and the pacer sends one burst.
const MOST_STRETCH: f64 = 2.5;
/// A shorter nap would save nothing.
const SHORTEST_NAP: Duration = Duration::from_micros(40);

/// Staying awake is for round trips below the first, and lasts as long as the second at most.
const SPIN: (Duration, Duration) = (Duration::from_millis(1), Duration::from_micros(80));
/// A frame of this size is bulk data, whose hosts have a better use for the processor.
const BULK_BYTES: usize = 8192;
/// Short frames in a row after which no bulk transfer is taken to be under way.
const CALM_FRAMES: u32 = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pause {
    /// Until a frame or a timer.
    Wait,
    /// This long, whatever comes.
    Nap(Duration),
    /// Keep reading for this long.
    Spin(Duration),
}

#[derive(Debug, Default)]
pub struct Moderation {
    /// How long the loop last had to wait.
    waited: Duration,
    short_frames: u32,
}

impl Moderation {
    pub fn on_wait(&mut self, waited: Duration) {
        self.waited = waited;
    }

    pub fn on_frame(&mut self, bytes: usize) {
        self.short_frames = match bytes {
            ..BULK_BYTES => self.short_frames.saturating_add(1),
            _ => 0,
        };
    }

    /// `shortest_rtt` is that of the frames since the last pause, if there were any, and zero if
    /// some were of no flow. The loop has been `awake` this long.
    pub fn pause(&self, shortest_rtt: Option<units::Duration>, awake: Duration) -> Pause {
        let rtt = shortest_rtt.map_or(Duration::ZERO, Duration::from);
        let nap = (rtt / PART_OF_RTT).min(USUAL_NAP);
        let is_near = !rtt.is_zero() && rtt < SPIN.0;
        if nap >= SHORTEST_NAP && self.waited < nap / 2 {
            Pause::Nap((awake * NAP_PER_WORK).clamp(nap, nap.mul_f64(MOST_STRETCH)))
        } else if is_near && self.waited < SPIN.1 && self.short_frames >= CALM_FRAMES {
            Pause::Spin(SPIN.1)
        } else {
            Pause::Wait
        }
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/port/worker/moderation.rs"]
mod tests;

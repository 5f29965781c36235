//! Notices that the route has become longer.
//!
//! A queue moves when the sender's rate changes, and a longer route does not. A small flow hardly
//! moves a long queue either, so the delay must also have come in one jump.

use super::Reading;
use super::peer_clock::TICK;
use crate::units::{Duration, Fraction, SaturatingSub, seconds};

/// The delay is level if it moved by less than this part of what a queue of our own would have.
const INSENSITIVITY: f64 = 4.0;
/// Fewer readings are often level by chance.
const LEAST_READINGS: usize = 5;
/// A jump may fall within an interval, so it is measured across this many.
const JUMP_INTERVALS: usize = 2;

#[derive(Debug, Default)]
pub struct StepDetector {
    /// The largest jump since the queue was last empty.
    jump: Duration,
}

impl StepDetector {
    /// Returns by how much the base delay has risen, if `readings` settle that. The newest is first.
    pub fn on_reading(
        &mut self,
        readings: &[Reading],
        jitter: Duration,
        random_loss: Fraction,
    ) -> Option<Duration> {
        let (queue, tolerance) = (readings.first()?.queue, jitter + TICK);
        if queue <= jitter {
            self.jump = Duration::ZERO;
            return None;
        }
        let before = readings.get(JUMP_INTERVALS)?.queue;
        self.jump = self.jump.max(queue.saturating_sub(before));

        let (mut least, mut most) = (queue, queue);
        let plateau = readings.iter().take_while(|reading| {
            let wider = (least.min(reading.queue), most.max(reading.queue));
            let is_level = wider.1 - wider.0 <= tolerance && wider.0 > jitter;
            if is_level {
                (least, most) = wider;
            }
            is_level
        });
        let plateau = &readings[..plateau.count()];
        let moved = seconds((most - least).max(tolerance / 2));
        let is_step = plateau.len() >= LEAST_READINGS
            && least > tolerance
            && least <= self.jump + tolerance
            && unevenness(plateau, random_loss) >= INSENSITIVITY * moved;
        is_step.then(|| {
            self.jump = Duration::ZERO;
            least
        })
    }
}

/// In seconds: how far a queue of our own would have moved, had a steady link served `readings`.
/// A full buffer stays level too, by dropping the excess, so what was lost does not count.
fn unevenness(readings: &[Reading], random_loss: Fraction) -> f64 {
    let [new, .., old] = readings else {
        return 0.0;
    };
    let sent = |reading: &Reading| reading.position.saturating_sub(old.position) as f64;
    let taken = |reading: &Reading| seconds(reading.sent_at.saturating_sub(old.sent_at));
    let byte_time = taken(new) / sent(new).max(1.0);
    let ahead = || readings.iter().map(|it| sent(it) * byte_time - taken(it));
    let moved = ahead().fold(0.0, f64::max) - ahead().fold(0.0, f64::min);
    let arrived = new.delivered.saturating_sub(old.delivered) as f64;
    moved - (sent(new) * (1.0 - random_loss.get()) - arrived).abs() * byte_time
}

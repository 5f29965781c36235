//! The round trip as a receiver sees it, which sends no data whose ACKs it could time.

use super::timestamps::is_older;
use crate::units::{Duration, Instant};

/// Keeps an estimate that has fallen to nothing able to rise again.
const LEAST: Duration = Duration::from_micros(8);
/// A peer that has sent this many frames within a round trip has not paused in it.
const BUSY_FRAMES: u8 = 3;

/// Times one *mark* at a time: a number that the peer can show only after a segment of ours has
/// reached it. That is a new TSval, or without timestamps the first byte that a new window admits.
#[derive(Debug, Default)]
pub struct ReceiveRtt {
    estimate: Option<Duration>,
    timed: Option<(u32, Instant)>,
    /// Those that have come since the latest sample.
    frames: u8,
    /// A busy peer has given a sample since the owner last asked.
    has_new_round: bool,
}

impl ReceiveRtt {
    pub fn get(&self) -> Option<Duration> {
        self.estimate
    }

    /// The estimate, once in each round trip in which the peer has been busy.
    pub fn take_round(&mut self) -> Option<Duration> {
        self.estimate
            .filter(|_| std::mem::take(&mut self.has_new_round))
    }

    pub fn on_send(&mut self, now: Instant, mark: u32) {
        self.timed.get_or_insert((mark, now));
    }

    /// Data has come that shows `mark`. `otherwise` stands in for an estimate until there is one.
    pub fn on_data(&mut self, now: Instant, mark: u32, otherwise: Duration) {
        self.frames = self.frames.saturating_add(1);
        let Some((_, sent_at)) = self.timed.take_if(|(timed, _)| !is_older(mark, *timed)) else {
            return;
        };
        self.has_new_round |= std::mem::take(&mut self.frames) >= BUSY_FRAMES;
        // A pause of the peer's lengthens a sample, so the estimate falls faster than it rises.
        let (old, sample) = (self.estimate.unwrap_or(otherwise).max(LEAST), now - sent_at);
        self.estimate = Some(if sample < old {
            (old + sample) / 2
        } else {
            (old * 3 + sample.min(old * 2)) / 4
        });
    }
}

//! BBR.extra_acked: how far ACKs run ahead of the model's rate.

use super::Round;
use crate::path::Ack;
use crate::units::{Instant, Rate};

/// BBR.ExtraAckedFilterLen, in rounds.
const FILTER_ROUNDS: usize = 10;

#[derive(Debug, Clone, Default)]
pub struct Aggregation {
    /// When the present episode began, and the bytes acknowledged since.
    episode: Option<(Instant, f64)>,
    /// The largest excess of each recent round, the newest first.
    excesses: [f32; FILTER_ROUNDS],
}

impl Aggregation {
    /// UpdateACKAggregation.
    pub fn on_ack(&mut self, ack: &Ack, bw: Rate, cwnd: f64, round: &Round, pipe_is_full: bool) {
        if round.is_start {
            self.excesses.rotate_right(1);
            let forgotten = if pipe_is_full { 1 } else { FILTER_ROUNDS };
            self.excesses[..forgotten].fill(0.0);
        }
        let now = ack.path.now;
        let expected = |since: Instant| bw.bytes_in(now - since) as f64;
        let ongoing = self.episode.filter(|it| it.1 > expected(it.0));
        let (since, acked) = ongoing.unwrap_or((now, 0.0));
        let acked = acked + ack.segments * f64::from(ack.path.mss);
        self.episode = Some((since, acked));
        let excess = (acked - expected(since)).min(cwnd);
        self.excesses[0] = self.excesses[0].max(excess as f32);
    }

    pub fn on_idle(&mut self) {
        self.episode = None;
    }

    pub fn extra_acked(&self) -> f64 {
        self.excesses.into_iter().fold(0.0, f32::max).into()
    }
}

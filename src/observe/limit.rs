//! What holds a sender back, and for how long.

use std::ops::AddAssign;

use crate::label::labelled;
use crate::tcp::Offset;
use crate::units::Duration;

/// Linux puts off a send until this part of the window is free (`tcp_tso_win_divisor` is 3).
const SLACK_DIVISOR: u64 = 4;
/// Without the handshake the window's scale is a guess, so the flight must fit it this closely.
const GUESSED_SLACK_DIVISOR: u64 = 32;

labelled! {
    Limit {
        /// Its congestion window, or the repair of losses.
        Network = "network",
        Receiver = "receiver",
        Application = "application",
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct LimitTimes([Duration; 3]);

/// What a receiver has told its sender.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub ack: Offset,
    pub bytes: u64,
    pub is_scale_known: bool,
}

impl LimitTimes {
    pub fn add(&mut self, limit: Limit, time: Duration) {
        let total = &mut self.0[limit as usize];
        *total = Duration::from_micros(total.total_micros().saturating_add(time.total_micros()));
    }

    /// From 0 to 1, unless there has been no time at all.
    pub fn share(&self, limit: Limit) -> Option<f64> {
        let micros = |limit: Limit| self.0[limit as usize].total_micros() as f64;
        let total: f64 = Limit::ALL.into_iter().map(micros).sum();
        (total > 0.0).then(|| micros(limit) / total)
    }

    pub fn longest(&self) -> Option<Limit> {
        let time = |limit: &Limit| self.0[*limit as usize];
        let longest = Limit::ALL.into_iter().max_by_key(time);
        longest.filter(|it| time(it) > Duration::ZERO)
    }
}

impl AddAssign for LimitTimes {
    fn add_assign(&mut self, more: Self) {
        for limit in Limit::ALL {
            self.add(limit, more.0[limit as usize]);
        }
    }
}

impl Window {
    /// Whether a sender of segments of `mss` that has `sent` up to there must wait for it to move.
    pub fn holds_back(&self, sent: Offset, mss: u32) -> bool {
        let room = (self.ack + self.bytes).saturating_sub(sent);
        match self.is_scale_known {
            true => room < u64::from(mss).max(self.bytes / SLACK_DIVISOR),
            false if sent <= self.ack => self.bytes == 0,
            false => room <= self.bytes / GUESSED_SLACK_DIVISOR,
        }
    }
}

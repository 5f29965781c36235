//! Finds the transfers in one direction of a connection, from its sequence numbers alone.
//!
//! A transfer begins with a byte that is sent while nothing is outstanding. It ends when the
//! receiver has acknowledged its last byte, which shows only later: by a pause, a reply or the close.

use crate::relay::stats::transfers::Transfer;
use crate::tcp::Offset;
use crate::units::{Duration, Instant};

#[derive(Debug, Default)]
pub struct TransferMeter {
    sent: Offset,
    acked: Offset,
    /// The latest new data had PSH, as the end of a request has.
    is_pushed: bool,
    open: Option<Open>,
}

#[derive(Debug, Clone, Copy)]
struct Open {
    start: Offset,
    began: Instant,
    acked_at: Instant,
}

impl TransferMeter {
    pub fn new(start: Offset) -> Self {
        Self {
            sent: start,
            acked: start,
            ..Self::default()
        }
    }

    /// The end of the bytes that have been sent, and of those that have been acknowledged.
    pub fn sent(&self) -> Offset {
        self.sent
    }

    pub fn acked(&self) -> Offset {
        self.acked
    }

    /// What has been acknowledged of the present transfer.
    pub fn progress(&self) -> u64 {
        self.open.map_or(0, |open| self.acked - open.start)
    }

    /// Ask [`after_pause`](Self::after_pause) first.
    pub fn on_sent(&mut self, now: Instant, end: Offset, is_pushed: bool) {
        if end > self.sent {
            self.open.get_or_insert(Open {
                start: self.sent,
                began: now,
                acked_at: now,
            });
            (self.sent, self.is_pushed) = (end, is_pushed);
        }
    }

    pub fn on_acked(&mut self, now: Instant, ack: Offset) {
        let ack = ack.min(self.sent);
        if let Some(open) = self.open.as_mut().filter(|_| ack > self.acked) {
            (self.acked, open.acked_at) = (ack, now);
        }
    }

    /// The receiver has sent data.
    pub fn on_reply(&mut self) -> Option<Transfer> {
        (self.is_pushed && self.acked == self.sent).then(|| self.cut())?
    }

    /// Since when all of the present transfer has been acknowledged.
    pub fn idle_since(&self) -> Option<Instant> {
        (self.acked == self.sent).then_some(self.open?.acked_at)
    }

    /// Ends the transfer if that has been so for as long as a `pause`.
    pub fn after_pause(&mut self, now: Instant, pause: Duration) -> Option<Transfer> {
        (now - self.idle_since()? >= pause).then(|| self.cut())?
    }

    /// Ends the transfer with what has been acknowledged. The rest begins the next.
    pub fn cut(&mut self) -> Option<Transfer> {
        let (bytes, open) = (self.progress(), self.open.take()?);
        self.open = (self.acked < self.sent).then_some(Open {
            start: self.acked,
            began: open.acked_at,
            ..open
        });
        let time = open.acked_at - open.began;
        (bytes > 0).then_some(Transfer { bytes, time })
    }
}

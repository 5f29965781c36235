//! The application that gives a flow its data.

use super::scenario::Group;
use crate::tcp::earliest;
use crate::units::{Duration, Instant, Rate, Size};

/// More than any run can send.
const ENDLESS: u64 = 1 << 60;
/// A source with a rate forgets what it could not send beyond this many segments, as a live stream
/// does. It would otherwise exceed its rate to catch up.
const BACKLOG: u64 = 16;

#[derive(Debug)]
pub struct Source {
    pub start: Instant,
    pub stop: Option<Instant>,
    /// Where its replies end. The request for the next one comes with the ACK of the one before.
    pub ends: Vec<u64>,
    rate: Option<Rate>,
    mss: u64,
    forgotten: u64,
}

impl Source {
    pub fn new(group: &Group, start: Instant, mss: u32) -> Self {
        let size = group.size_at(start - Instant::ZERO);
        Self {
            start,
            stop: earliest([
                group.stop.map(|stop| Instant::ZERO + stop),
                group.lifetime.map(|lifetime| start + lifetime),
            ]),
            ends: vec![size.map_or(ENDLESS, Size::bytes)],
            rate: group.max_rate,
            mss: mss.into(),
            forgotten: 0,
        }
    }

    /// All the bytes supplied by `now`, of which `sent` have gone, and when that may next change.
    pub fn supply(&mut self, now: Instant, acked: u64, sent: u64) -> (u64, Option<Instant>) {
        let size = *self.ends.iter().find(|&&end| end > acked).unwrap_or(&sent);
        if sent == size || self.stop.is_some_and(|stop| stop <= now) {
            return (sent, None);
        }
        let Some(rate) = self.rate else {
            return (size, self.stop);
        };
        let made = (rate.bytes_in(now - self.start) / self.mss + 1) * self.mss;
        let kept = (made - self.forgotten).min(sent + BACKLOG * self.mss);
        self.forgotten = made - kept;
        // With a full backlog it is an ACK or the pacer that the flow waits for.
        let more = (kept < sent + BACKLOG * self.mss).then(|| {
            let micros = (made as f64 * 8e6 / rate.bits_per_second() as f64) as u64;
            (self.start + Duration::from_micros(micros)).max(now) + Duration::from_micros(1)
        });
        (kept.min(size), earliest([more, self.stop]))
    }
}

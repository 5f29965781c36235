//! What all of a link's flows together had sent at each recent moment.
//!
//! An ACK says when its packet left. The log turns that time into a place in the link's one stream,
//! so a flow need not keep anything more for each packet.

use std::collections::VecDeque;

use crate::path::Stamp;
use crate::units::{Duration, Instant};

/// Sends that lie closer together than this make one entry.
const GRAIN: Duration = Duration::from_micros(200);
/// It reaches this far back, which is longer than a round trip through any working queue.
const MEMORY: Duration = Duration::from_secs(8);

/// The entries after a packet that are searched for one whose ACK has come.
const NEIGHBOURS: usize = 8;

#[derive(Debug, Clone, Copy)]
pub struct Entry {
    pub stamp: Stamp,
    /// The bytes that had been sent with it.
    pub end: u64,
    /// When the packets that followed each other without a gap, up to this one, began.
    pub train: Instant,
    /// The shortest queue that one of its packets is known to have met.
    queue: Option<Duration>,
}

#[derive(Debug, Default)]
pub struct SendLog {
    entries: VecDeque<Entry>,
    sent: u64,
    /// The link has run out of data or window since the latest send.
    has_gap: bool,
}

impl SendLog {
    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn last_send(&self) -> Option<Instant> {
        self.entries.back().map(|entry| entry.stamp.flight.at)
    }

    pub fn end_train(&mut self) {
        self.has_gap = true;
    }

    pub fn on_send(&mut self, stamp: Stamp, bytes: u64) {
        let (now, has_gap) = (stamp.flight.at, std::mem::take(&mut self.has_gap));
        self.sent += bytes;
        let last = self.entries.back_mut();
        if let Some(last) = last.filter(|it| now < it.stamp.flight.at + GRAIN) {
            last.end = self.sent;
            return;
        }
        let ongoing = self.entries.back().filter(|_| !has_gap);
        let train = ongoing.map_or(now, |last| last.train);
        self.entries.push_back(Entry {
            stamp,
            end: self.sent,
            train,
            queue: None,
        });
        self.expire(now);
    }

    /// Gives back the memory of old entries, which thousands of idle links would otherwise keep. The
    /// latest stays, to tell how long the link has rested.
    pub fn expire(&mut self, now: Instant) {
        let is_old = |entry: &mut Entry| entry.stamp.flight.at + MEMORY < now;
        while self.entries.len() > 1 && self.entries.pop_front_if(is_old).is_some() {}
        if self.entries.len() == 1 {
            self.entries.shrink_to_fit();
        }
    }

    /// The entry of a packet that was sent `at` that time, unless it has been forgotten.
    pub fn find(&self, at: Instant) -> Option<Entry> {
        self.entries.get(self.count_by(at).checked_sub(1)?).copied()
    }

    /// A packet that was sent `at` that time has met this `queue`.
    pub fn note_queue(&mut self, at: Instant, queue: Duration) {
        let index = self.count_by(at).checked_sub(1);
        if let Some(entry) = index.and_then(|index| self.entries.get_mut(index)) {
            entry.queue = Some(entry.queue.map_or(queue, |known| known.min(queue)));
        }
    }

    /// The longest that a packet sent `at` that time can have waited at the link, if a later one has
    /// arrived already. The link serves them in order.
    pub fn longest_wait(&self, at: Instant) -> Option<Duration> {
        let later = self.entries.range(self.count_by(at)..).take(NEIGHBOURS);
        later
            .filter_map(|entry| Some(entry.queue? + (entry.stamp.flight.at - at)))
            .min()
    }

    fn count_by(&self, at: Instant) -> usize {
        self.entries
            .partition_point(|entry| entry.stamp.flight.at <= at)
    }

    /// The bytes that had been sent by a time.
    pub fn sent_by(&self, at: Instant) -> u64 {
        let oldest = self.entries.front().map(|it| it.stamp.flight.sent);
        self.find(at)
            .map(|it| it.end)
            .or(oldest)
            .unwrap_or(self.sent)
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/tcp/link/send_log.rs"]
mod tests;

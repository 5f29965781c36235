//! What became of each byte that has been sent and not cumulatively acknowledged.
//!
//! An entry is one burst, split only where an ACK or a retransmission cuts it. SACKed neighbours
//! are merged, so a block that is reported again costs one look-up however much it covers.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

use crate::path::Stamp;
use crate::tcp::{Offset, Span, empty_by_default};
use crate::units::Instant;

/// Entries allowed beyond those that the bytes outstanding pay for.
const SPARE_ENTRIES: usize = 256;
const BYTES_PER_ENTRY: u64 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    InFlight,
    Lost,
    Sacked,
}

/// The latest transmission of some bytes.
#[derive(Debug, Clone, Copy)]
pub struct Transmission {
    /// Counts the sender's transmissions, and so orders those of the same instant.
    pub serial: u64,
    pub stamp: Stamp,
    pub is_repeat: bool,
}

impl Transmission {
    pub fn at(&self) -> Instant {
        self.stamp.flight.at
    }
}

#[derive(Debug, Clone, Copy)]
struct Entry {
    start: Offset,
    state: State,
    sent: Transmission,
}

/// Bytes that the receiver is now known to have.
#[derive(Debug, Clone)]
pub struct Delivery {
    pub span: Span,
    pub sent: Transmission,
    pub was_lost: bool,
}

#[derive(Debug, Default)]
pub struct Scoreboard {
    /// Keyed by the end, so that an ACK can trim the first entry in place.
    entries: BTreeMap<Offset, Entry>,
    /// The keys of the lost entries.
    lost: BTreeSet<Offset>,
    /// Serial numbers and spans in the order of sending. Stale ones go when they reach the front.
    by_time: VecDeque<(u64, Span)>,
    /// The total length of the entries in each state.
    bytes: [u64; 3],
}

empty_by_default!(Scoreboard);

impl Scoreboard {
    pub fn in_flight(&self) -> u64 {
        self.bytes[State::InFlight as usize]
    }

    pub fn lost(&self) -> u64 {
        self.bytes[State::Lost as usize]
    }

    pub fn sacked(&self) -> u64 {
        self.bytes[State::Sacked as usize]
    }

    /// Tiny segments or tiny SACK blocks have used up the entries that this many bytes deserve.
    pub fn is_crowded(&self) -> bool {
        let outstanding: u64 = self.bytes.iter().sum();
        self.entries.len() >= SPARE_ENTRIES + (outstanding / BYTES_PER_ENTRY) as usize
    }

    /// SACKed data at the very front means that the receiver has thrown it away (RFC 2018, 8).
    pub fn shows_reneging(&self) -> bool {
        let first = self.entries.values().next();
        first.is_some_and(|entry| entry.state == State::Sacked)
    }

    pub fn first_lost(&self) -> Option<Span> {
        let end = *self.lost.first()?;
        Some(self.entries.get(&end)?.start..end)
    }

    /// The first `most` bytes of the oldest entry.
    pub fn head(&self, most: u64) -> Option<(Span, Transmission)> {
        let (&end, entry) = self.entries.first_key_value()?;
        Some((entry.start..end.min(entry.start + most), entry.sent))
    }

    /// The last `most` bytes of the latest new data sent.
    pub fn tail(&self, most: u64) -> Option<Span> {
        let (&end, entry) = self.entries.last_key_value()?;
        Some(entry.start.max(end - most)..end)
    }

    /// Records a transmission: of new data, or of the beginning of a lost entry.
    pub fn on_send(&mut self, span: Span, sent: Transmission) {
        let entry = Entry {
            start: span.start,
            state: State::InFlight,
            sent,
        };
        if sent.is_repeat {
            self.split(span.end);
            self.set_state(span.end, State::InFlight);
        } else {
            self.bytes[State::InFlight as usize] += span.end - span.start;
        }
        self.entries.insert(span.end, entry);
        self.by_time.push_back((sent.serial, span));
        if self.by_time.len() > SPARE_ENTRIES + 2 * self.entries.len() {
            self.drop_stale();
        }
    }

    /// Forgets all before `ack`, and reports what had not been SACKed.
    pub fn acknowledge(&mut self, ack: Offset, mut report: impl FnMut(Delivery)) {
        while let Some(mut first) = self.entries.first_entry() {
            let (end, entry) = (*first.key(), *first.get());
            if entry.start >= ack {
                break;
            }
            if end > ack {
                first.get_mut().start = ack;
            } else if first.remove().state == State::Lost {
                self.lost.remove(&end);
            }
            let end = end.min(ack);
            self.bytes[entry.state as usize] -= end - entry.start;
            if entry.state != State::Sacked {
                report(entry.delivery(entry.start..end));
            }
        }
        while self.by_time.pop_front_if(|it| it.1.end <= ack).is_some() {}
    }

    /// Takes in a SACK block that lies within the outstanding data, and reports what is new in it.
    pub fn sack(&mut self, block: Span, mut report: impl FnMut(Delivery)) {
        let mut cursor = block.start;
        while let Some((end, entry)) = self.entry_at(cursor).filter(|_| cursor < block.end) {
            let piece = cursor..end.min(block.end);
            cursor = piece.end;
            let whole = piece == (entry.start..end);
            if entry.state == State::Sacked || (!whole && self.is_crowded()) {
                continue;
            }
            if !whole {
                self.split(piece.start);
                self.split(piece.end);
            }
            report(entry.delivery(piece.clone()));
            self.set_state(piece.end, State::Sacked);
            self.merge(piece.start, State::Sacked);
            self.merge(piece.end, State::Sacked);
        }
    }

    /// The earliest transmission still in flight that precedes `(serial, end)`.
    pub fn oldest_before(&mut self, (serial, end): (u64, Offset)) -> Option<(Span, Transmission)> {
        loop {
            let (front, span) = self.by_time.front()?.clone();
            if (front, span.start) >= (serial, end) {
                return None;
            }
            match self.entry_at(span.start) {
                Some((key, entry)) if entry.start < span.end => {
                    if entry.state == State::InFlight && entry.sent.serial == front {
                        return ((front, key) < (serial, end))
                            .then_some((entry.start..key, entry.sent));
                    }
                    if key < span.end {
                        self.by_time[0].1.start = key;
                        continue;
                    }
                }
                _ => {}
            }
            self.by_time.pop_front();
        }
    }

    /// Marks whatever of `span` is in flight as lost, and returns its length.
    pub fn mark_lost(&mut self, span: Span) -> u64 {
        let before = self.lost();
        self.split(span.start);
        self.split(span.end);
        let mut cursor = span.start;
        while let Some((end, entry)) = self.entry_at(cursor).filter(|_| cursor < span.end) {
            if entry.state == State::InFlight {
                self.set_state(end, State::Lost);
            }
            cursor = end;
        }
        self.lost() - before
    }

    /// Joins lost neighbours, so that cutting them to a new size leaves no sliver of each.
    pub fn merge_lost(&mut self) {
        for boundary in self.lost.clone() {
            self.merge(boundary, State::Lost);
        }
    }

    /// After a timeout nothing counts as in flight.
    pub fn mark_all_lost(&mut self) {
        let reneged = self.shows_reneging();
        for (&end, entry) in &mut self.entries {
            if reneged || entry.state == State::InFlight {
                self.bytes[entry.state as usize] -= end - entry.start;
                self.bytes[State::Lost as usize] += end - entry.start;
                entry.state = State::Lost;
                self.lost.insert(end);
            }
        }
        self.by_time.clear();
    }

    /// Takes back the losses that have not been retransmitted yet.
    pub fn unmark_lost(&mut self) {
        let mut revived = Vec::with_capacity(self.lost.len());
        while let Some(span) = self.first_lost() {
            self.set_state(span.end, State::InFlight);
            revived.push((self.entries[&span.end].sent.serial, span));
        }
        revived.sort_by_key(|(serial, span)| (*serial, span.start));
        for sent in revived.into_iter().rev() {
            self.by_time.push_front(sent);
        }
    }

    /// Without SACK, or without ACKs, nothing takes stale transmissions off the front.
    fn drop_stale(&mut self) {
        let live = self
            .entries
            .iter()
            .filter(|it| it.1.state == State::InFlight);
        self.by_time = VecDeque::from_iter(live.map(|(&end, e)| (e.sent.serial, e.start..end)));
        self.by_time.make_contiguous().sort_by_key(|sent| sent.0);
    }

    /// The entry that holds `offset`, or else the next one, with its end.
    fn entry_at(&self, offset: Offset) -> Option<(Offset, Entry)> {
        let (&end, &entry) = self.entries.range((Excluded(offset), Unbounded)).next()?;
        Some((end, entry))
    }

    fn split(&mut self, at: Offset) {
        let Some((_, upper)) = self.entries.range_mut((Excluded(at), Unbounded)).next() else {
            return;
        };
        if upper.start < at {
            let lower = *upper;
            upper.start = at;
            self.entries.insert(at, lower);
            if lower.state == State::Lost {
                self.lost.insert(at);
            }
        }
    }

    fn set_state(&mut self, end: Offset, state: State) {
        let Some(entry) = self.entries.get_mut(&end) else {
            return;
        };
        self.bytes[entry.state as usize] -= end - entry.start;
        self.bytes[state as usize] += end - entry.start;
        if entry.state == State::Lost {
            self.lost.remove(&end);
        }
        if state == State::Lost {
            self.lost.insert(end);
        }
        entry.state = state;
    }

    /// Joins the entries on either side of `boundary` if both are in `state`.
    fn merge(&mut self, boundary: Offset, state: State) {
        let mut pair = self.entries.range_mut(boundary..);
        if let (Some((&end, lower)), Some((_, upper))) = (pair.next(), pair.next())
            && end == boundary
            && (lower.state, upper.state) == (state, state)
        {
            upper.start = lower.start;
            upper.sent.is_repeat |= lower.sent.is_repeat;
            self.entries.remove(&boundary);
            self.lost.remove(&boundary);
        }
    }
}

impl Entry {
    fn delivery(self, span: Span) -> Delivery {
        Delivery {
            span,
            sent: self.sent,
            was_lost: self.state == State::Lost,
        }
    }
}

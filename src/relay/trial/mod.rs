//! The controlled trial of a rule with `control`: some connections are left alone, and all are timed.
//!
//! Both groups are timed here, from the packets that reach the relay and not by their flows, so
//! nothing but the splice differs between them.

pub mod meter;
pub mod times;

use std::collections::HashMap;

use slab::Slab;
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::TcpSeqNumber;

use super::policy::settings::Rule;
use super::stats::destinations::{DestinationTable, Pair};
use crate::tcp::{Offset, Segment, to_offset};
use crate::wire::frame::Side;
use crate::wire::key::{Key, shrink_if_sparse};
use crate::wire::parse::Packet;
use meter::{Transfer, TransferMeter};
use times::{Group, PIECE};

/// A LAN host that has more to send does so well within this time of an ACK.
pub const PAUSE: Duration = Duration::from_millis(100);
/// A connection that has been silent this long is no longer timed.
const LIFETIME: Duration = Duration::from_secs(3600);
/// Data that begins further beyond all that came before is not believed.
const MOST_GAP: u64 = 16 << 20;
/// How often connections are looked at for pauses, and how many each time.
const SWEEP: (Duration, usize) = (Duration::from_millis(250), 2048);

#[derive(Debug, Default)]
pub struct Trial {
    subjects: Slab<Subject>,
    slots: HashMap<Key, usize>,
    /// Frames come in runs of one connection, and comparing a key is cheaper than hashing it.
    latest: usize,
    hand: usize,
    next_sweep: Option<Instant>,
}

#[derive(Debug)]
struct Subject {
    key: Key,
    pair: Pair,
    group: Group,
    meter: TransferMeter,
    /// The LAN host has sent its FIN.
    is_closing: bool,
    last_heard: Instant,
}

/// Whether the connection whose client begins at `initial_seq` is in the control group. That number
/// is random, and is the same when the SYN is repeated.
pub fn is_control(rule: &Rule, initial_seq: TcpSeqNumber) -> bool {
    fastrand::Rng::with_seed(u64::from(initial_seq.0 as u32)).f64() < rule.control.get()
}

impl Trial {
    pub fn len(&self) -> usize {
        self.subjects.len()
    }

    /// `start` is the offset of the LAN host's first byte.
    pub fn enrol(&mut self, now: Instant, key: Key, (pair, group): (Pair, Group), start: Offset) {
        let slot = self.subjects.insert(Subject {
            key,
            pair,
            group,
            meter: TransferMeter::new(start),
            is_closing: false,
            last_heard: now,
        });
        if let Some(former) = self.slots.insert(key, slot) {
            self.subjects.remove(former);
        }
    }

    pub fn on_packet(&mut self, now: Instant, packet: &Packet<'_>, stats: &mut DestinationTable) {
        if self.subjects.is_empty() {
            return;
        }
        if self
            .subjects
            .get(self.latest)
            .is_none_or(|it| it.key != packet.key)
        {
            let Some(&slot) = self.slots.get(&packet.key) else {
                return;
            };
            self.latest = slot;
        }
        let subject = &mut self.subjects[self.latest];
        subject.last_heard = now;
        let ended = subject.on_segment(now, packet.from, &packet.segment);
        subject.record(ended, stats);
        let (meter, flags) = (&subject.meter, packet.segment.flags);
        if flags.rst || (subject.is_closing && meter.acked() == meter.sent()) {
            self.dismiss(self.latest, stats);
        }
    }

    /// Ends the transfers that a pause has followed. It needs no deadline, since their times are known.
    pub fn sweep(&mut self, now: Instant, stats: &mut DestinationTable) {
        if self.subjects.is_empty() || self.next_sweep.is_some_and(|at| now < at) {
            return;
        }
        let ((interval, most), slots) = (SWEEP, self.subjects.capacity());
        self.next_sweep = Some(now + interval);
        for _ in 0..most.min(slots) {
            self.hand = (self.hand + 1) % slots;
            let Some(subject) = self.subjects.get_mut(self.hand) else {
                continue;
            };
            let ended = subject.meter.after_pause(now, PAUSE);
            subject.record(ended, stats);
            if now >= subject.last_heard + LIFETIME {
                self.dismiss(self.hand, stats);
            }
        }
    }

    /// A transfer that was broken off counts as far as it got, or the slowest would go uncounted.
    fn dismiss(&mut self, slot: usize, stats: &mut DestinationTable) {
        let mut subject = self.subjects.remove(slot);
        let ended = subject.meter.cut();
        subject.record(ended, stats);
        self.slots.remove(&subject.key);
        shrink_if_sparse(&mut self.slots);
    }
}

impl Subject {
    fn on_segment(&mut self, now: Instant, from: Side, segment: &Segment) -> Option<Transfer> {
        let meter = &mut self.meter;
        if segment.flags.syn || !segment.flags.ack {
            return None;
        }
        if from == Side::Lan {
            let start = to_offset(segment.seq, meter.sent());
            if start.abs_diff(meter.sent()) > MOST_GAP {
                return None;
            }
            self.is_closing |= segment.flags.fin;
            let ended = meter.after_pause(now, PAUSE);
            if segment.len > 0 {
                meter.on_sent(now, start + u64::from(segment.len), segment.flags.psh);
            }
            return ended;
        }
        meter.on_acked(now, to_offset(segment.ack, meter.acked()));
        match segment.len {
            _ if meter.progress() >= PIECE => meter.cut(),
            0 => None,
            _ => meter.on_reply(),
        }
    }

    fn record(&self, transfer: Option<Transfer>, stats: &mut DestinationTable) {
        if let Some(transfer) = transfer
            && let Some(stats) = stats.find(&self.pair)
        {
            stats.transfers.observe(self.group, transfer);
        }
    }
}

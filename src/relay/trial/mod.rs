//! The controlled trial of a rule with `control`: some connections are left alone, and all are timed.
//!
//! Both groups are timed here, from the packets that reach the relay and not by their flows, so
//! nothing but the splice differs between them.

pub mod meter;
pub mod times;

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::TcpSeqNumber;

use super::policy::settings::Rule;
use super::stats::destinations::{DestinationTable, Pair};
use crate::tcp::{Offset, Segment, to_offset};
use crate::wire::frame::Side;
use crate::wire::parse::Packet;
use meter::{Transfer, TransferMeter};
use times::{Group, PIECE};

/// A LAN host that has more to send does so well within this time of an ACK.
pub const PAUSE: Duration = Duration::from_millis(100);
/// A connection that has been silent this long is no longer timed.
const LIFETIME: Duration = Duration::from_secs(3600);
/// Data that begins further beyond all that came before is not believed.
const MOST_GAP: u64 = 16 << 20;

/// A connection that is being timed.
#[derive(Debug)]
pub struct Subject {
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

impl Subject {
    /// `start` is the offset of the LAN host's first byte.
    pub fn new(now: Instant, pair: Pair, group: Group, start: Offset) -> Self {
        Self {
            pair,
            group,
            meter: TransferMeter::new(start),
            is_closing: false,
            last_heard: now,
        }
    }

    /// Says whether it is still to be timed, as `service` does.
    pub fn on_packet(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        stats: &mut DestinationTable,
    ) -> bool {
        self.last_heard = now;
        let ended = self.on_segment(now, packet.from, &packet.segment);
        self.record(ended, stats);
        let is_done = self.is_closing && self.meter.acked() == self.meter.sent();
        self.goes_on_unless(packet.segment.flags.rst || is_done, stats)
    }

    /// Ends a transfer that a pause has followed.
    pub fn service(&mut self, now: Instant, stats: &mut DestinationTable) -> bool {
        let ended = self.meter.after_pause(now, PAUSE);
        self.record(ended, stats);
        self.goes_on_unless(now >= self.last_heard + LIFETIME, stats)
    }

    pub fn deadline(&self) -> Instant {
        self.meter
            .idle_since()
            .map_or(self.last_heard + LIFETIME, |since| since + PAUSE)
    }

    /// A transfer that was broken off counts as far as it got, or the slowest would go uncounted.
    fn goes_on_unless(&mut self, is_over: bool, stats: &mut DestinationTable) -> bool {
        let ended = is_over.then(|| self.meter.cut()).flatten();
        self.record(ended, stats);
        !is_over
    }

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

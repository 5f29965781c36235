//! The controlled trial of a rule with `control`: some connections are left alone, and all are timed.
//!
//! Both groups are timed here, from the packets that reach the relay and not by their flows, so
//! nothing but the splice differs between them.

pub mod meter;

use smoltcp::wire::TcpSeqNumber;

use super::flow::Context;
use super::handshake::Negotiated;
use super::policy::settings::Rule;
use super::stats::destinations::{DestinationTable, Pair};
use super::stats::transfers::{Group, PIECE, Transfer};
use crate::tcp::{earliest, to_offset};
use crate::units::{Duration, Instant};
use crate::wire::{Packet, Segment, Side, Sides};
use meter::TransferMeter;

/// A LAN host that has more to send does so well within this time of an ACK.
pub const PAUSE: Duration = Duration::from_millis(100);
/// A WAN host may need two round trips and this much more: a timeout, which is 200 ms at least on Linux.
const FAR_PAUSE: Duration = Duration::from_millis(300);
/// A connection that has been silent this long is no longer timed.
const LIFETIME: Duration = Duration::from_secs(3600);
/// Data that begins further beyond all that came before is not believed.
const MOST_GAP: u64 = 16 << 20;

/// A connection that is being timed.
#[derive(Debug)]
pub struct TimedConnection {
    pair: Pair,
    group: Group,
    /// By the side that the data comes from.
    meters: Sides<TransferMeter>,
    has_sent_fin: Sides<bool>,
    /// That of the handshake across the WAN.
    rtt: Duration,
    last_heard: Instant,
}

/// Whether the connection whose client begins at `initial_seq` is in the control group. That number
/// is random, and is the same when the SYN is repeated.
pub fn is_control(rule: &Rule, initial_seq: TcpSeqNumber) -> bool {
    fastrand::Rng::with_seed(u64::from(initial_seq.0 as u32)).f64() < rule.control.get()
}

impl TimedConnection {
    pub fn new(now: Instant, pair: Pair, group: Group, negotiated: &Negotiated) -> Self {
        let legs = &negotiated.legs;
        Self {
            pair,
            group,
            meters: Sides::from_fn(|source| TransferMeter::new(legs[source].receive_start)),
            has_sent_fin: Sides::default(),
            rtt: legs.wan.rtt.unwrap_or(Duration::ZERO),
            last_heard: now,
        }
    }

    /// Says whether it is still to be timed, as `service` does.
    pub fn on_packet(&mut self, cx: &mut Context<'_>, packet: &Packet<'_>) -> bool {
        let (now, stats) = (cx.now, &mut *cx.destinations);
        let (from, segment) = (packet.from, &packet.segment);
        self.last_heard = now;
        if segment.flags.ack && !segment.flags.syn {
            let ended = self.on_data(now, from, segment);
            self.record(from, ended, stats);
            let ended = self.on_ack(now, from.other(), segment);
            self.record(from.other(), ended, stats);
        }
        let is_done = Side::all(|source| self.is_closed(source));
        self.goes_on_unless(segment.flags.rst || is_done, stats)
    }

    /// Ends the transfers that a pause has followed.
    pub fn service(&mut self, cx: &mut Context<'_>) -> bool {
        let (now, stats) = (cx.now, &mut *cx.destinations);
        for source in Side::BOTH {
            let pause = self.pause(source);
            let ended = self.meters[source].after_pause(now, pause);
            self.record(source, ended, stats);
        }
        self.goes_on_unless(now >= self.last_heard + LIFETIME, stats)
    }

    pub fn deadline(&self) -> Instant {
        let ends = Side::BOTH.map(|it| Some(self.meters[it].idle_since()? + self.pause(it)));
        earliest(ends).unwrap_or(self.last_heard + LIFETIME)
    }

    /// A transfer that was broken off counts as far as it got, or the slowest would go uncounted.
    fn goes_on_unless(&mut self, is_over: bool, stats: &mut DestinationTable) -> bool {
        for source in Side::BOTH {
            let ended = (is_over || self.is_closed(source)).then(|| self.meters[source].cut());
            self.record(source, ended.flatten(), stats);
        }
        !is_over
    }

    fn is_closed(&self, source: Side) -> bool {
        self.has_sent_fin[source] && self.meters[source].acked() == self.meters[source].sent()
    }

    fn pause(&self, source: Side) -> Duration {
        match source {
            Side::Lan => PAUSE,
            Side::Wan => FAR_PAUSE + self.rtt * 2,
        }
    }

    fn on_data(&mut self, now: Instant, source: Side, segment: &Segment) -> Option<Transfer> {
        let (pause, meter) = (self.pause(source), &mut self.meters[source]);
        let start = to_offset(segment.seq, meter.sent());
        if start.abs_diff(meter.sent()) > MOST_GAP {
            return None;
        }
        self.has_sent_fin[source] |= segment.flags.fin;
        let ended = meter.after_pause(now, pause);
        if segment.len > 0 {
            meter.on_sent(now, start + u64::from(segment.len), segment.flags.psh);
        }
        ended
    }

    /// The segment acknowledges data from `source`.
    fn on_ack(&mut self, now: Instant, source: Side, segment: &Segment) -> Option<Transfer> {
        let meter = &mut self.meters[source];
        meter.on_acked(now, to_offset(segment.ack, meter.acked()));
        match segment.len {
            _ if meter.progress() >= PIECE => meter.cut(),
            0 => None,
            _ => meter.on_reply(),
        }
    }

    fn record(&self, source: Side, transfer: Option<Transfer>, stats: &mut DestinationTable) {
        if let Some(mut transfer) = transfer
            && let Some(stats) = stats.find(&self.pair)
        {
            // We first see a download a round trip after it was asked for. Without that, a short one
            // would take microseconds, and the groups' ratio would be that of two LAN delays.
            if source == Side::Wan {
                transfer.time += self.rtt;
            }
            stats.transfers[source].observe(self.group, transfer);
        }
    }
}

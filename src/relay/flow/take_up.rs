//! A flow that begins, or begins again, in mid-stream.
//!
//! It starts at what each destination has acknowledged, and holds none of what was in flight. The
//! source sends that again when our SACKs show the hole, or else the destination acknowledges it
//! first, and the flow catches up.

use super::contact::Contact;
use super::{Context, Flow};
use crate::path::RESUME_WITHIN;
use crate::relay::buffer::pool::Claim;
use crate::relay::checkpoint::{Checkpoint, Endpoint, Position};
use crate::relay::journal::Inherited;
use crate::tcp::{Admission, Offset, to_offset, to_wire};
use crate::units::{Duration, Instant};
use crate::wire::{Packet, Segment, Side, Sides};

/// A take-up that ends sooner than this has not lasted.
const LASTING: Duration = Duration::from_secs(60);
/// A flow that may have missed a FIN steps aside after this long a silence. If it may have missed
/// both, which is rare, it waits out Linux's TIME-WAIT.
const SILENCE_AFTER_FIN: Duration = Duration::from_secs(2);
const SILENCE_WITHOUT_FIN: Duration = Duration::from_secs(70);

impl Flow {
    pub fn checkpoint(&self) -> Checkpoint {
        self.checkpoint_up_to(Sides::default())
    }

    /// `safe` is how far each source may be acknowledged from now on.
    pub(super) fn checkpoint_up_to(&self, safe: Sides<Offset>) -> Checkpoint {
        let host = |side: Side| {
            let (host, leg) = (&self.hosts[side], &self.legs[side]);
            Endpoint {
                template: host.template,
                initial_seq: host.initial_seq,
                terms: leg.terms(),
                mss: host.mss,
                window: leg.sender.edge().saturating_sub(leg.sender.acked()) as u32,
                min_rtt: leg.sender.measured_rtt(),
                cwnd: leg.sender.window() as u32,
            }
        };
        let stream = |source: Side| {
            let (receiver, sender) = self.ends(source);
            let end = safe[source].max(receiver.acked()).max(sender.acked());
            // The destination's window may grow while we do not see it.
            let promised = receiver.promised().saturating_sub(end);
            let [from, to] = [source, source.other()].map(|it| self.legs[it].terms());
            let window = from.reads(sender.largest_window(), &to).max(promised);
            Position {
                delivered: sender.acked(),
                end,
                highest: receiver.highest().max(end),
                limit: end + 2 * window,
                fin: receiver.is_finished().then(|| receiver.data_end()),
                may_have_closed: self.hosts[source].may_have_closed || receiver.has_hole(),
                segment_size: receiver.segment_size(),
            }
        };
        Checkpoint {
            key: self.key,
            server: self.server,
            extended: self.extended,
            opened: self.opened,
            seen: self.last_heard,
            hosts: Sides::from_fn(host),
            streams: Sides::from_fn(stream),
        }
    }

    /// Makes a new flow go on from `checkpoint`, after so many take-ups in a row that did not last.
    pub fn take_up(&mut self, cx: &mut Context<'_>, checkpoint: &Checkpoint, failed_take_ups: u8) {
        self.opened = checkpoint.opened;
        self.failed_take_ups = (failed_take_ups.saturating_add(1), cx.now + LASTING);
        self.move_to(cx, checkpoint);
        if cx.now <= checkpoint.seen + RESUME_WITHIN {
            let cwnd = checkpoint.hosts.wan.cwnd;
            self.legs.wan.sender.regain(cx.now, cwnd.into());
        }
    }

    /// Makes a new flow go on from what an earlier process has left. Returns where its bytes begin.
    pub fn inherit(&mut self, cx: &mut Context<'_>, inherited: Inherited) -> Sides<Offset> {
        let (checkpoint, owed) = (inherited.checkpoint, inherited.owed);
        self.take_up(cx, &checkpoint, 0);
        self.failed_take_ups.0 = 0;
        let claim = Claim::Inherited;
        let available = Sides::from_fn(|source| {
            let (start, buffer) = (owed[source].start, &mut self.streams[source].buffer);
            let floor = start.min(checkpoint.streams[source].delivered);
            let written = buffer.write(floor, start, &owed[source].bytes, claim, cx.memory);
            match written {
                true => start,
                false => checkpoint.streams[source].data_end(),
            }
        });
        self.backup.inherit(available, inherited.original);
        available
    }

    /// Forgets what is in flight or unacknowledged, and goes on from `checkpoint`.
    pub fn move_to(&mut self, cx: &mut Context<'_>, checkpoint: &Checkpoint) {
        let negotiated = checkpoint.negotiated(cx.link);
        (self.last_heard, self.detour) = (checkpoint.seen, Default::default());
        for side in Side::BOTH {
            self.legs[side].realign(cx.now, &negotiated.legs[side], &checkpoint.midstream(side));
            self.streams[side].restart(cx.now, &checkpoint.streams[side], cx.memory);
            let host = &mut self.hosts[side];
            if host.contact == Contact::Opening {
                host.contact = Contact::Heard;
            }
            host.template = checkpoint.hosts[side].template;
            host.initial_seq = checkpoint.hosts[side].initial_seq;
            host.unseen_until = checkpoint.reach(side);
            host.may_have_closed = checkpoint.streams[side].may_have_closed;
        }
        for source in Side::BOTH {
            let (from, to) = self.legs.split(source);
            to.take_stream_of(from);
        }
    }

    /// Drops the bytes from `end` on, which their `source` has kept. They must be undelivered.
    pub fn owe_up_to(&mut self, cx: &mut Context<'_>, source: Side, end: Offset) {
        if end < self.legs[source].receiver.next() {
            let mut checkpoint = self.checkpoint();
            checkpoint.streams[source].end = end;
            self.move_to(cx, &checkpoint);
        }
    }

    /// Its hosts have been shown to be the ones that it owes bytes to.
    pub fn resume_relaying(&mut self, cx: &mut Context<'_>) {
        cx.stats.taken_up += u64::from(cx.keeps_terms);
        for side in Side::BOTH {
            // It opens a window that may have been closed.
            self.legs[side].receiver.ack_by(cx.now);
        }
    }

    /// The take-ups in a row that have not lasted, if this flow ends now.
    pub fn failed_take_ups(&self, now: Instant) -> u8 {
        let (count, until) = self.failed_take_ups;
        if now < until { count } else { 0 }
    }

    /// Learns what has been delivered from a segment that goes on to the other host. The host's own
    /// stream may have run far past our window, yet its ACKs still count.
    pub fn take_ack(&mut self, now: Instant, from: Side, segment: &Segment, ack: Offset) {
        let (leg, source) = self.legs.split(from);
        let ack = ack.min(source.receiver.next());
        if ack > leg.sender.next() {
            leg.sender.skip_to(now, ack);
        }
        let judged = Segment {
            seq: to_wire(leg.receiver.next()),
            ack: to_wire(ack),
            timestamp: None,
            ..segment.without_data()
        };
        if let Admission::Acceptable(arrival) = leg.admit(now, &judged) {
            leg.accept(now, &judged, &arrival, 0);
        }
    }

    /// The packet acknowledges more than we have sent. Moves on to there if its host can have had
    /// the rest directly, and says whether it did.
    pub(super) fn catch_up(&mut self, now: Instant, packet: &Packet<'_>) -> bool {
        let (to, from) = self.legs.split(packet.from);
        let source = &mut self.hosts[packet.from.other()];
        let ack = to_offset(packet.segment.ack, to.sender.acked());
        if ack > source.unseen_until || !from.receiver.skip_to(now, ack) {
            return false;
        }
        to.take_stream_of(from);
        to.sender.skip_to(now, ack);
        source.may_have_closed = true;
        true
    }

    /// The silence after which the connection is taken to have ended with a FIN that we missed.
    pub(super) fn closing_silence(&self) -> Option<Duration> {
        (self.hosts.lan.may_have_closed || self.hosts.wan.may_have_closed).then_some(())?;
        let is_finished = |side: Side| self.legs[side].receiver.is_finished();
        let may_be_over = |side: Side| self.hosts[side].may_have_closed || is_finished(side);
        let silence = match is_finished(Side::Lan) || is_finished(Side::Wan) {
            true => SILENCE_AFTER_FIN,
            false => SILENCE_WITHOUT_FIN,
        };
        (Side::all(may_be_over) && self.is_drained_both_ways()).then_some(silence)
    }
}

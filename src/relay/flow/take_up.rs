//! A flow that begins in mid-stream.
//!
//! It starts at what each destination has acknowledged, and holds none of what was in flight. The
//! source sends that again when our SACKs show the hole, or else the destination acknowledges it
//! first, and the flow catches up.

use smoltcp::time::{Duration, Instant};

use super::rescue::Rescue;
use super::{Context, Flow};
use crate::congestion::RESUME_WITHIN;
use crate::relay::resume::checkpoint::{Checkpoint, Endpoint, Position};
use crate::tcp::{Offset, to_offset};
use crate::wire::frame::{Link, Side, Sides};
use crate::wire::parse::Packet;

/// A take-up that ends sooner than this has not lasted.
const LASTING: Duration = Duration::from_secs(60);
/// The hosts of a flow that may be over are asked after each of these silences. The second outlasts
/// Linux's TIME-WAIT, in which a host still answers.
const ASK_AFTER: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(70)];

#[derive(Debug)]
pub struct TakeUp {
    at: Instant,
    /// Take-ups in a row before this one that did not last.
    setbacks: u8,
    /// How far each source may have sent without our seeing it.
    reach: Sides<Offset>,
    /// A FIN may have been part of that.
    may_have_closed: Sides<bool>,
    /// The times that the hosts have been asked about it.
    asked: u8,
    /// Until the hosts of an inherited flow have answered.
    pub rescue: Option<Box<Rescue>>,
}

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
            let receiver = &self.legs[source].receiver;
            let delivered = self.legs[source.other()].sender.acked();
            let end = safe[source].max(receiver.acked()).max(delivered);
            Position {
                delivered,
                end,
                highest: receiver.highest().max(end),
                fin: receiver.is_finished().then(|| receiver.data_end()),
                segment_size: receiver.segment_size(),
            }
        };
        let mut checkpoint = Checkpoint {
            key: self.key,
            server: self.server,
            extended: self.extended,
            opened: self.opened,
            seen: self.last_heard,
            hosts: Sides::from_fn(host),
            streams: Sides::from_fn(stream),
        };
        if let Some(rescue) = self.rescuing() {
            checkpoint.seen = rescue.checkpoint.seen;
        }
        checkpoint
    }

    /// Makes a new flow go on from `checkpoint`.
    pub fn take_up(&mut self, now: Instant, checkpoint: &Checkpoint, link: &Link, setbacks: u8) {
        self.opened = checkpoint.opened;
        self.taken_up = Some(Box::new(TakeUp {
            at: now,
            setbacks,
            reach: Sides::default(),
            may_have_closed: Sides::from_fn(|_| true),
            asked: 0,
            rescue: None,
        }));
        self.align(now, checkpoint, link);
        if now <= checkpoint.seen + RESUME_WITHIN {
            self.legs
                .wan
                .sender
                .regain(checkpoint.hosts.wan.cwnd.into());
        }
    }

    /// Moves a flow that has sent no data yet to `checkpoint`.
    pub(super) fn align(&mut self, now: Instant, checkpoint: &Checkpoint, link: &Link) {
        let negotiated = checkpoint.negotiated(link);
        for side in Side::BOTH {
            self.legs[side].realign(now, &negotiated.legs[side], &checkpoint.midstream(side));
            self.hosts[side].template = checkpoint.hosts[side].template;
            self.hosts[side].initial_seq = checkpoint.hosts[side].initial_seq;
            self.streams[side].restart(now, checkpoint.streams[side].delivered);
        }
        for source in Side::BOTH {
            let (from, to) = self.legs.split(source);
            to.sender
                .offer(from.receiver.data_end(), from.receiver.is_finished());
        }
        if let Some(taken_up) = &mut self.taken_up {
            taken_up.reach = Sides::from_fn(|source| checkpoint.reach(source));
        }
    }

    /// The setbacks that a connection has had if this flow ends now.
    pub fn setbacks(&self, now: Instant) -> u8 {
        let recent = self.taken_up.as_ref().filter(|it| now < it.at + LASTING);
        recent.map_or(0, |it| it.setbacks.saturating_add(1))
    }

    /// The packet acknowledges more than we have sent. Moves on to there if its host can have had
    /// the rest directly, and says whether it did.
    pub(super) fn catch_up(&mut self, cx: &Context<'_>, packet: &Packet<'_>) -> bool {
        let Some(taken_up) = &mut self.taken_up else {
            return false;
        };
        let (to, from) = self.legs.split(packet.from);
        let ack = to_offset(packet.segment.ack, to.sender.acked());
        if ack > taken_up.reach[packet.from.other()] || !from.receiver.skip_to(cx.now, ack) {
            return false;
        }
        to.sender
            .offer(from.receiver.data_end(), from.receiver.is_finished());
        to.sender.skip_to(cx.now, ack);
        (
            taken_up.may_have_closed[packet.from.other()],
            taken_up.asked,
        ) = (true, 0);
        true
    }

    /// New data from `source` shows that it had not closed.
    pub(super) fn on_new_data(&mut self, source: Side) {
        if let Some(taken_up) = &mut self.taken_up {
            taken_up.may_have_closed[source] = false;
        }
    }

    /// A flow whose connection has ended with a FIN that it missed would otherwise stay for ever.
    pub(super) fn check_for_missed_fin(&mut self, now: Instant) {
        if self.ask_at().is_some_and(|at| at <= now)
            && let Some(taken_up) = &mut self.taken_up
        {
            taken_up.asked += 1;
            self.ask_hosts(now);
        }
    }

    pub(super) fn ask_at(&self) -> Option<Instant> {
        let taken_up = self.taken_up.as_ref()?;
        let silence = *ASK_AFTER.get(usize::from(taken_up.asked))?;
        let may_be_over = |source: Side| {
            taken_up.may_have_closed[source] || self.legs[source].receiver.is_finished()
        };
        (Side::BOTH.into_iter().all(may_be_over) && self.is_settled())
            .then(|| self.last_heard + silence)
    }
}

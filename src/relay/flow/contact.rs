//! What we may say to a host unasked, from what we have heard of it.
//!
//! Data, a FIN and a reset are the peer's own. But we also send keepalives and window updates that
//! the peer would not have sent, and answer in its name. All of those are decided here.

use super::{Context, Flow};
use crate::tcp::{Emission, to_wire};
use crate::units::{Duration, Instant};
use crate::wire::{Packet, Segment, Side};

/// When the table is full, a flow that has been silent this long makes way for a new one.
const IDLE: Duration = Duration::from_secs(30);
/// A host is gone if it leaves a keepalive unanswered this long: several of the longest round trips.
const ANSWER_WITHIN: Duration = Duration::from_secs(3);
/// The far host's unanswered timeouts at which the source is sent a keepalive.
const KEEPALIVE_AT_TIMEOUTS: std::ops::RangeInclusive<u32> = 2..=10;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Contact {
    /// It has sent only its SYN-ACK. If that was a SYN cookie, it resets any number but the first.
    Opening,
    #[default]
    Heard,
    /// Since this time it may have been told things unasked, and has not answered.
    Asked(Instant),
    /// It may sit behind a NAT that has forgotten the connection. Only its own next segment brings
    /// the mapping back, and one from outside can take the port or draw a reset.
    Lapsed,
}

impl Flow {
    /// Whether a segment without data, FIN or RST may go to that host.
    pub(super) fn may_say(&self, to: Side, segment: &Segment) -> bool {
        let is_first = || segment.seq == to_wire(self.legs[to].sender.acked());
        self.may_ask(to) || (self.hosts[to].contact == Contact::Opening && is_first())
    }

    /// Whether a keepalive may. It is no worse than the retransmission or the window probe that
    /// the host's peer would be sending.
    pub fn may_ask(&self, to: Side) -> bool {
        let sender = &self.legs[to].sender;
        match self.hosts[to].contact {
            Contact::Heard | Contact::Asked(_) => true,
            Contact::Opening => sender.edge() <= sender.acked(),
            Contact::Lapsed => self.has_news_for(to),
        }
    }

    /// Whether we may answer a keepalive or a window probe in the name of the host on that `side`.
    pub(super) fn may_vouch_for(&self, side: Side) -> bool {
        !self.legs[side].sender.is_unheard()
    }

    /// Our ACK of a short first request would release the next write from Nagle's rule, which the
    /// server may not be ready for.
    pub(super) fn must_await_ack(&self, source: Side) -> bool {
        let (server, end) = (&self.hosts[source.other()], self.ends(source).0.data_end());
        server.contact == Contact::Opening && end < self.delivered(source) + u64::from(server.mss)
    }

    /// Whether a reset that answers a segment is the host's own word. If only what we said unasked
    /// can have drawn it, it may be a NAT's, and the host is left alone until it speaks.
    pub(super) fn believes_reset(&mut self, by: Side) -> bool {
        let is_unasked = matches!(self.hosts[by].contact, Contact::Asked(_) | Contact::Lapsed);
        let is_doubted = is_unasked && !self.has_news_for(by);
        if is_doubted {
            self.lapse(by);
        }
        !is_doubted
    }

    /// A reset is no sign of life from a host that we have asked, since a NAT may have made it.
    pub(super) fn hear(&mut self, packet: &Packet<'_>) {
        let contact = &mut self.hosts[packet.from].contact;
        if !packet.segment.flags.rst || *contact == Contact::Opening {
            *contact = Contact::Heard;
        }
    }

    pub fn lapse(&mut self, side: Side) {
        self.hosts[side].contact = Contact::Lapsed;
    }

    /// Takes in a packet that the flow does not relay. Says whether it must go no further, since it
    /// is its host's first and only answers us, or would come unasked to a host that has lapsed.
    pub fn overhear(&mut self, packet: &Packet<'_>, is_first: bool) -> bool {
        let (host, other) = self.hosts.split(packet.from);
        host.template = packet.template;
        let was = std::mem::replace(&mut host.contact, Contact::Heard);
        let is_for_us =
            (is_first && matches!(was, Contact::Asked(_))) || other.contact == Contact::Lapsed;
        is_for_us && packet.segment.span_len() == 0
    }

    pub fn ask(&mut self, cx: &mut Context<'_>, to: Side, keepalive: Segment) {
        self.emit(cx, to, &Emission::bare(keepalive));
        self.expect_answer(cx.now, to);
    }

    /// When the far host falls silent, the source is asked for a segment. Its frame shows where
    /// the kernel now sends this flow, in case the next hop has changed, and its numbers show
    /// whether it hears the far host by another way. The window update at the end of the silence
    /// will come unasked as well. Says whether a keepalive is due.
    pub(super) fn ask_during_outage(&mut self, now: Instant, source: Side) -> bool {
        let unanswered = self.legs[source.other()].sender.unanswered();
        let asked_at = std::mem::replace(&mut self.hosts[source].asked_at_timeout, unanswered);
        if unanswered >= *KEEPALIVE_AT_TIMEOUTS.start() {
            self.expect_answer(now, source);
        }
        let is_due = asked_at != unanswered && KEEPALIVE_AT_TIMEOUTS.contains(&unanswered);
        if is_due {
            self.legs[source].sender.send_keepalive();
        }
        is_due
    }

    /// Whether it may be forgotten to make room for a new flow. One whose WAN leg has ECN or SACK
    /// that we added would suffer from that, so it stays while both of its hosts still know it.
    /// Keepalives find that out for a later search, once the flow has been serviced.
    pub fn makes_way(&mut self, now: Instant) -> bool {
        let is_gone = |side: Side| match self.hosts[side].contact {
            Contact::Asked(since) => since + ANSWER_WITHIN <= now,
            contact => contact == Contact::Lapsed,
        };
        let (has_lost_a_host, is_idle) = (Side::any(is_gone), self.last_heard + IDLE <= now);
        if !self.is_drained_both_ways() || has_lost_a_host || !(is_idle && self.extended) {
            return self.is_drained_both_ways() && (has_lost_a_host || is_idle);
        }
        for side in Side::BOTH {
            // A server that has waited this long is past any SYN cookie's danger.
            if let Contact::Heard | Contact::Opening = self.hosts[side].contact {
                self.hosts[side].contact = Contact::Asked(now);
                self.legs[side].sender.send_keepalive();
            }
        }
        false
    }

    fn expect_answer(&mut self, now: Instant, side: Side) {
        if self.hosts[side].contact == Contact::Heard {
            self.hosts[side].contact = Contact::Asked(now);
        }
    }

    /// The peer has sent something that the host has not acknowledged.
    fn has_news_for(&self, to: Side) -> bool {
        self.legs[to.other()].receiver.next() > self.legs[to].sender.acked()
    }
}

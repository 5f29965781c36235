//! A flow whose hosts have been talking around the gateway.
//!
//! Our numbers are out of date, so every packet passes and we acknowledge nothing more. All that is
//! left to do is to deliver the bytes that we acknowledged earlier, which nobody else has.

use super::{Context, Flow, State};
use crate::relay::stats::End;
use crate::tcp::{Admission, Segment, to_offset, to_wire};
use crate::wire::frame::{Side, Verdict};
use crate::wire::parse::Packet;

impl Flow {
    pub fn enter_passthrough(&mut self) {
        if matches!(self.state, State::Spliced | State::Leaving(_)) && self.rescuing().is_none() {
            self.state = State::Passthrough;
            for side in Side::BOTH {
                self.legs[side].sender.on_reroute();
            }
        }
    }

    pub(super) fn watch(&mut self, cx: &mut Context<'_>, packet: &Packet<'_>) -> Verdict {
        let (from, segment) = (packet.from, packet.segment);
        if segment.flags.syn {
            // Nothing shows whether the old connection lives, and a new one must not be held up.
            return Verdict::Pass;
        }
        // The host's own stream may have run far past our window, yet its ACKs still count.
        let judged = if segment.flags.rst {
            segment
        } else {
            Segment {
                seq: to_wire(self.legs[from].receiver.next()),
                timestamp: None,
                ..segment.without_data()
            }
        };
        match self.legs[from].admit(cx.now, &judged) {
            Admission::Reset => self.state = State::Ended(End::Rerouted),
            Admission::Acceptable(arrival) => self.legs[from].accept(cx.now, &judged, &arrival, 0),
            Admission::AcksUnsent { .. } | Admission::Probe | Admission::Refused => {}
        }
        if segment.flags.ack && !segment.flags.rst {
            if cx.journal.is_some() && self.hosts[from].latest.is_none() {
                cx.sink.note_gap(self.key.hosts);
            }
            self.hosts[from].template = packet.template;
            self.hosts[from].latest = Some(Box::new(segment));
        }
        Verdict::Pass
    }

    /// Whether the bytes from `source` may still need us.
    pub(super) fn may_owe(&self, source: Side) -> bool {
        let owed = self.legs[source].receiver.acked();
        let sender = &self.legs[source.other()].sender;
        let seen = |side: Side, number: fn(&Segment) -> _| {
            Some(to_offset(number(self.hosts[side].latest.as_deref()?), owed))
        };
        // The source can only be a whole window further on if the far host has acknowledged them.
        let acked = seen(source.other(), |segment| segment.ack).is_some_and(|ack| ack >= owed);
        let outrun = seen(source, |segment| segment.seq).is_some_and(|seq| {
            seq > owed
                + 2 * sender
                    .largest_window()
                    .max(self.legs[source].receiver.promised() - owed)
        });
        // The far host cannot have bytes that we never sent, whatever a forged segment says.
        let paid = sender.next() >= owed && (acked || outrun);
        self.owes(source) && !paid && !sender.has_used_all_blind_tries()
    }

    /// The far host would refuse our data if it came with an ACK or a timestamp far behind the source's own.
    pub(super) fn borrow_header(&self, source: Side, segment: Segment) -> Segment {
        let Some(latest) = &self.hosts[source].latest else {
            return segment;
        };
        Segment {
            ack: latest.ack,
            window: latest.window,
            // Full segments have room for the option only if the handshake agreed on it.
            timestamp: segment.timestamp.map(|own| latest.timestamp.unwrap_or(own)),
            ..segment
        }
    }
}

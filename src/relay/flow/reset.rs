//! A reset from one host: whether the other should learn of it, and when.

use smoltcp::time::{Duration, Instant};

use super::{Context, Flow, State};
use crate::relay::stats::End;
use crate::tcp::Offset;
use crate::wire::frame::{Side, Verdict};
use crate::wire::parse::Packet;

/// A reset waits behind the data that we owe, unless that data stands still for this long.
const PATIENCE: Duration = Duration::from_secs(120);
/// The same while somebody waits for the reset: a writer that will not read before its own data is
/// taken, or a new connection on the same ports.
const AWAITED_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reset {
    pub by: Side,
    /// The other host's latest ACK, and when it came.
    progress: (Offset, Instant),
    cause: Cause,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Cause {
    /// Both hosts have closed in good order, and this one forgot the connection before the other's
    /// FIN came. It does so because we acknowledged its own FIN early, so the other is not told.
    Forgotten,
    /// The host had closed in good order, so what it sent is delivered however long that takes.
    Closed,
    Aborted,
    Awaited,
}

impl Reset {
    pub fn mark_awaited(&mut self) {
        self.cause = Cause::Awaited;
    }

    pub fn deadline(&self) -> Option<Instant> {
        let patience = match self.cause {
            Cause::Forgotten | Cause::Closed => return None,
            Cause::Aborted => PATIENCE,
            Cause::Awaited => AWAITED_PATIENCE,
        };
        Some(self.progress.1 + patience)
    }
}

impl Flow {
    pub(super) fn on_reset(&mut self, cx: &mut Context<'_>, packet: &Packet<'_>) -> Verdict {
        let by = packet.from;
        self.hosts[by].template = packet.template;
        // An abort has the ACK flag, and the answer of a host without the connection has not.
        let is_answer_to_us = !packet.segment.flags.ack && !self.hosts[by.other()].awaits_answer;
        let (leg, other) = (&self.legs[by], &self.legs[by.other()]);
        let cause = if other.receiver.data_end() > leg.sender.acked() {
            Cause::Awaited
        } else if !leg.receiver.is_finished() {
            Cause::Aborted
        } else if is_answer_to_us {
            Cause::Forgotten
        } else {
            Cause::Closed
        };
        self.state = match self.state {
            State::Resetting(_) => State::Ended(End::Reset),
            _ if is_answer_to_us && self.is_asked(by) && self.is_settled() => {
                State::Ended(End::Evicted)
            }
            // Only a probe of ours has drawn it. The other host finds out if it sends anything.
            state if cause == Cause::Forgotten && !other.receiver.is_finished() => state,
            _ => State::Resetting(Reset {
                by,
                progress: (other.sender.acked(), cx.now),
                cause,
            }),
        };
        // At once, since a new connection on the same ports may be next in the batch.
        self.service(cx);
        Verdict::Consumed
    }

    pub(super) fn pass_on_reset(&mut self, cx: &mut Context<'_>, mut reset: Reset) -> Option<End> {
        let to = reset.by.other();
        let acked = self.legs[to].sender.acked();
        if acked > reset.progress.0 {
            reset.progress = (acked, cx.now);
            self.state = State::Resetting(reset);
        }
        let delivered = acked >= self.legs[reset.by].receiver.next();
        if delivered && reset.cause == Cause::Forgotten {
            self.legs[to].receiver.set_durable(cx.now, Offset::MAX);
            self.legs[to].receiver.set_ceiling(cx.now, Offset::MAX);
            self.send_acks(cx);
            return Some(End::Closed);
        }
        let stuck = reset.deadline().is_some_and(|at| cx.now >= at);
        (delivered || stuck).then(|| {
            self.send_reset(cx, to);
            End::Reset
        })
    }

    pub(super) fn reset_both(&mut self, cx: &mut Context<'_>) {
        for side in Side::BOTH {
            self.send_reset(cx, side);
        }
    }
}

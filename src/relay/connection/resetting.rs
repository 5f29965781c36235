//! A reset from one host: whether the other should learn of it, and when.

use crate::relay::flow::{Context, Flow, Mode};
use crate::relay::stats::End;
use crate::tcp::Offset;
use crate::units::{Duration, Instant};
use crate::wire::{Packet, Side, Sides};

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
    /// `is_answer` if only a segment of our own has drawn it. `None` if the flow may go on: the
    /// other host then finds out if it sends anything.
    pub fn judge(now: Instant, flow: &Flow, by: Side, is_answer: bool) -> Option<Self> {
        let (leg, other) = (&flow.legs[by], &flow.legs[by.other()]);
        let cause = if other.receiver.data_end() > leg.sender.acked() {
            Cause::Awaited
        } else if !leg.receiver.is_finished() {
            Cause::Aborted
        } else if is_answer {
            other.receiver.is_finished().then_some(Cause::Forgotten)?
        } else {
            Cause::Closed
        };
        let progress = (other.sender.acked(), now);
        Some(Self {
            by,
            progress,
            cause,
        })
    }

    pub fn modes(&self) -> Sides<Mode> {
        Sides::of(self.by, Mode::Early, Mode::Refused)
    }

    /// The host that has reset the connection wants its ports again, or the other has more to say.
    pub fn observe(&mut self, packet: &Packet<'_>) {
        let (is_own, segment) = (packet.from == self.by, &packet.segment);
        if (is_own && segment.flags.syn) || (!is_own && segment.len > 0) {
            self.cause = Cause::Awaited;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let patience = match self.cause {
            Cause::Forgotten | Cause::Closed => return None,
            Cause::Aborted => PATIENCE,
            Cause::Awaited => AWAITED_PATIENCE,
        };
        Some(self.progress.1 + patience)
    }

    /// Tells the other host, if the time has come.
    pub fn pass_on(&mut self, cx: &mut Context<'_>, flow: &mut Flow) -> Option<End> {
        let to = self.by.other();
        let acked = flow.legs[to].sender.acked();
        if acked > self.progress.0 {
            self.progress = (acked, cx.now);
        }
        let delivered = acked >= flow.legs[self.by].receiver.next();
        if delivered && self.cause == Cause::Forgotten {
            flow.acknowledge_all(cx, to);
            return Some(End::Closed);
        }
        let stuck = self.deadline().is_some_and(|at| cx.now >= at);
        (delivered || stuck).then(|| {
            flow.send_reset(cx, to);
            End::Reset
        })
    }
}

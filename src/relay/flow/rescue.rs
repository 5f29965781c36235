//! A flow that an earlier process has left owing bytes.
//!
//! Its connection may have moved on, ended, or made way for another on the same ports. So it sends
//! nothing but keepalives until the hosts' answers have shown which.

use smoltcp::time::{Duration, Instant};

use super::safekeeping::Safekeeping;
use super::{Context, Flow, GIVE_UP};
use crate::relay::buffer::pool::{Claim, Memory};
use crate::relay::journal::Inherited;
use crate::relay::resume::checkpoint::Checkpoint;
use crate::relay::stats::End;
use crate::tcp::{Offset, to_wire};
use crate::wire::frame::{Link, Side, Sides, Verdict};
use crate::wire::parse::Packet;

/// The first interval between keepalives, and the most times that it doubles. Linux answers one
/// every half second at most (`tcp_invalid_ratelimit`).
const PROBE_INTERVAL: Duration = Duration::from_millis(260);
const MOST_DOUBLINGS: u32 = 3;
/// After so many keepalives, a host to which nothing is owed is no longer waited for, and segments
/// are no longer held back. That is nearly two seconds.
const WAIT_PROBES: u32 = 4;
/// After so many, a host that only ever answers with other numbers has another connection.
const STRAY_PROBES: u32 = 5;

#[derive(Debug)]
pub struct Rescue {
    pub checkpoint: Checkpoint,
    /// Where the bytes begin that we have of each source.
    available: Sides<Offset>,
    answers: Sides<Answer>,
    began: Instant,
    probes: u32,
    next_probe: Instant,
}

/// The most telling of what a host has sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Answer {
    #[default]
    None,
    /// It does not fit the connection.
    Stray,
    Reset,
    Fits,
}

impl Rescue {
    pub fn deadline(&self) -> Instant {
        self.next_probe
    }

    fn is_answered(&self) -> bool {
        let is_known = |side: Side| {
            let is_owed = self.checkpoint.streams[side.other()].owes();
            self.answers[side] >= Answer::Reset || (!is_owed && self.probes >= WAIT_PROBES)
        };
        Side::BOTH.into_iter().all(is_known) && self.has(Answer::Fits)
    }

    fn has(&self, answer: Answer) -> bool {
        self.answers.lan == answer || self.answers.wan == answer
    }
}

impl Flow {
    /// Makes a new flow go on from what an earlier process has left.
    pub fn rescue(&mut self, now: Instant, inherited: Inherited, link: &Link, memory: &mut Memory) {
        let Inherited { checkpoint, owed } = inherited;
        self.take_up(now, &checkpoint, link, 0);
        let available = Sides::from_fn(|source| {
            let (start, buffer) = (owed[source].start, &mut self.streams[source].buffer);
            let floor = start.min(checkpoint.streams[source].delivered);
            match buffer.write(floor, start, &owed[source].bytes, Claim::Inherited, memory) {
                Ok(()) => start,
                Err(_) => checkpoint.streams[source].data_end(),
            }
        });
        self.safekeeping = Some(Safekeeping::beginning_at(available).into());
        if let Some(taken_up) = &mut self.taken_up {
            taken_up.rescue = Some(Box::new(Rescue {
                checkpoint,
                available,
                answers: Sides::default(),
                began: now,
                probes: 0,
                next_probe: now,
            }));
        }
    }

    pub(super) fn rescuing(&self) -> Option<&Rescue> {
        self.taken_up.as_ref()?.rescue.as_deref()
    }

    /// `None` unless the flow is being rescued, and still is after this packet.
    pub(super) fn hear_answer(
        &mut self,
        cx: &mut Context<'_>,
        packet: &Packet<'_>,
    ) -> Option<Verdict> {
        let rescue = self.taken_up.as_mut()?.rescue.as_deref_mut()?;
        let (from, segment) = (packet.from, &packet.segment);
        let located = rescue.checkpoint.locate(cx.now, from, segment);
        let answer = match located {
            _ if segment.flags.syn => return Some(Verdict::Pass),
            _ if segment.flags.rst => {
                match segment.seq == to_wire(self.legs[from].receiver.acked()) {
                    true => Answer::Reset,
                    false => Answer::None,
                }
            }
            Some(at) => {
                // A FIN that comes now is not ours to deliver, and its host will send it again.
                let fin = rescue.checkpoint.streams[from].fin;
                let is_current = rescue.checkpoint.advance(cx.now, packet, at);
                rescue.checkpoint.streams[from].fin = fin;
                if is_current {
                    Answer::Fits
                } else {
                    Answer::None
                }
            }
            None => Answer::Stray,
        };
        rescue.answers[from] = rescue.answers[from].max(answer);
        // A stateful firewall may answer data beyond the destination's window with a reset.
        let is_held = answer != Answer::Stray && rescue.probes <= WAIT_PROBES;
        if answer == Answer::Fits {
            let checkpoint = rescue.checkpoint;
            self.align(cx.now, &checkpoint, cx.link);
        }
        self.service(cx);
        if answer == Answer::Fits && self.rescuing().is_none() && self.ended().is_none() {
            // Its data is wanted: a host that has been backing off would not resend it for long.
            return None;
        }
        Some(match is_held && self.ended().is_none() {
            true => Verdict::Consumed,
            false => Verdict::Pass,
        })
    }

    /// Asks the hosts, or acts on their answers. Returns whether the flow may send data now.
    pub(super) fn pursue_rescue(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(taken_up) = &mut self.taken_up else {
            return true;
        };
        if let Some(rescue) = taken_up.rescue.take_if(|rescue| rescue.is_answered()) {
            return self.finish_rescue(cx, &rescue);
        }
        let Some(rescue) = taken_up.rescue.as_deref_mut() else {
            return true;
        };
        let answers = rescue.answers;
        if answers.lan == Answer::Reset && answers.wan == Answer::Reset {
            self.forget(End::Reset);
        } else if rescue.probes >= STRAY_PROBES
            && rescue.has(Answer::Stray)
            && !rescue.has(Answer::Fits)
        {
            self.forget(End::Reused);
        } else if cx.now >= rescue.began + GIVE_UP {
            self.reset_both(cx);
            self.forget(End::TimedOut);
        } else if cx.now >= rescue.next_probe {
            rescue.next_probe = cx.now + (PROBE_INTERVAL << rescue.probes.min(MOST_DOUBLINGS));
            rescue.probes += 1;
            self.secure(cx);
            // Even a host that has answered may say more, or show a new next hop.
            for side in Side::BOTH {
                self.probe(cx, side);
            }
        }
        false
    }

    fn finish_rescue(&mut self, cx: &mut Context<'_>, rescue: &Rescue) -> bool {
        let streams = &rescue.checkpoint.streams;
        let is_lost = |source: Side| streams[source].delivered < rescue.available[source];
        if Side::BOTH.into_iter().any(is_lost) {
            self.reset_both(cx);
            self.forget(End::Lost);
            return false;
        }
        cx.stats.taken_up += 1;
        for side in Side::BOTH {
            let stream = &streams[side];
            cx.stats.rescued_bytes += stream.data_end().saturating_sub(stream.delivered);
            // It opens a window that may have been closed, and draws a reset from a host that is gone.
            self.legs[side].receiver.ack_by(cx.now);
        }
        true
    }
}

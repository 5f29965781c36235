//! From a TAP, or from another worker, to the relay.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::PacketLoop;
use crate::port::tap::vnet;
use crate::port::worker::coalesce::Outline;
use crate::port::worker::handoff::Handoff;
use crate::port::worker::reader::Reader;
use crate::relay::FrameBuffer;
use crate::units::{self, relay_time};
use crate::wire::{Side, Verdict};

/// Reading stops when a timer is due, but not before this, the time that a paced burst stands for.
const LEAST_READ_BUDGET: Duration = Duration::from_micros(500);
/// It stops after this long in any case, so that a flood cannot hold back ACKs. It is Linux's own
/// `netdev_budget_usecs`. A quarter of it costs single packets a twelfth of their rate.
const MOST_READ_BUDGET: Duration = Duration::from_millis(2);

/// The same, for the frames that other workers hand over.
const HANDED_FRAMES_IN_A_TURN: usize = 32;

impl PacketLoop {
    /// Takes frames from the sides in turn, until both are empty or the budget is spent.
    pub(super) fn read_batch(&mut self, reader: &mut Reader) {
        let now = self.tick();
        let (least, most) = (now + LEAST_READ_BUDGET, now + MOST_READ_BUDGET);
        let timer = self.relay.deadline().map(|at| self.clock_time(at));
        let end = timer.map_or(most, |at| at.clamp(least, most));
        while (self.readable.lan || self.readable.wan) && self.now < end {
            for side in Side::BOTH {
                if self.readable[side] {
                    self.read_side(side, reader);
                }
            }
        }
        for side in Side::BOTH {
            self.deliver_run(side);
        }
    }

    /// Takes frames that other workers have handed over, and says whether there may be more.
    pub(super) fn take_handed_frames(&mut self) -> bool {
        (0..HANDED_FRAMES_IN_A_TURN).all(|_| {
            let Some(frame) = self.group.take() else {
                return false;
            };
            if self.keeps(frame.from, &frame.read, frame.refusals) {
                self.deliver(frame.from, &frame.read, None);
            }
            true
        })
    }

    fn read_side(&mut self, from: Side, reader: &mut Reader) {
        self.readable[from] = reader.read(&mut self.io, from, || self.relay.frame_buffer());
        let lapses = self.lapses;
        for (buffer, length) in reader.frames() {
            match self.lapses == lapses {
                true => self.take_frame(from, buffer, length),
                false => self.io.pass(from, &buffer.bytes()[..length]),
            }
        }
        if !self.readable[from] {
            self.deliver_run(from);
        }
    }

    fn take_frame(&mut self, from: Side, buffer: &FrameBuffer, length: usize) {
        let read = &buffer.bytes()[..length];
        if self.runs[from].extend_as_predicted(read) {
            return;
        }
        let outline = Outline::of(read, from, self.link.framing);
        if outline.is_some_and(|it| self.runs[from].extend(&it, read)) {
            return;
        }
        let lapses = self.lapses;
        self.deliver_run(from);
        if self.lapses != lapses {
            return self.io.pass(from, read);
        }
        if !self.keeps(from, read, 0) {
            return;
        }
        if !outline.is_some_and(|it| it.may_lead() && self.runs[from].begin(it, read)) {
            self.deliver(from, read, Some(buffer));
        }
    }

    /// Hands a frame on if it is another worker's, and says whether it is this one's.
    fn keeps(&mut self, from: Side, read: &[u8], refusals: usize) -> bool {
        match self.group.offer(&mut self.relay, from, read, refusals) {
            Handoff::Kept => return true,
            Handoff::Sent => self.io.traffic[from].handed_over += 1,
            Handoff::Dropped => self.io.traffic[from].crowded_out += 1,
        }
        self.tick();
        false
    }

    fn deliver(&mut self, from: Side, read: &[u8], buffer: Option<&FrameBuffer>) {
        self.moderation.on_frame(read.len());
        let arrival = self.trusted_time().zip(vnet::decode(read));
        let (relay, io) = (&mut self.relay, &mut self.io);
        if !arrival.is_some_and(|(now, it)| consumes(|| relay.receive(now, from, it, buffer, io))) {
            self.io.pass(from, read);
        }
    }

    fn deliver_run(&mut self, from: Side) {
        if self.runs[from].is_empty() {
            return;
        }
        let arrival = self.trusted_time().zip(self.runs[from].join());
        let (relay, io) = (&mut self.relay, &mut self.io);
        let is_consumed = arrival.is_some_and(|(now, (frame, buffer))| {
            self.moderation.on_frame(frame.bytes.len());
            consumes(|| relay.receive(now, from, frame, Some(buffer), io))
        });
        if !is_consumed {
            self.runs[from].split(|read| self.io.pass(from, read));
        }
        self.runs[from].clear(|| self.relay.frame_buffer());
    }

    /// The relay's time, unless the capture has lapsed since the frame at hand was read.
    fn trusted_time(&mut self) -> Option<units::Instant> {
        let (lapses, now) = (self.lapses, self.tick());
        (self.lapses == lapses).then(|| relay_time(self.origin, now))
    }
}

/// The relay contains a flow's faults. One outside any flow must not cost them all.
fn consumes(receive: impl FnOnce() -> Verdict) -> bool {
    catch_unwind(AssertUnwindSafe(receive)).is_ok_and(|it| it == Verdict::Consumed)
}

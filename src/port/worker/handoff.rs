//! What the workers have to do with each other: handing over stray frames, and leaving together.
//!
//! The kernel picks a frame's queue by a hash that is the same for both directions and both TAPs,
//! unless a frame with that hash was lately written to another queue. So a worker that gets
//! another's frame must not write it: that would draw the whole flow away from its relay.

use std::hash::RandomState;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::control::Control;
use crate::config::Shutdown;
use crate::port::tap::vnet;
use crate::relay::{Affinity, Relay, Share};
use crate::wire::Side;

/// For all the frames that are between two workers.
const ROOM: usize = 4 << 20;
/// What the smallest of them counts for.
const LEAST_WEIGHT: usize = 1024;
pub const MOST_HANDED_FRAMES: usize = ROOM / LEAST_WEIGHT;

/// A frame on its way to another worker.
pub struct HandedFrame {
    pub from: Side,
    /// With its vnet header.
    pub read: Vec<u8>,
    /// How many workers have turned it down.
    pub refusals: usize,
}

/// What became of a frame that a worker offered to the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Handoff {
    /// It is this worker's to deal with.
    Kept,
    Sent,
    Dropped,
}

/// One worker's place among all.
pub struct WorkerGroup {
    share: Share,
    common: Arc<Common>,
    handed: mpsc::Receiver<HandedFrame>,
    done: bool,
}

struct Common {
    control: Control,
    channels: Vec<mpsc::Sender<HandedFrame>>,
    hasher: RandomState,
    in_transit: AtomicUsize,
    /// Workers that have yet to let go of their flows.
    busy: AtomicUsize,
    /// The first worker, which sends the heartbeat, has ended the capture.
    dismissed: AtomicBool,
}

impl WorkerGroup {
    pub fn assemble(control: &Control) -> Vec<Self> {
        let of = control.workers().len();
        let (channels, receivers): (_, Vec<_>) = control.workers().map(|_| mpsc::channel()).unzip();
        let common = Arc::new(Common {
            control: control.clone(),
            channels,
            hasher: RandomState::new(),
            in_transit: AtomicUsize::new(0),
            busy: AtomicUsize::new(of),
            dismissed: AtomicBool::new(false),
        });
        let member = |(index, handed)| Self {
            share: Share { index, of },
            common: Arc::clone(&common),
            handed,
            done: false,
        };
        receivers.into_iter().enumerate().map(member).collect()
    }

    /// That of [`Affinity::Hashed`].
    pub fn hasher(&self) -> &RandomState {
        &self.common.hasher
    }

    pub fn share(&self) -> Share {
        self.share
    }

    /// Sends a frame on if it is not for `relay`. One whose worker is not known goes round, and
    /// the last to be asked keeps it.
    pub fn offer(&self, relay: &mut Relay, from: Side, read: &[u8], refusals: usize) -> Handoff {
        let (Share { index, of }, refusals) = (self.share, refusals + 1);
        if refusals >= of {
            return Handoff::Kept;
        }
        let hasher = &self.common.hasher;
        let judge = || vnet::decode(read).map(|frame| relay.affinity(from, frame, hasher));
        let to = match catch_unwind(AssertUnwindSafe(judge)) {
            Ok(Some(Affinity::Hashed(hash))) => (hash % of as u64) as usize,
            Ok(Some(Affinity::Elsewhere)) => (index + 1) % of,
            Ok(Some(Affinity::Here) | None) | Err(_) => index,
        };
        if to == index {
            return Handoff::Kept;
        }
        let frame = HandedFrame {
            from,
            read: read.into(),
            refusals,
        };
        self.common.send(to, frame)
    }

    /// Makes no system call, so a busy loop can ask on every turn.
    pub fn take(&self) -> Option<HandedFrame> {
        let frame = self.handed.try_recv().ok()?;
        self.common.in_transit.fetch_sub(frame.weight(), SeqCst);
        Some(frame)
    }

    pub fn is_done(&self) -> bool {
        self.done
    }

    /// Says that this worker has no flows, and will have none. It goes on forwarding its queue's
    /// frames until it [may leave](Self::may_leave).
    pub fn finish(&mut self) {
        if !std::mem::replace(&mut self.done, true) {
            self.common.busy.fetch_sub(1, SeqCst);
            self.common.control.wake(0);
        }
    }

    pub fn may_leave(&self) -> bool {
        self.done
            && match self.share.index {
                0 => self.common.busy.load(SeqCst) == 0,
                _ => self.common.dismissed.load(SeqCst),
            }
    }
}

impl Drop for WorkerGroup {
    /// After a failure this takes the others along, since nobody reads this worker's queue now.
    fn drop(&mut self) {
        self.finish();
        if self.share.index == 0 {
            self.common.dismissed.store(true, SeqCst);
        }
        self.common.control.stop(Shutdown {
            deadline: Duration::ZERO,
            successor: false,
        });
    }
}

impl Common {
    fn send(&self, to: usize, frame: HandedFrame) -> Handoff {
        let weight = frame.weight();
        let fits = self.in_transit.fetch_add(weight, SeqCst) + weight <= ROOM;
        if fits && self.channels[to].send(frame).is_ok() {
            self.control.wake(to);
            return Handoff::Sent;
        }
        self.in_transit.fetch_sub(weight, SeqCst);
        // A worker that has left has no flow that the frame could upset.
        if fits {
            Handoff::Kept
        } else {
            Handoff::Dropped
        }
    }
}

impl HandedFrame {
    fn weight(&self) -> usize {
        self.read.len().max(LEAST_WEIGHT)
    }
}

//! One download's part in its link: how far its window may reach.

use std::sync::Arc;

use super::HoldState;
use super::delay::{ArrivalTimer, QueueSignal};
use crate::path::{Flight, MovingRate, Observation, Path};
use crate::tcp::link::{Member, Priority, SharedLink};
use crate::tcp::{Offset, Receiver, Span};
use crate::units::{Duration, Instant, seconds};

/// A server may hold this many times the window that it uses. That lets its slow start double, and
/// bounds both the turns that a slow server wastes and the burst that it could send.
const MOST_UNUSED: f64 = 2.0;
/// Without timestamps, window that waits to be used reads as queue, and would earn ever more window.
const LONGEST_QUEUE: Duration = Duration::from_millis(500);
/// It may always hold this many segments, so that a loss among them shows without a timeout.
const LEAST_SEGMENTS: u64 = 4;
/// A connection that has rested gets this much without a turn: the largest window in a SYN.
pub const FRESH_WINDOW: u64 = 64 << 10;
/// It has rested when its server has left its window unused for this many round trips.
const RESTING_RTTS: u32 = 2;
/// A flow asks again for its turn after this long at the most, since the pace can leap meanwhile.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// Stands for the server's segment size until it has sent one (RFC 9293, 3.7.1).
const LEAST_MSS: u32 = 536;

#[derive(Debug)]
pub struct Grants {
    member: Member,
    timer: ArrivalTimer,
    /// The right edge as far as it has been granted, and as far as that was without a turn.
    edge: Offset,
    unrationed: Offset,
    arriving: MovingRate,
    /// The round trip with its queues.
    rtt: Duration,
    /// The latest arrival or grant.
    active_at: Instant,
    next_turn: Option<Instant>,
}

impl Grants {
    /// `rtt` is the least so far. `tsval` is the server's latest, if that has only just come.
    pub fn new(
        now: Instant,
        link: Arc<SharedLink>,
        receiver: &Receiver,
        rtt: Duration,
        tsval: Option<u32>,
    ) -> Self {
        let edge = receiver.promised();
        link.on_new_download(now);
        Self {
            member: Member::new(link),
            timer: ArrivalTimer::new(now, rtt, tsval, edge),
            edge,
            unrationed: edge,
            arriving: MovingRate::default(),
            rtt,
            active_at: now,
            next_turn: None,
        }
    }

    pub fn link(&self) -> &Arc<SharedLink> {
        self.member.link()
    }

    pub fn set_priority(&mut self, priority: Priority) {
        self.member.set_priority(priority);
    }

    /// When to ask for the [`edge`](Self::edge) again, if the flow waits for its turn.
    pub fn next_turn(&self) -> Option<Instant> {
        self.next_turn
    }

    pub fn leave_line(&mut self) {
        self.next_turn = None;
        self.member.leave_line();
    }

    /// The right edge to advertise, if the flow has room up to `wanted`. `echo_rtt` is the round trip
    /// as the timestamps' echo shows it.
    pub fn edge(
        &mut self,
        now: Instant,
        wanted: Offset,
        receiver: &Receiver,
        echo_rtt: Option<Duration>,
    ) -> Offset {
        let path = self.path(now, receiver);
        // The window scale may have rounded the edge up.
        self.grant(&path, receiver.advertised().min(wanted));
        self.edge = self.edge.min(wanted);
        if self.edge == wanted {
            self.leave_line();
            return wanted;
        }
        let (rationing, queue) = self.link().rationing(now);
        let base_rtt = self.member.base_rtt(&path);
        self.rtt = (base_rtt + queue.min(LONGEST_QUEUE)).max(echo_rtt.unwrap_or_default());
        let Some(state) = rationing else {
            self.leave_line();
            self.grant(&path, wanted);
            self.unrationed = wanted;
            return wanted;
        };
        let (arrived, mss) = (receiver.highest(), u64::from(path.mss));
        if now > self.active_at + self.rtt * RESTING_RTTS && receiver.is_open() {
            self.edge = self.edge.max(wanted.min(arrived + FRESH_WINDOW));
        }
        let usable = match state {
            HoldState::Closing => seconds(base_rtt),
            _ => MOST_UNUSED * seconds(self.rtt),
        };
        let usable = self.arriving.get(now, self.rtt).bytes_per_second() * usable;
        let least = LEAST_SEGMENTS * mss + receiver.least_window();
        let most = wanted.min(arrived + usable as u64 + least);
        self.take_turns(&path, most, arrived + receiver.least_window());
        if matches!(state, HoldState::Open | HoldState::Yielding) {
            self.unrationed = self.edge;
        }
        self.edge
    }

    pub fn on_window(&mut self, now: Instant, edge: Offset) {
        self.timer.on_window(now, edge);
    }

    /// To be called before the `receiver` takes the `data` in.
    pub fn on_data(&mut self, now: Instant, data: &Span, signal: QueueSignal, receiver: &Receiver) {
        let (bytes, path) = (data.end - data.start, self.path(now, receiver));
        self.arriving.add(now, bytes, self.rtt);
        self.active_at = now;
        let is_new = data.end > receiver.highest();
        let rtt = is_new
            .then(|| self.timer.on_data(now, data.end, signal))
            .flatten();
        let sent_at = now - rtt.unwrap_or(self.rtt);
        let seen = Observation {
            now,
            mss: path.mss,
            bytes,
            delivered: 0,
            oldest_sent_at: sent_at,
            newest: Flight {
                at: sent_at,
                ..Flight::IDLE
            },
            rtt,
            tsval: None,
        };
        self.member
            .on_arrival(&path, &seen, data.end > self.unrationed);
    }

    fn take_turns(&mut self, path: &Path, most: Offset, usable_from: Offset) {
        let mss = u64::from(path.mss);
        // Less than a segment is worth a turn only if the window would otherwise stay closed.
        while most >= self.edge + mss || (most > self.edge && self.edge < usable_from) {
            match self.member.allowance(path, most - self.edge) {
                Ok(bytes) => self.grant(path, most.min(self.edge + bytes)),
                Err(at) => return self.next_turn = Some(at.min(path.now + LONGEST_SLEEP)),
            }
        }
        self.leave_line();
    }

    fn grant(&mut self, path: &Path, edge: Offset) {
        if edge > self.edge {
            self.member.on_send(path, edge - self.edge);
            (self.edge, self.active_at) = (edge, path.now);
        }
    }

    fn path(&self, now: Instant, receiver: &Receiver) -> Path {
        let mss = receiver.segment_size().max(LEAST_MSS);
        let path = Path::unmeasured(self.timer.least_rtt(), mss);
        Path { now, ..path }
    }
}

//! Times a download's round trips, from the window that admitted a segment to its arrival.
//!
//! That time also holds any wait of the server's own, and the queue on the way out. The server's
//! timestamps show the way in alone, so they take both away where there are any.

use std::collections::VecDeque;

use crate::path::OneWayDelay;
use crate::tcp::Offset;
use crate::units::{Duration, Instant, SaturatingSub};

/// The most windows that are remembered: a second's turns on a fast link. Later ones share a time.
const MOST_EDGES: usize = 2048;

/// The most queue that is put down to the gateway's own uploads. What they measure may be the sum
/// of both directions too, and they keep less than this by themselves.
const MOST_OUTWARD_QUEUE: Duration = Duration::from_millis(15);

/// A handshake is taken to have lasted at most this many times the RTT of the empty path.
const MOST_QUEUED: u32 = 16;

/// What tells the queue on the way in from the rest of a round trip.
#[derive(Debug, Clone, Copy)]
pub enum QueueSignal {
    /// The segment's TSval.
    Timestamp(u32),
    /// The queue that the link's uploads meet.
    OutwardQueue(Duration),
}

#[derive(Debug)]
pub struct ArrivalTimer {
    /// The right edges that data has yet to reach, and when each was advertised.
    edges: VecDeque<(Offset, Instant)>,
    /// Nobody knows when the data up to here was admitted.
    untimed: Offset,
    one_way: OneWayDelay,
    least_rtt: Duration,
    /// The handshake's RTT, if its timestamp was the first that `one_way` has read.
    first_rtt: Option<Duration>,
}

impl ArrivalTimer {
    /// `rtt` is the handshake's. `tsval` is the server's latest, if that has only just come.
    pub fn new(now: Instant, rtt: Duration, tsval: Option<u32>, untimed: Offset) -> Self {
        let mut one_way = OneWayDelay::new(now);
        if let Some(tsval) = tsval {
            one_way.excess(now, tsval);
        }
        Self {
            edges: VecDeque::new(),
            untimed,
            one_way,
            least_rtt: rtt,
            first_rtt: tsval.map(|_| rtt),
        }
    }

    pub fn least_rtt(&self) -> Duration {
        self.least_rtt
    }

    pub fn on_window(&mut self, now: Instant, edge: Offset) {
        let is_full = self.edges.len() >= MOST_EDGES;
        match self.edges.back_mut() {
            Some((last, _)) if edge <= *last => {}
            Some((last, at)) if is_full || *at == now => *last = edge,
            _ => self.edges.push_back((edge, now)),
        }
    }

    /// The round trip of new data that reaches to `end`, unless its window is not known.
    pub fn on_data(&mut self, now: Instant, end: Offset, signal: QueueSignal) -> Option<Duration> {
        while self.edges.pop_front_if(|(edge, _)| *edge < end).is_some() {}
        let window = self.edges.front().filter(|_| end > self.untimed);
        let since_window = window.map(|&(_, at)| now - at);
        self.least_rtt = self.least_rtt.min(since_window.unwrap_or(Duration::MAX));
        let inward = match signal {
            QueueSignal::Timestamp(tsval) => self.one_way.excess(now, tsval),
            QueueSignal::OutwardQueue(queue) => since_window
                .map(|it| (it - self.least_rtt).saturating_sub(queue.min(MOST_OUTWARD_QUEUE))),
        };
        if let Some(first) = self.first_rtt {
            // The handshake has met a queue. A clock that runs fast would leave nothing of the RTT.
            let unqueued = first.saturating_sub(self.one_way.fall(now));
            self.least_rtt = self.least_rtt.min(unqueued.max(first / MOST_QUEUED));
        }
        // A clock of an unknown pace can show any delay, but no data is sent before its window.
        let by_clue = inward.map(|queue| self.least_rtt + queue);
        since_window.map(|most| by_clue.map_or(most, |it| it.min(most)))
    }
}

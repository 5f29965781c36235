//! A leg's receive window, where a link grants it.

use std::sync::Arc;

use super::Leg;
use crate::tcp::link::{Grants, Priority, QueueSignal, SharedLink};
use crate::tcp::receiver::Rationing;
use crate::tcp::{Offset, Span};
use crate::units::{Duration, Instant};
use crate::wire::Segment;

/// Rounding up at each ACK may carry the edge this far past what the owner has room for.
const MOST_ROUNDING: u64 = 64 << 10;

impl Leg {
    /// The round trip of the data that comes in, once in each.
    pub fn take_receive_round(&mut self) -> Option<Duration> {
        self.receive_rtt.take_round()
    }

    /// From now on this `link` grants the receive window, or none does.
    pub fn receive_through(&mut self, now: Instant, link: Option<&Arc<SharedLink>>) {
        if self.inward_link().map(Arc::as_ptr) == link.map(Arc::as_ptr) {
            return;
        }
        let rtt = self.sender.min_rtt();
        let tsval = self.terms().tsval.filter(|_| !self.is_established);
        self.receiver.end_rationing();
        self.grants =
            link.map(|it| Grants::new(now, Arc::clone(it), &self.receiver, rtt, tsval).into());
    }

    /// The link that grants its receive window.
    pub fn inward_link(&self) -> Option<&Arc<SharedLink>> {
        self.grants.as_deref().map(Grants::link)
    }

    /// Its place on its links, in both directions.
    pub fn set_priority(&mut self, priority: Priority) {
        self.sender.set_priority(priority);
        if let Some(grants) = &mut self.grants {
            grants.set_priority(priority);
        }
    }

    /// Moves the window's right edge toward `edge`, as far as its link grants. Unless the owner
    /// `may_shrink` it, such an edge does not move back for the window scale's sake.
    pub fn offer_window(&mut self, now: Instant, edge: Offset, may_shrink: bool) {
        let Some(grants) = &mut self.grants else {
            return self.receiver.set_edge(now, edge);
        };
        let echo_rtt = self.receive_rtt.get().filter(|_| self.timestamps.is_some());
        let granted = grants.edge(now, edge, &self.receiver, echo_rtt);
        let rationing = Rationing {
            most: (!may_shrink).then_some(edge + MOST_ROUNDING),
            is_waiting: grants.next_turn().is_some(),
        };
        self.receiver.set_granted_edge(now, granted, rationing);
    }

    /// Moves it to `edge`, whatever its link would grant.
    pub fn force_window(&mut self, now: Instant, edge: Offset) {
        if let Some(grants) = &mut self.grants {
            grants.leave_line();
            self.receiver.end_rationing();
        }
        self.receiver.set_edge(now, edge);
    }

    /// When [`offer_window`](Self::offer_window) may next be granted more.
    pub fn next_turn(&self) -> Option<Instant> {
        self.grants.as_ref()?.next_turn()
    }

    /// To be called before the sender takes in this `ack`.
    pub(super) fn share_inward_queue(&mut self, now: Instant, ack: Offset) {
        if let Some(grants) = self.grants.as_ref().filter(|_| ack > self.sender.acked()) {
            self.sender
                .expect_return_queue(|| grants.link().report(now).queue);
        }
    }

    /// To be called before the receiver takes in the `data` of this `segment`.
    pub(super) fn report_arrival(&mut self, now: Instant, data: &Span, segment: &Segment) {
        if let Some(grants) = self.grants.as_mut().filter(|_| !data.is_empty()) {
            let signal = match segment.timestamp {
                Some(option) => QueueSignal::Timestamp(option.value),
                None => QueueSignal::OutwardQueue(self.sender.link_queue(now)),
            };
            grants.on_data(now, data, signal, &self.receiver);
        }
    }
}

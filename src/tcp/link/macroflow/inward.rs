//! What a macroflow does differently on the way in.

use super::Macroflow;
use crate::path::{Flight, Restart};
use crate::tcp::link::holdback::Sample;
use crate::tcp::link::probe_rtt::ProbeRtt;
use crate::units::{Instant, Rate};

/// A queue of this part of the round trip shows that the way in is full.
const FULL_DIVISOR: u32 = 4;

impl Macroflow {
    /// A new controller goes on from this `rate`.
    pub fn take_over(&mut self, now: Instant, rate: Rate) {
        (self.controller, self.rate) = (self.algorithm.controller(), rate);
        self.probe_rtt = ProbeRtt::default();
        self.on_emptied(now);
        self.restart(now, Some(Restart::Retreat(self.wire(now))));
    }

    /// None of its own data is in the queue.
    pub fn on_emptied(&mut self, now: Instant) {
        self.delays.emptied_at = Some(now - self.base_rtt());
    }

    /// Nothing has arrived for a while, so the queue that was last measured has gone.
    pub fn on_idle(&mut self, now: Instant) {
        self.estimator.rest();
        self.on_emptied(now);
    }

    /// The rate has not been ours to set, so a level queue is no sign of a longer route.
    pub fn assume_same_route(&mut self) {
        self.estimator.forget_jump();
    }

    pub fn is_contested(&self) -> bool {
        self.controller.is_contested()
    }

    /// Dates a sample as if its flow had the mean RTT. The link is the last hop, so data comes in the
    /// order of its queue, however far its server is.
    pub(super) fn on_arrival(&mut self, now: Instant, sample: Sample) -> Sample {
        let queue = sample.delay.map_or(self.estimate().queue, |it| it.queue);
        let (base_rtt, sent_at) = (self.base_rtt(), now - self.base_rtt() - queue);
        let emptied_at = self.probe_rtt.emptied_at(sent_at);
        self.delays.emptied_at = self.delays.emptied_at.max(emptied_at);
        Sample {
            base_rtt,
            sent_at,
            oldest_sent_at: sent_at,
            ..sample
        }
    }

    /// The `flight` of a packet before which so many bytes have `arrived`.
    pub(super) fn as_arrived(&self, flight: Flight, arrived: u64) -> Flight {
        // Servers may fill the link with window that they were granted long ago.
        let is_full = self.estimate().certain_queue() >= self.base_rtt() / FULL_DIVISOR;
        Flight {
            sent: arrived,
            app_limited: flight.app_limited && !is_full,
            ..flight
        }
    }
}

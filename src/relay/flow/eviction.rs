//! Whether a flow may be forgotten to make room for a new one.
//!
//! A flow whose WAN leg has ECN or SACK that we added would suffer from that, so it keeps its place
//! while both of its hosts still know it. Keepalives find that out.

use smoltcp::time::{Duration, Instant};

use super::Flow;
use crate::wire::frame::{Side, Sides};

/// When the table is full, a flow that has been silent this long makes way for a new one.
const IDLE: Duration = Duration::from_secs(30);
/// A host is gone if it leaves a keepalive unanswered this long: several of the longest round trips.
const ANSWER_WITHIN: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Eviction {
    Stays,
    Evictable,
    /// It should [`ask_hosts`](Flow::ask_hosts).
    NeedsKeepalive,
}

#[derive(Debug)]
pub struct Keepalives {
    sent_at: Instant,
    unanswered: Sides<bool>,
}

impl Flow {
    pub fn eviction(&self, now: Instant) -> Eviction {
        let is_idle = self.last_heard + IDLE <= now;
        match &self.keepalives {
            _ if !self.is_settled() => Eviction::Stays,
            Some(asked) if asked.sent_at + ANSWER_WITHIN <= now => Eviction::Evictable,
            None if is_idle && self.extended => Eviction::NeedsKeepalive,
            None if is_idle => Eviction::Evictable,
            _ => Eviction::Stays,
        }
    }

    pub fn ask_hosts(&mut self, now: Instant) {
        self.keepalives = Some(Box::new(Keepalives {
            sent_at: now,
            unanswered: Sides::from_fn(|_| true),
        }));
        for side in Side::BOTH {
            self.legs[side].sender.send_keepalive();
        }
    }

    /// A host has left a keepalive unanswered, or has answered it with a reset.
    pub fn has_lost_a_host(&self) -> bool {
        self.keepalives.is_some()
    }

    pub(super) fn is_asked(&self, side: Side) -> bool {
        let asked = self.keepalives.as_ref();
        asked.is_some_and(|asked| asked.unanswered[side])
    }

    pub(super) fn on_heard(&mut self, now: Instant, from: Side) {
        self.last_heard = now;
        self.keepalives.take_if(|asked| {
            asked.unanswered[from] = false;
            !asked.unanswered[from.other()]
        });
    }
}

//! Kills a relay at chosen steps, and starts the next. Meanwhile frames go around it.

use std::collections::VecDeque;

use smoltcp::time::{Duration, Instant};

use super::ended;
use super::storage::Storage;
use crate::common::frames::Outbox;
use longhaul::relay::{End, Relay, Settings};
use longhaul::wire::{Link, Outgoing, Side, Sink};

/// After so many more writes and frames, the relay is dead for so long.
#[derive(Debug, Clone, Copy)]
pub struct Crash {
    pub after: u64,
    pub downtime: Duration,
}

pub struct Supervisor {
    pub storage: Storage,
    /// By the relays that have died.
    pub rescued_bytes: u64,
    crashes: VecDeque<Crash>,
    down_until: Option<Instant>,
    settings: Settings,
    link: Link,
}

/// Collects what a relay sends while it lives.
pub struct Witnessed {
    pub outbox: Outbox,
    storage: Option<Storage>,
}

impl Supervisor {
    /// The first relay starts at time zero.
    pub fn new(crashes: impl IntoIterator<Item = Crash>, settings: &Settings, link: Link) -> Self {
        Self {
            storage: Storage::default(),
            rescued_bytes: 0,
            crashes: crashes.into_iter().collect(),
            down_until: Some(Instant::ZERO),
            settings: settings.clone(),
            link,
        }
    }

    pub fn down_until(&self) -> Option<Instant> {
        self.down_until
    }

    pub fn revive(&mut self, now: Instant, relay: &mut Relay) {
        if self.down_until.take_if(|at| *at <= now).is_none() {
            return;
        }
        let steps = self.storage.content().steps;
        self.storage.content().dies_at = self.crashes.front().map(|crash| steps + crash.after);
        let unusable;
        (*relay, unusable) = self.storage.start(now, self.settings.clone(), self.link);
        assert_eq!(unusable, [], "a crash must leave nothing torn");
        self.check(now, relay);
    }

    /// To be called whenever the relay has run.
    pub fn check(&mut self, now: Instant, relay: &Relay) {
        if self.storage.is_dead() {
            let crash = self.crashes.pop_front().expect("it was planned");
            self.bury(relay, now + crash.downtime);
        }
    }

    /// The relay has ended, and the next is to start `at` that time.
    pub fn bury(&mut self, relay: &Relay, at: Instant) {
        assert_eq!(ended(relay, End::Fault) + ended(relay, End::Lost), 0);
        self.rescued_bytes += relay.stats().rescued_bytes;
        self.down_until = Some(at);
    }
}

impl Witnessed {
    pub fn by(supervisor: Option<&Supervisor>) -> Self {
        Self {
            outbox: Outbox::default(),
            storage: supervisor.map(|it| it.storage.clone()),
        }
    }
}

impl Sink for Witnessed {
    fn send(&mut self, to: Side, frame: Outgoing<'_>) {
        if self.storage.as_ref().is_none_or(Storage::step) {
            self.outbox.send(to, frame);
        }
    }
}

//! Setting up the packet loops, one for each queue of the TAPs.

use std::sync::Arc;
use std::time::Instant;

use super::Port;
use super::control::{Control, Inbox};
use super::crew::Crew;
use crate::congestion::Remotes;
use crate::relay::{Policy, Relay};

/// All that one thread needs to [`run`](super::run) a packet loop.
pub struct Worker {
    pub(super) port: Port,
    pub(super) inbox: Inbox,
    pub(super) crew: Crew,
    /// Time zero for all relays, which book their rate caps on one clock.
    pub(super) origin: Instant,
    policy: Arc<Policy>,
    remotes: Arc<Remotes>,
}

impl Worker {
    pub fn all(
        port: Port,
        policy: Arc<Policy>,
        control: &Control,
        inboxes: Vec<Inbox>,
    ) -> Vec<Self> {
        let origin = Instant::now();
        let remotes = Arc::<Remotes>::default();
        let worker = |(crew, inbox): (Crew, Inbox)| Self {
            port: port.for_worker(crew.share().index),
            inbox,
            crew,
            origin,
            policy: Arc::clone(&policy),
            remotes: Arc::clone(&remotes),
        };
        let crew = Crew::assemble(control);
        crew.into_iter().zip(inboxes).map(worker).collect()
    }

    pub(super) fn relay(&self) -> Relay {
        Relay::sharing(
            Arc::clone(&self.policy),
            self.port.link,
            self.crew.share(),
            Arc::clone(&self.remotes),
        )
    }
}

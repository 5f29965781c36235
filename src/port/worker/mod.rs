//! Setting up the packet loops, one for each queue of the TAPs.

mod batching;
pub mod coalesce;
pub mod control;
pub mod handoff;
pub mod moderation;
pub mod packet_loop;
mod prefetch;
mod reader;
pub mod tap_io;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use super::Port;
use super::state::State;
use crate::path::HostCache;
use crate::relay::{Inheritance, Inherited, Policy, Relay};
use crate::wire::Link;
use control::{Control, Inbox};
use handoff::WorkerGroup;

/// What all workers have in common.
#[derive(Clone)]
pub struct WorkerSetup {
    /// Time zero for all relays, which book their rate caps on one clock.
    pub origin: Instant,
    pub policy: Arc<Policy>,
    pub host_cache: Arc<HostCache>,
    pub batch_reads: Option<bool>,
}

/// All that one thread needs to [`run`](super::run) a packet loop.
pub struct Worker {
    /// Absent if the interface has not appeared yet.
    pub(super) port: Option<Port>,
    pub(super) inbox: Inbox,
    pub(super) group: WorkerGroup,
    pub(super) setup: WorkerSetup,
    /// Absent without a state directory.
    pub(super) inheritance: Option<Inheritance>,
}

impl Worker {
    pub fn all(
        port: Option<Port>,
        setup: WorkerSetup,
        state: Option<State>,
        control: &Control,
        inboxes: Vec<Inbox>,
    ) -> Vec<Self> {
        let groups = WorkerGroup::assemble(control);
        let inheritances = state.map(|it| share_out(it, &groups));
        let mut inheritances = inheritances.into_iter().flatten();
        let worker = |(group, inbox): (WorkerGroup, Inbox)| Self {
            port: port.as_ref().map(|it| it.for_worker(group.share().index)),
            inbox,
            group,
            setup: setup.clone(),
            inheritance: inheritances.next(),
        };
        groups.into_iter().zip(inboxes).map(worker).collect()
    }

    pub(super) fn relay(&self, link: Link) -> Relay {
        let setup = self.setup.clone();
        Relay::new(setup.policy, link, self.group.share(), setup.host_cache)
    }
}

/// The kernel does not tell which queue it will pick for a connection, so a hash of ours decides.
fn share_out(state: State, groups: &[WorkerGroup]) -> Vec<Inheritance> {
    let hash = |connection: &Inherited| connection.hash(groups[0].hasher());
    let pinned = state.connections.iter().filter(|_| groups.len() > 1);
    let pinned = Arc::new(HashSet::from_iter(pinned.map(hash)));
    let mut journals = state.journals.into_iter();
    let part = |_| Inheritance {
        journal: journals.next(),
        connections: Vec::new(),
        pinned: Arc::clone(&pinned),
    };
    let mut parts = Vec::from_iter(groups.iter().map(part));
    for connection in state.connections {
        let inheritance = &mut parts[(hash(&connection) % groups.len() as u64) as usize];
        inheritance.connections.push(connection);
    }
    parts
}

//! Keeping the kernel's list of bypassed addresses in step with the relay's policy.
//!
//! To capture too much is harmless, since the relay passes what it does not know. To stop
//! capturing a spliced flow would lose the bytes that it owes. So a reload first captures more,
//! then tells the relay, and captures less only when the flows concerned have stepped aside.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::port::Port;
use crate::port::capture::Capture;
use crate::port::error::Error;
use crate::port::kernel::nft::Interval;
use crate::port::worker::control::{Command, Control, View};
use crate::relay::Policy;

/// Its methods wait for netlink and for the packet loop, so they are for other threads.
#[derive(Clone)]
pub struct BypassList(Arc<Mutex<State>>);

struct State {
    control: Control,
    policy: Arc<Policy>,
    /// What `policy` bypasses, in order.
    bypassed: Vec<Interval>,
    /// The rules must go when their port does.
    capture: Weak<Mutex<Capture>>,
    /// The kernel has all of `bypassed`.
    settled: bool,
}

impl BypassList {
    /// For a port that does not run yet. If it `inherits_flows`, some of them may be bypassed by now.
    pub fn new(
        port: Option<&Port>,
        policy: Arc<Policy>,
        control: Control,
        inherits_flows: bool,
    ) -> Result<Self, Error> {
        let bypassed = intervals(&policy);
        let unburdened = port.filter(|_| !inherits_flows);
        if let Some(port) = unburdened {
            port.capture.lock().bypass(&bypassed)?;
        }
        Ok(Self(Arc::new(Mutex::new(State {
            control,
            policy,
            bypassed,
            capture: port.map_or_else(Weak::new, |it| Arc::downgrade(&it.capture)),
            settled: unburdened.is_some(),
        }))))
    }

    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.0.lock().policy)
    }

    /// Returns once the relay follows `policy`. After an error it still follows the old one.
    pub fn reload(&self, policy: Arc<Policy>) -> Result<(), Error> {
        let bypassed = intervals(&policy);
        let mut state = self.0.lock();
        state.settled = false;
        if let Some(capture) = state.capture.upgrade() {
            capture.lock().capture_all_but(&bypassed)?;
        }
        state.bypassed = bypassed;
        let reload = |_| Command::Reload(Arc::clone(&policy));
        state.control.tell_all(reload);
        // The watch tries again, and reports a failure that lasts.
        let _ = state.settle();
        // Only now, so that it is not the packet loop that frees the old one.
        state.policy = policy;
        Ok(())
    }

    /// Turns to a new attachment, which so far bypasses nothing.
    pub(super) fn adopt(&self, port: &Port) {
        let mut state = self.0.lock();
        state.capture = Arc::downgrade(&port.capture);
        state.settled = false;
    }

    /// Hands the kernel what it lacks, if the flows allow it by now.
    pub(super) fn settle(&self) -> Result<(), Error> {
        self.0.lock().settle()
    }
}

impl State {
    fn settle(&mut self) -> Result<(), Error> {
        if !self.settled
            && self.flows_have_left()
            && let Some(capture) = self.capture.upgrade()
        {
            capture.lock().bypass(&self.bypassed)?;
            self.settled = true;
        }
        Ok(())
    }

    /// Commands are obeyed in order, so the answer holds for the latest policy.
    fn flows_have_left(&self) -> bool {
        let holds = |view: View<'_>| view.relay.holds_bypassed_flows();
        let answers = self.control.inspect_all(holds);
        answers.is_some_and(|holds| !holds.contains(&true))
    }
}

fn intervals(policy: &Policy) -> Vec<Interval> {
    let ranges = policy.bypassed_addresses();
    ranges.into_iter().map(Interval::from).collect()
}

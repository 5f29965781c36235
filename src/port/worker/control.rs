//! How other threads speak to the packet loops, which never wait for them.

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, mpsc};

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::tap_io::Traffic;
use crate::config::Shutdown;
use crate::label::labelled;
use crate::port::Port;
use crate::port::error::{Error, failed_to};
use crate::relay::{Histogram, Policy, Relay};
use crate::units;
use crate::wire::Sides;

labelled! {
    /// What the packet loop is doing.
    Phase {
        Capturing = "ready",
        /// The kernel is not getting the heartbeat, so frames go around the gateway.
        Lapsed = "not capturing",
        Draining = "stepping aside",
        /// The interface is down, or has no carrier.
        Down = "the interface is down",
        /// A shaper takes the incoming frames first, so no connection can be spliced.
        BehindShaper = "nothing is accelerated: a shaper takes the incoming frames first, and getting \
        ahead of it needs Linux 6.6 and CAP_BPF",
        /// No interface has its name, yet or any more.
        Detached = "waiting for the interface",
        /// The gateway has left the path for a while, because its frames did not leave the interface.
        Withdrawn = "out of the path: frames that it puts back do not leave the interface",
    }
}

/// The packet loop between two turns.
pub struct View<'a> {
    pub phase: Phase,
    pub relay: &'a Relay,
    /// On the relay's clock.
    pub now: units::Instant,
    /// The seconds that each turn took, less the sleep that it asked for.
    pub lag: &'a Histogram,
    pub traffic: Sides<Traffic>,
    /// How often the capture has run out for want of a heartbeat.
    pub lapses: u64,
}

pub(crate) enum Command {
    Inspect(Box<dyn FnOnce(View<'_>) + Send>),
    /// What the interface is like now.
    Update {
        mtu: u16,
        running: bool,
    },
    /// Hands the port back, since closing it waits for the kernel. The phase says why.
    Detach(Phase, mpsc::Sender<Option<Port>>),
    Attach(Box<Port>),
    Reload(Arc<Policy>),
    Stop(Shutdown),
}

/// The sending ends, one for each worker. Once a loop has ended, what is sent to it is dropped.
#[derive(Clone)]
pub struct Control(Arc<[Line]>);

struct Line {
    commands: mpsc::Sender<Command>,
    waker: Arc<EventFd>,
}

/// The packet loop's end.
pub struct Inbox {
    received: mpsc::Receiver<Command>,
    waker: Arc<EventFd>,
}

pub fn control(workers: usize) -> Result<(Control, Vec<Inbox>), Error> {
    let (lines, inboxes): (Vec<_>, _) = (0..workers).map(|_| line()).collect::<Result<_, _>>()?;
    Ok((Control(lines.into()), inboxes))
}

fn line() -> Result<(Line, Inbox), Error> {
    let waker = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)
        .map(Arc::new)
        .map_err(failed_to("make an eventfd"))?;
    let (commands, received) = mpsc::channel();
    let line = Line { commands, waker };
    let waker = Arc::clone(&line.waker);
    Ok((line, Inbox { received, waker }))
}

impl Control {
    pub fn workers(&self) -> Range<usize> {
        0..self.0.len()
    }

    /// Runs `look` on a worker's thread. It must be quick, and must not block.
    pub fn inspect(&self, worker: usize, look: impl FnOnce(View<'_>) + Send + 'static) {
        self.send(worker, Command::Inspect(Box::new(look)));
    }

    /// Lets the flows step aside, and ends the loops. Of several deadlines the earliest holds.
    pub fn stop(&self, shutdown: Shutdown) {
        self.tell_all(|_| Command::Stop(shutdown));
    }

    /// Gives each worker a command that answers once, and waits. `None` if a loop has ended.
    pub(crate) fn ask_all<T>(
        &self,
        command: impl Fn(mpsc::Sender<T>) -> Command,
    ) -> Option<Vec<T>> {
        let (sender, answers) = mpsc::channel();
        self.tell_all(|_| command(sender.clone()));
        drop(sender);
        self.workers().map(|_| answers.recv().ok()).collect()
    }

    /// Runs `look` on each worker's thread, and waits. `None` if a loop has ended.
    pub(crate) fn inspect_all<T: Send + 'static>(&self, look: fn(View<'_>) -> T) -> Option<Vec<T>> {
        self.ask_all(|answer| Command::Inspect(Box::new(move |view| drop(answer.send(look(view))))))
    }

    pub(crate) fn tell_all(&self, command: impl Fn(usize) -> Command) {
        for worker in self.workers() {
            self.send(worker, command(worker));
        }
    }

    fn send(&self, worker: usize, command: Command) {
        if self.0[worker].commands.send(command).is_ok() {
            self.wake(worker);
        }
    }

    pub(super) fn wake(&self, worker: usize) {
        // This fails only when the counter is full, and then it is readable already.
        let _ = self.0[worker].waker.write(1);
    }
}

impl Inbox {
    /// Readable once a command has been sent.
    pub(super) fn waker(&self) -> BorrowedFd<'_> {
        self.waker.as_fd()
    }

    pub(super) fn reset_waker(&self) {
        // This fails only when it is silent already.
        let _ = self.waker.read();
    }

    /// Makes no system call, so a busy loop can ask on every turn.
    pub(super) fn take(&self) -> Option<Command> {
        self.received.try_recv().ok()
    }
}

//! The gateway's machine: one process after another, each of which drives a relay as the daemon does.

use std::sync::Arc;

use smoltcp::time::{Duration, Instant};

use super::hosts::Origin;
use super::schedule::{Directory, Incident, Schedule};
use super::tally::{RelayTotals, Violation};
use super::{Gap, Middle};
use crate::common::frames::{Outbox, Packet, sole_relay};
use crate::support::storage::Storage;
use longhaul::congestion::Algorithm;
use longhaul::relay::{Discard, End, Policy, Relay, Settings};
use longhaul::tcp::earliest;
use longhaul::wire::{Frame, Framing, Link, Outgoing, Side, Sink, Verdict};

/// How long frames are still captured for a frozen gateway.
pub const CAPTURE_TIMEOUT: Duration = Duration::from_secs(3);
/// A process that is to crash dies after this long, even if it has not taken its last step.
const LAST_MOMENTS: Duration = Duration::from_millis(60);
const LINK: Link = Link {
    framing: Framing::Ip,
    mtu: 1500,
    offload: false,
};

#[derive(Debug, Clone)]
pub struct Transit {
    pub toward: Side,
    pub bytes: Vec<u8>,
    /// Of the gateway's own frames, only resets have one.
    pub origin: Option<Origin>,
}

pub struct Gateway {
    /// For the network to take.
    pub sent: Vec<Transit>,
    /// Owed bytes may have been thrown away since the network last cleared this.
    pub has_lost_state: bool,
    pub violation: Option<Violation>,
    totals: RelayTotals,
    middle: Middle,
    settings: Settings,
    algorithm: Option<Algorithm>,
    /// It counts the steps even if there is no state directory.
    storage: Storage,
    has_directory: bool,
    /// `None` between two processes, and always in the control.
    relay: Option<Relay>,
    process: Process,
}

enum Process {
    Running,
    Crashing {
        by: Instant,
    },
    Stopping {
        by: Instant,
        hands_over: bool,
    },
    Frozen {
        since: Instant,
        waiting: Vec<Transit>,
    },
    Ended(Gap),
}

/// Lets out what a process sends before it dies.
struct Port<'a> {
    outbox: Outbox,
    storage: &'a Storage,
}

impl Sink for Port<'_> {
    fn send(&mut self, to: Side, frame: Outgoing<'_>) {
        if self.storage.step() {
            self.outbox.send(to, frame);
        }
    }
}

impl Gateway {
    pub fn new(schedule: &Schedule, middle: Middle) -> Self {
        let storage = Storage::default();
        if let Directory::NearlyFull { room } = schedule.directory {
            storage.content().room = Some(room);
        }
        let mut gateway = Self {
            sent: Vec::new(),
            has_lost_state: false,
            violation: None,
            totals: RelayTotals::default(),
            middle,
            settings: schedule.settings.clone(),
            algorithm: schedule.settings.default.algorithm.clone(),
            storage,
            has_directory: schedule.directory != Directory::Absent,
            relay: None,
            process: Process::Running,
        };
        gateway.start(Instant::ZERO, None);
        gateway
    }

    /// Why frames go around it at present.
    pub fn gap(&self, now: Instant) -> Option<Gap> {
        match self.process {
            Process::Frozen { since, .. } if now >= since + CAPTURE_TIMEOUT => Some(Gap::Freeze),
            Process::Ended(gap) => Some(gap),
            _ => None,
        }
    }

    /// An incident that does not suit the state of the process has no effect.
    pub fn undergo(&mut self, now: Instant, incident: Incident) {
        match (incident, &self.process) {
            (Incident::Crash { after_steps }, Process::Running) => self.doom(now, after_steps),
            (Incident::Crash { .. }, Process::Frozen { .. } | Process::Stopping { .. }) => {
                self.end(Gap::Crash)
            }
            (Incident::Freeze, Process::Running) => {
                let (since, waiting) = (now, Vec::new());
                self.process = Process::Frozen { since, waiting };
            }
            (
                Incident::Stop {
                    deadline,
                    hands_over,
                },
                Process::Running,
            ) => {
                let by = now + deadline;
                self.process = Process::Stopping { by, hands_over };
                self.drive(|relay, _| relay.drain());
            }
            (Incident::Reload { bypasses, limits }, _) => {
                self.settings.default.algorithm = self.algorithm.clone().filter(|_| !bypasses);
                self.settings.limits = limits;
                let policy = Arc::new(Policy::new(self.settings.clone()));
                self.drive(|relay, _| relay.reload(policy));
            }
            (Incident::Return { .. }, Process::Frozen { .. }) => self.wake(now),
            (Incident::Return { dies_after_steps }, process) => {
                match *process {
                    Process::Running => return,
                    Process::Stopping { hands_over, .. } => self.leave(now, hands_over),
                    _ => self.end(Gap::Crash),
                }
                self.start(now, dies_after_steps);
            }
            _ => {}
        }
    }

    pub fn receive(&mut self, now: Instant, transit: Transit) {
        if self.gap(now).is_some() {
            return self.sent.push(transit);
        }
        if let Process::Frozen { waiting, .. } = &mut self.process {
            return waiting.push(transit);
        }
        let frame = Frame {
            bytes: &transit.bytes,
            checksum_trusted: true,
            segment_size: None,
        };
        let from = transit.toward.other();
        let before = self.sent.len();
        let verdict = self.drive(|relay, port| relay.receive(now, from, frame, None, port));
        // A SYN that the relay has edited is still its host's.
        if let ([edited], Some(origin)) = (&mut self.sent[before..], transit.origin)
            && Packet::parse(&edited.bytes).is_some_and(|it| it.segment.flags.syn)
        {
            edited.origin = Some(origin);
        }
        // A process that dies takes the frame in its hands with it.
        if verdict != Some(Verdict::Consumed) && self.gap(now).is_none() {
            self.sent.push(transit);
        }
    }

    pub fn poll(&mut self, now: Instant) {
        if matches!(self.process, Process::Frozen { .. }) {
            return;
        }
        self.drive(|relay, port| relay.poll(now, port));
        let is_empty = self.relay.as_ref().is_some_and(|relay| relay.flows() == 0);
        match self.process {
            Process::Crashing { by } if now >= by => self.end(Gap::Crash),
            Process::Stopping { by, hands_over } if now >= by || is_empty => {
                self.leave(now, hands_over)
            }
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let relay = self.relay.as_ref().and_then(Relay::deadline);
        match self.process {
            Process::Running => relay,
            Process::Crashing { by } | Process::Stopping { by, .. } => earliest([relay, Some(by)]),
            Process::Frozen { .. } | Process::Ended(_) => None,
        }
    }

    /// The journal does not count, since it keeps the terms of connections whose end went unseen.
    pub fn holds_buffers(&self) -> bool {
        let totals = self.relay.as_ref().map(Relay::totals);
        totals.is_some_and(|totals| totals.buffer_bytes > 0)
    }

    /// Ends the last process.
    pub fn conclude(&mut self) -> RelayTotals {
        self.end(Gap::Stop);
        self.totals
    }

    fn start(&mut self, now: Instant, dies_after_steps: Option<u64>) {
        self.process = Process::Running;
        self.storage.content().dies_at = None;
        if let Some(steps) = dies_after_steps {
            self.doom(now, steps);
        }
        if self.middle == Middle::Wire {
            return;
        }
        let settings = self.settings.clone();
        let (relay, unusable) = match self.has_directory {
            true => self.storage.start(now, settings, LINK),
            false => (sole_relay(settings, LINK), Vec::new()),
        };
        if !unusable.is_empty() {
            self.violation = Some(Violation::TornState);
        }
        let is_recovering = relay.flows() > 0 && dies_after_steps.is_some();
        self.totals.deaths_in_recovery += u64::from(is_recovering);
        self.relay = Some(relay);
        if self.storage.is_dead() {
            self.end(Gap::Crash);
        }
    }

    fn doom(&mut self, now: Instant, steps: u64) {
        let mut content = self.storage.content();
        content.dies_at = Some(content.steps + steps);
        let by = now + LAST_MOMENTS;
        self.process = Process::Crashing { by };
    }

    fn wake(&mut self, now: Instant) {
        let has_lapsed = self.gap(now).is_some();
        let Process::Frozen { waiting, .. } =
            std::mem::replace(&mut self.process, Process::Running)
        else {
            return;
        };
        if has_lapsed {
            self.drive(|relay, port| relay.missed_frames(now, port));
            self.sent.extend(waiting);
        } else {
            waiting.into_iter().for_each(|it| self.receive(now, it));
        }
    }

    fn leave(&mut self, now: Instant, hands_over: bool) {
        let hands_over = hands_over && self.has_directory;
        let resets = self.drive(|relay, port| {
            if hands_over {
                relay.hand_over(now, port);
            }
            let left = relay.flows();
            relay.abort(now, port);
            relay.close();
            left > 0
        });
        self.has_lost_state |= resets == Some(true) && !hands_over;
        self.end(Gap::Stop);
    }

    fn end(&mut self, gap: Gap) {
        self.process = Process::Ended(gap);
        let Some(relay) = self.relay.take() else {
            return;
        };
        self.has_lost_state |= !self.has_directory && relay.flows() > 0;
        let stats = relay.stats();
        let ended = |end| -> u64 { stats.destinations.iter().map(|it| it.ended.get(end)).sum() };
        if ended(End::Fault) > 0 {
            self.violation = Some(Violation::Fault);
        }
        self.totals.rescued_bytes += stats.rescued_bytes;
        self.totals.journal_shortages += stats.journal_shortages;
        self.totals.memory_shortages += stats.discarded.get(Discard::Memory) + ended(End::Memory);
    }

    /// `None` if there is no relay.
    fn drive<T>(&mut self, action: impl FnOnce(&mut Relay, &mut Port<'_>) -> T) -> Option<T> {
        let mut port = Port {
            outbox: Outbox::default(),
            storage: &self.storage,
        };
        let result = action(self.relay.as_mut()?, &mut port);
        let frames = port.outbox.0.into_iter();
        self.sent.extend(frames.map(|(toward, parcel)| Transit {
            toward,
            bytes: parcel.bytes,
            origin: None,
        }));
        if matches!(self.process, Process::Crashing { .. }) && self.storage.is_dead() {
            self.end(Gap::Crash);
        }
        Some(result)
    }
}

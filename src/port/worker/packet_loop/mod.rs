//! A thread that moves frames between the TAPs and the relay.

mod input;

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use super::Worker;
use super::coalesce::Run;
use super::control::{Command, Inbox, Phase, View};
use super::handoff::{MOST_HANDED_FRAMES, WorkerGroup};
use super::moderation::{Moderation, Pause};
use super::reader::Reader;
use super::tap_io::TapIo;
use crate::port::Port;
use crate::port::attach::Ingress;
use crate::port::capture::heartbeat::{Heartbeat, Signal};
use crate::port::error::{Error, failed_to};
use crate::port::tap::poll;
use crate::relay::{Histogram, Inheritance, Relay};
use crate::units::{self, relay_time};
use crate::wire::{Framing, Link, Side, Sides};

const LAG_SECONDS: &[f64] = &[
    5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 0.5, 2.5,
];

/// It stands until there is a port, and no frame is made for it.
const NO_LINK: Link = Link {
    framing: Framing::Ethernet,
    mtu: 1500,
    offload: false,
};

/// How the loop left the path.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, derive_more::Add)]
pub struct ExitReport {
    /// Flows that had not stepped aside by the deadline.
    pub aborted_flows: usize,
    /// Those whose owed bytes were left for a successor instead.
    pub handed_over_flows: usize,
}

/// Captures and relays on the calling thread until told to stop, then detaches.
pub fn run(worker: Worker) -> Result<ExitReport, Error> {
    poll::sharpen_timers().map_err(failed_to("set the timer slack"))?;
    // It outlives the capture, since it may take a moment to drop.
    let mut reader = Reader::new(worker.setup.batch_reads);
    let mut packet_loop = PacketLoop::new(worker);
    let served = packet_loop.serve(&mut reader);
    let report = packet_loop.leave();
    served.map(|()| report)
}

struct PacketLoop {
    io: TapIo,
    relay: Relay,
    /// That of the latest port, which the flows outlive.
    link: Link,
    /// The phase while there is no port.
    absence: Phase,
    /// It waits for the first port, whose framing decides which connections can go on.
    inheritance: Option<Inheritance>,
    inbox: Inbox,
    group: WorkerGroup,
    heartbeat: Heartbeat,
    moderation: Moderation,
    awake_since: Instant,
    spin_until: Instant,
    lapses: u64,
    lag: Histogram,
    /// The latest reading of the clock.
    now: Instant,
    /// When this turn began, put off by the sleep that it asked for.
    turn_began: Instant,
    /// The relay's time zero.
    origin: Instant,
    stop_by: Option<Instant>,
    has_successor: bool,
    report: ExitReport,
    /// The TAPs that have not been seen empty since they were last readable.
    readable: Sides<bool>,
    /// Empty between two batches.
    runs: Sides<Run>,
}

impl PacketLoop {
    fn new(worker: Worker) -> Self {
        let (mut relay, now) = (worker.relay(NO_LINK), Instant::now());
        let origin = worker.setup.origin;
        let mut packet_loop = Self {
            runs: Sides::from_fn(|_| Run::new(relay.frame_buffer())),
            relay,
            heartbeat: Heartbeat::detached(now),
            link: NO_LINK,
            io: TapIo::default(),
            absence: Phase::Detached,
            inheritance: worker.inheritance,
            inbox: worker.inbox,
            group: worker.group,
            moderation: Moderation::default(),
            awake_since: now,
            spin_until: origin,
            lapses: 0,
            lag: Histogram::new(LAG_SECONDS),
            now,
            turn_began: now,
            origin,
            stop_by: None,
            has_successor: false,
            report: ExitReport::default(),
            readable: Sides::default(),
        };
        if let Some(port) = worker.port {
            packet_loop.attach(port, now);
        }
        packet_loop
    }

    fn serve(&mut self, reader: &mut Reader) -> Result<(), Error> {
        loop {
            let more_handed = self.take_handed_frames();
            self.read_batch(reader);
            let now = self.tick();
            let began = std::mem::replace(&mut self.turn_began, now);
            self.lag.observe((now - began).as_secs_f64());
            // One a turn, so that no number of admin clients can crowd out the frames.
            let command = self.inbox.take();
            let more_commands = command.is_some();
            if let Some(command) = command {
                self.obey(command, now);
            }
            // Timers that ran without a port would use up the flows' retries for nothing.
            if self.io.port.is_some() {
                self.relay.poll(self.relay_time(now), &mut self.io);
            }
            let is_over = |by| now >= by || self.relay.flows() == 0;
            if self.stop_by.is_some_and(is_over) {
                self.let_go(now);
                if self.group.may_leave() {
                    return Ok(());
                }
            }
            if more_commands || more_handed || self.readable.lan || self.readable.wan {
                // Trying both costs no more than asking which, and starves neither.
                self.readable = Sides::from_fn(|_| true);
            } else {
                self.wait()?;
                self.awake_since = Instant::now();
            }
        }
    }

    /// Reads the clock. The process can be frozen at any point, so every reading is checked
    /// against the heartbeat before the relay is given it.
    fn tick(&mut self) -> Instant {
        let now = Instant::now();
        if now >= self.heartbeat.due() {
            if self.heartbeat.take_lapse(now) {
                self.lapses += 1;
                self.relay.missed_frames(self.relay_time(now), &mut self.io);
                // The relay would take the time that they waited for the path's round trip.
                self.flush();
            }
            let send = || self.io.signal(Signal::Alive);
            self.heartbeat.beat(now, self.io.port.is_some(), send);
        }
        self.now = now;
        now
    }

    /// Forwards all frames that are waiting, unseen.
    fn flush(&mut self) {
        for side in Side::BOTH {
            self.runs[side].split(|read| self.io.pass(side, read));
            self.runs[side].clear(|| self.relay.frame_buffer());
        }
        for frame in std::iter::from_fn(|| self.group.take()).take(MOST_HANDED_FRAMES) {
            self.io.pass(frame.from, &frame.read);
        }
        self.io.flush();
    }

    fn obey(&mut self, command: Command, now: Instant) {
        match command {
            Command::Inspect(look) => look(View {
                phase: self.phase(),
                relay: &self.relay,
                now: self.relay_time(now),
                lag: &self.lag,
                traffic: self.io.traffic,
                lapses: self.lapses,
            }),
            Command::Update { mtu, running } => {
                self.link.mtu = mtu;
                self.relay.set_link(self.link);
                if let Some(port) = &mut self.io.port {
                    port.running = running;
                }
                if !running {
                    self.relay.lose_link();
                }
            }
            Command::Detach(why, closer) => {
                self.absence = why;
                drop(closer.send(self.detach(now)));
            }
            Command::Attach(port) => self.attach(*port, now),
            Command::Reload(policy) => self.relay.reload(policy),
            Command::Stop(shutdown) => {
                self.has_successor |= shutdown.successor;
                if self.stop_by.is_none() {
                    self.relay.drain();
                }
                let by = now + shutdown.deadline;
                self.stop_by = Some(self.stop_by.map_or(by, |earlier| earlier.min(by)));
            }
        }
    }

    /// Only the flows that owe bytes stay, to deliver them through the next port.
    fn detach(&mut self, now: Instant) -> Option<Port> {
        self.io.signal(Signal::Leaving);
        self.heartbeat = Heartbeat::detached(now);
        self.relay.lose_link();
        self.relay.missed_frames(self.relay_time(now), &mut self.io);
        self.io.port.take()
    }

    fn attach(&mut self, port: Port, now: Instant) {
        // The flows' link headers would be garbage on it.
        if port.link.framing != self.link.framing {
            self.relay.abort(self.relay_time(now), &mut self.io);
        }
        self.link = port.link;
        self.relay.set_link(self.link);
        self.heartbeat = port.heartbeat(now);
        self.io.port = Some(port);
        self.absence = Phase::Detached;
        if let Some(inheritance) = self.inheritance.take() {
            self.relay
                .inherit(self.relay_time(now), inheritance, &mut self.io);
        }
    }

    fn phase(&self) -> Phase {
        match &self.io.port {
            _ if self.stop_by.is_some() => Phase::Draining,
            None => self.absence,
            Some(port) if !port.running => Phase::Down,
            Some(port) if port.ingress == Ingress::BehindShaper => Phase::BehindShaper,
            Some(_) if self.heartbeat.is_capturing() => Phase::Capturing,
            Some(_) => Phase::Lapsed,
        }
    }

    fn wait(&mut self) -> Result<(), Error> {
        let (port, waker) = (self.io.port.as_ref(), self.inbox.waker());
        let relay = port.and(self.relay.deadline().map(|at| self.clock_time(at)));
        let stop_by = self.stop_by.filter(|_| !self.group.is_done());
        let deadlines = [relay, stop_by].into_iter().flatten();
        let until = deadlines.fold(self.heartbeat.due(), Instant::min);
        let asleep = Instant::now();
        let timeout = until.saturating_duration_since(asleep);
        let awake = asleep - self.awake_since;
        match self.moderation.pause(self.relay.take_shortest_rtt(), awake) {
            Pause::Nap(nap) => {
                std::thread::sleep(nap.min(timeout));
                self.turn_began += nap.min(timeout);
                self.readable = Sides::from_fn(|_| true);
                return Ok(());
            }
            Pause::Spin(span) => self.spin_until = asleep + span,
            Pause::Wait => {}
        }
        if asleep < self.spin_until {
            self.readable = Sides::from_fn(|_| true);
            return Ok(());
        }
        let ready = match port.map(Port::taps) {
            Some(taps) => poll::readable([taps.lan.as_fd(), taps.wan.as_fd(), waker], timeout),
            None => poll::readable([waker], timeout).map(|[waker]| [false, false, waker]),
        };
        let [lan, wan, waker] = ready.map_err(failed_to("wait for frames"))?;
        self.turn_began += asleep.elapsed().min(timeout);
        self.readable = Sides { lan, wan };
        self.moderation.on_wait(asleep.elapsed());
        if waker {
            self.inbox.reset_waker();
        }
        Ok(())
    }

    fn let_go(&mut self, now: Instant) {
        if !self.group.is_done() {
            if self.has_successor {
                self.report.handed_over_flows =
                    self.relay.hand_over(self.relay_time(now), &mut self.io);
            }
            self.report.aborted_flows = self.relay.flows();
            self.relay.abort(self.relay_time(now), &mut self.io);
            self.group.finish();
        }
    }

    /// Lets go of the flows, ends the capture, and forwards what was captured before it ended.
    fn leave(mut self) -> ExitReport {
        let now = self.tick();
        self.let_go(now);
        // If the TAP is broken, the capture ends a moment later with the table.
        self.io.signal(Signal::Leaving);
        self.flush();
        self.relay.close();
        self.report
    }

    fn relay_time(&self, at: Instant) -> units::Instant {
        relay_time(self.origin, at)
    }

    fn clock_time(&self, at: units::Instant) -> Instant {
        self.origin + Duration::from_micros(at.total_micros().max(0) as u64)
    }
}

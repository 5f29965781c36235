//! The thread that moves frames between the TAPs and the relay.

use std::io::IoSlice;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use super::control::{Command, Inbox, Phase, View};
use super::error::{Error, failed_to};
use super::heartbeat::{Heartbeat, Signal};
use super::wire::{BUFFER_BYTES, Wire};
use super::{Port, vnet, wait};
use crate::relay::{Relay, Settings, Side, Sides, Verdict};

/// Reading stops after this long, so that a flood cannot hold back timers, ACKs or pacing.
const READ_BUDGET: Duration = Duration::from_micros(150);

/// Bounds the last forwarding, in case the rules failed to stop capturing.
const FLUSH_BUDGET: Duration = Duration::from_millis(500);

/// How the loop left the path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Departure {
    /// Flows that had not stepped aside by the deadline.
    pub aborted_flows: usize,
}

/// Captures and relays on the calling thread until told to stop, then detaches.
pub fn run(port: Port, settings: Settings, inbox: Inbox) -> Result<Departure, Error> {
    wait::sharpen_timers().map_err(failed_to("set the timer slack"))?;
    let mut packet_loop = PacketLoop::new(port, settings, inbox);
    let mut buffer = vec![0; BUFFER_BYTES];
    let served = packet_loop.serve(&mut buffer);
    let departure = packet_loop.leave(&mut buffer);
    served.map(|()| departure)
}

struct PacketLoop {
    wire: Wire,
    relay: Relay,
    inbox: Inbox,
    heartbeat: Heartbeat,
    lapses: u64,
    /// The relay's time zero.
    origin: Instant,
    stop_by: Option<Instant>,
    /// The TAPs that have not been seen empty since they were last readable.
    readable: Sides<bool>,
}

impl PacketLoop {
    fn new(port: Port, settings: Settings, inbox: Inbox) -> Self {
        let origin = Instant::now();
        Self {
            relay: Relay::new(settings, port.link),
            wire: Wire {
                port,
                traffic: Sides::default(),
            },
            inbox,
            heartbeat: Heartbeat::new(origin),
            lapses: 0,
            origin,
            stop_by: None,
            readable: Sides::default(),
        }
    }

    fn serve(&mut self, buffer: &mut [u8]) -> Result<(), Error> {
        loop {
            self.read_batch(buffer)?;
            let now = self.tick();
            // One a turn, so that no number of admin clients can crowd out the frames.
            let command = self.inbox.take();
            let more_commands = command.is_some();
            if let Some(command) = command {
                self.obey(command, now);
            }
            self.relay.poll(self.relay_time(now), &mut self.wire);
            if self
                .stop_by
                .is_some_and(|by| now >= by || self.relay.flows() == 0)
            {
                return Ok(());
            }
            if more_commands || self.readable.lan || self.readable.wan {
                // Trying both costs no more than asking which, and starves neither.
                self.readable = Sides::from_fn(|_| true);
            } else {
                self.wait()?;
            }
        }
    }

    /// Takes frames from the sides in turn, until both are empty or the budget is spent.
    fn read_batch(&mut self, buffer: &mut [u8]) -> Result<(), Error> {
        let mut end = None;
        while self.readable.lan || self.readable.wan {
            let mut spent = false;
            for side in Side::BOTH {
                if !self.readable[side] {
                    continue;
                }
                let Some(read) = self.wire.read(side, buffer)? else {
                    self.readable[side] = false;
                    continue;
                };
                let now = self.tick();
                self.deliver(now, side, read);
                spent = now >= *end.get_or_insert(now + READ_BUDGET);
            }
            if spent {
                break;
            }
        }
        Ok(())
    }

    fn deliver(&mut self, now: Instant, from: Side, read: &[u8]) {
        let Some(frame) = vnet::decode(read) else {
            return;
        };
        let now = self.relay_time(now);
        if self.relay.receive(now, from, frame, &mut self.wire) == Verdict::Pass {
            self.wire.write(from.other(), &[IoSlice::new(read)]);
        }
    }

    /// Reads the clock. The process can be frozen at any point, so every reading is checked
    /// against the heartbeat before the relay is given it.
    fn tick(&mut self) -> Instant {
        let now = Instant::now();
        if now >= self.heartbeat.due() {
            if self.heartbeat.take_lapse(now) {
                self.lapses += 1;
                self.relay.missed_frames();
            }
            let sent = Signal::Alive.send(&self.wire.port.taps.wan);
            self.heartbeat.record(now, sent.is_ok());
        }
        now
    }

    fn obey(&mut self, command: Command, now: Instant) {
        match command {
            Command::Inspect(look) => look(View {
                phase: self.phase(),
                relay: &self.relay,
                traffic: self.wire.traffic,
                lapses: self.lapses,
            }),
            Command::SetMtu(mtu) => {
                self.wire.port.link.mtu = mtu;
                self.relay.set_link(self.wire.port.link);
            }
            Command::Stop { within } => {
                if self.stop_by.is_none() {
                    self.relay.drain();
                }
                let by = now + within;
                self.stop_by = Some(self.stop_by.map_or(by, |earlier| earlier.min(by)));
            }
        }
    }

    fn phase(&self) -> Phase {
        match self.stop_by {
            Some(_) => Phase::Draining,
            None if self.heartbeat.is_capturing() => Phase::Capturing,
            None => Phase::Lapsed,
        }
    }

    fn wait(&mut self) -> Result<(), Error> {
        let relay = self.relay.deadline().map(|at| self.clock_time(at));
        let deadlines = [relay, self.stop_by].into_iter().flatten();
        let until = deadlines.fold(self.heartbeat.due(), Instant::min);
        let taps = &self.wire.port.taps;
        let files = [taps.lan.as_fd(), taps.wan.as_fd(), self.inbox.bell()];
        let timeout = until.saturating_duration_since(Instant::now());
        let [lan, wan, bell] =
            wait::readable(files, timeout).map_err(failed_to("wait for frames"))?;
        self.readable = Sides { lan, wan };
        if bell {
            self.inbox.silence_bell();
        }
        Ok(())
    }

    /// Lets go of the flows, ends the capture, and forwards what was captured before it ended.
    fn leave(mut self, buffer: &mut [u8]) -> Departure {
        let aborted_flows = self.relay.flows();
        let now = self.tick();
        self.relay.abort(self.relay_time(now), &mut self.wire);
        // If the TAP is broken, the capture ends a moment later with the table.
        let _ = Signal::Leaving.send(&self.wire.port.taps.wan);
        let mut forwarded = true;
        while forwarded && now.elapsed() < FLUSH_BUDGET {
            forwarded = false;
            for side in Side::BOTH {
                if let Ok(Some(read)) = self.wire.read(side, buffer) {
                    self.wire.write(side.other(), &[IoSlice::new(read)]);
                    forwarded = true;
                }
            }
        }
        Departure { aborted_flows }
    }

    fn relay_time(&self, at: Instant) -> smoltcp::time::Instant {
        smoltcp::time::Instant::from_micros((at - self.origin).as_micros() as i64)
    }

    fn clock_time(&self, at: smoltcp::time::Instant) -> Instant {
        self.origin + Duration::from_micros(at.total_micros().max(0) as u64)
    }
}

//! A wide-area path in real time: the link model, between two TAPs.

mod packet;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::{io, thread};

use anyhow::{Result, bail};
use parking_lot::Mutex;

use super::link::{Counters, Link, Settings};
use super::path::Path;
use crate::port::tap::{Tap, poll};
use crate::units::{Duration, Instant, Rate, SaturatingSub};
use packet::WirePacket;

/// A packet that is delivered this long after its time counts as late.
pub const LATE: Duration = Duration::from_millis(2);

/// A busy direction wakes this often, and not for each packet, as a network card's interrupts do.
const TICK: Duration = Duration::from_micros(200);
/// Faster paths take offloaded frames. Slower ones can afford to have every checksum made and checked.
const OFFLOAD_ABOVE: Rate = Rate::from_mbit(100);
/// The frames that are read before delivery has its turn, and the other way round.
const BATCH: usize = 64;
/// The longest sleep, and so the time that a thread takes to notice that it should end.
const NAP: Duration = Duration::from_millis(50);
/// Room for any offloaded frame.
const LARGEST_FRAME: usize = 1 << 17;

/// Runs until it is dropped. Each direction has a thread, because writing a frame also runs the
/// kernel of the host that receives it.
#[derive(Debug)]
pub struct Emulator {
    pub outbound: Arc<Direction>,
    pub inbound: Arc<Direction>,
}

/// What each direction has carried and dropped.
#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub outbound: Counters,
    pub inbound: Counters,
    /// Packets in either direction that the machine was too busy to deliver within [`LATE`].
    pub late: u64,
}

impl Emulator {
    /// Outbound is from `near` to `far`.
    pub fn start(near: Tap, far: Tap, path: &Path, seed: u64) -> Result<Self> {
        if path.busiest_rate() > OFFLOAD_ABOVE {
            near.enable_offloads()?;
            far.enable_offloads()?;
        }
        let (near, far) = (Arc::new(near), Arc::new(far));
        Ok(Self {
            outbound: Direction::start(&near, &far, path.outbound(), seed)?,
            inbound: Direction::start(&far, &near, path.inbound(), !seed)?,
        })
    }

    /// From now on the far host gets each packet by itself, as without receive offload.
    pub fn deliver_singly(&self) {
        self.outbound.state.lock().joins = false;
    }

    /// Fails if the emulator has, so that nobody takes its silence for the path's.
    pub fn report(&self) -> Result<Traffic> {
        Ok(Traffic {
            outbound: self.outbound.counters()?,
            inbound: self.inbound.counters()?,
            late: self.outbound.state.lock().late + self.inbound.state.lock().late,
        })
    }
}

#[derive(Debug)]
pub struct Direction {
    from: Arc<Tap>,
    to: Arc<Tap>,
    began: std::time::Instant,
    pub state: Mutex<State>,
}

#[derive(Debug)]
pub struct State {
    pub link: Link<WirePacket>,
    joins: bool,
    late: u64,
    failure: Option<io::Error>,
}

impl Direction {
    fn start(from: &Arc<Tap>, to: &Arc<Tap>, settings: Settings, seed: u64) -> Result<Arc<Self>> {
        let direction = Arc::new(Self {
            from: Arc::clone(from),
            to: Arc::clone(to),
            began: std::time::Instant::now(),
            state: Mutex::new(State {
                link: Link::new(settings, seed),
                joins: true,
                late: 0,
                failure: None,
            }),
        });
        let own = Arc::clone(&direction);
        let builder = thread::Builder::new().name("emulator".into());
        builder.spawn(move || {
            let failure = own.pump().err();
            own.state.lock().failure = failure;
        })?;
        Ok(direction)
    }

    fn counters(&self) -> Result<Counters> {
        let state = self.state.lock();
        match &state.failure {
            Some(failure) => bail!("the WAN emulator failed: {failure}"),
            None => Ok(state.link.counters()),
        }
    }

    /// Moves frames for as long as the emulator holds the other reference.
    fn pump(self: &Arc<Self>) -> io::Result<()> {
        poll::sharpen_timers()?;
        let (mut scratch, mut due) = (vec![0; LARGEST_FRAME], Vec::new());
        while Arc::strong_count(self) > 1 {
            let began = self.now();
            let drained = self.take(&mut scratch, &mut due)?;
            let next = self.state.lock().collect(self.now(), &mut due);
            let caught_up = drained && due.len() < BATCH;
            due.drain(..).try_for_each(|packet| self.emit(&packet))?;
            if caught_up {
                self.rest(began + TICK, next)?;
            }
        }
        Ok(())
    }

    /// Says whether the TAP is empty now.
    fn take(&self, scratch: &mut [u8], due: &mut Vec<WirePacket>) -> io::Result<bool> {
        let mut state = self.state.lock();
        for _ in 0..BATCH {
            let Some(length) = self.from.read(scratch)? else {
                return Ok(true);
            };
            let now = self.now();
            for packet in packet::cut(&scratch[..length]) {
                if packet.finds_neighbours() {
                    due.push(packet);
                } else {
                    let bytes = packet.wire_length();
                    state.link.send(now, packet, bytes);
                }
            }
        }
        Ok(false)
    }

    fn emit(&self, packet: &WirePacket) -> io::Result<()> {
        match packet.write(|parts| self.to.write(parts)) {
            // The device is down, and the frame is lost as it would be on a real one.
            Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(()),
            result => result,
        }
    }

    /// A delivery that is near waits for the next tick, and so does whatever is sent meanwhile.
    fn rest(&self, tick: Instant, next_arrival: Option<Instant>) -> io::Result<()> {
        let now = self.now();
        let until = |time: Instant| NAP.min(time.saturating_sub(now)).into();
        match next_arrival.unwrap_or(now + NAP) {
            near if near <= tick + TICK => poll::readable([], until(near.max(tick))).map(drop),
            far => poll::readable([self.from.as_fd()], until(far)).map(drop),
        }
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.began.elapsed().into()
    }
}

impl State {
    /// Moves what has arrived to `due`, and returns the time of the next arrival. Neighbours that
    /// arrive within a tick are joined again, as a receiver's network card would join them.
    fn collect(&mut self, now: Instant, due: &mut Vec<WirePacket>) -> Option<Instant> {
        let mut joinable_until = Instant::ZERO;
        while due.len() < BATCH
            && let Some(arrival) = self.link.next_arrival()
            && let Some(packet) = self.link.receive(now)
        {
            self.late += u64::from(arrival + LATE < now);
            let may_join = self.joins && arrival <= joinable_until;
            if !(may_join && due.last_mut().is_some_and(|last| last.absorb(&packet))) {
                joinable_until = arrival + TICK;
                due.push(packet);
            }
        }
        self.link.next_arrival()
    }
}

//! A wide-area path in real time: the link model, between two TAPs.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use smoltcp::time::Instant;
use smoltcp::wire::{
    EthernetFrame, EthernetProtocol, Icmpv6Message, IpProtocol, Ipv4Packet, Ipv6Packet,
};

use super::link::{Counters, Link, Packet, Settings};
use super::path::Path;
use crate::port::tap::Tap;
use crate::port::wait;
use crate::tcp::Ecn;

/// The frames that are read before delivery has its turn, and the other way round.
const BATCH: usize = 32;
/// The longest sleep, and so the time that a thread takes to notice that it should end.
const NAP: Duration = Duration::from_millis(50);
/// Room for a frame of any MTU.
const LARGEST_FRAME: usize = 1 << 16;

/// Runs until it is dropped. Each direction has a thread, because writing a frame also runs the
/// kernel of the host that receives it, and at 1 Gbit/s one core cannot do that for both hosts.
#[derive(Debug)]
pub struct Emulator {
    outbound: Arc<Direction>,
    inbound: Arc<Direction>,
}

/// What each direction has carried and dropped.
#[derive(Debug, Clone, Copy)]
pub struct Traffic {
    pub outbound: Counters,
    pub inbound: Counters,
}

impl Emulator {
    /// Outbound is from `near` to `far`. Neither may have offloads.
    pub fn start(near: Tap, far: Tap, path: &Path, seed: u64) -> Result<Self> {
        let (near, far) = (Arc::new(near), Arc::new(far));
        Ok(Self {
            outbound: Direction::start(&near, &far, path.outbound(), seed)?,
            inbound: Direction::start(&far, &near, path.inbound(), !seed)?,
        })
    }

    /// Packets that are under way are not affected.
    pub fn change(&self, path: &Path) {
        self.outbound.state().link.change(path.outbound());
        self.inbound.state().link.change(path.inbound());
    }

    /// Fails if the emulator has, so that nobody takes its silence for the path's.
    pub fn report(&self) -> Result<Traffic> {
        Ok(Traffic {
            outbound: self.outbound.counters()?,
            inbound: self.inbound.counters()?,
        })
    }
}

#[derive(Debug)]
struct Direction {
    from: Arc<Tap>,
    to: Arc<Tap>,
    began: std::time::Instant,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    link: Link<Box<[u8]>>,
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
                failure: None,
            }),
        });
        let own = Arc::clone(&direction);
        thread::Builder::new()
            .name("emulator".into())
            .spawn(move || {
                let failure = own.pump().err();
                own.state().failure = failure;
            })?;
        Ok(direction)
    }

    fn counters(&self) -> Result<Counters> {
        let state = self.state();
        match &state.failure {
            Some(failure) => bail!("the WAN emulator failed: {failure}"),
            None => Ok(state.link.counters()),
        }
    }

    /// Moves frames for as long as the emulator holds the other reference.
    fn pump(self: &Arc<Self>) -> io::Result<()> {
        wait::sharpen_timers()?;
        let mut scratch = vec![0; LARGEST_FRAME];
        while Arc::strong_count(self) > 1 {
            if wait::readable([self.from.as_fd()], self.time_to_next_arrival())? == [true] {
                self.take(&mut scratch)?;
            }
            self.deliver()?;
        }
        Ok(())
    }

    fn time_to_next_arrival(&self) -> Duration {
        let (now, next) = (self.now(), self.state().link.next_arrival());
        next.map_or(NAP, |arrival| NAP.min((arrival.max(now) - now).into()))
    }

    fn take(&self, scratch: &mut [u8]) -> io::Result<()> {
        for _ in 0..BATCH {
            let Some(length) = self.from.read(scratch)? else {
                break;
            };
            let frame = &scratch[..length];
            if finds_neighbours(frame) {
                self.emit(frame)?;
            } else {
                self.state().link.send(self.now(), frame.into(), length);
            }
        }
        Ok(())
    }

    fn deliver(&self) -> io::Result<()> {
        let now = self.now();
        let arrived = std::iter::from_fn(|| self.state().link.receive(now));
        arrived.take(BATCH).try_for_each(|frame| self.emit(&frame))
    }

    fn emit(&self, frame: &[u8]) -> io::Result<()> {
        match self.to.write(&[IoSlice::new(frame)]) {
            // The device is down, and the frame is lost as it would be on a real one.
            Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(()),
            result => result,
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.began.elapsed().into()
    }
}

impl Packet for Box<[u8]> {
    fn mark(&mut self) -> bool {
        let Ok(mut frame) = EthernetFrame::new_checked(self) else {
            return false;
        };
        let capable = |bits| Ecn::from_bits(bits) != Ecn::NotCapable;
        match frame.ethertype() {
            EthernetProtocol::Ipv4 => {
                let packet = Ipv4Packet::new_checked(frame.payload_mut()).ok();
                let Some(mut packet) = packet.filter(|packet| capable(packet.ecn())) else {
                    return false;
                };
                packet.set_ecn(Ecn::Congested.bits());
                packet.fill_checksum();
            }
            EthernetProtocol::Ipv6 => {
                let packet = Ipv6Packet::new_checked(frame.payload_mut()).ok();
                let Some(mut packet) = packet.filter(|packet| capable(packet.traffic_class()))
                else {
                    return false;
                };
                packet.set_traffic_class(packet.traffic_class() | Ecn::Congested.bits());
            }
            _ => return false,
        }
        true
    }
}

/// Whether this is ARP or IPv6 neighbour discovery. A real path's next hop is close by, so these
/// are neither delayed nor lost.
fn finds_neighbours(frame: &[u8]) -> bool {
    let Ok(frame) = EthernetFrame::new_checked(frame) else {
        return false;
    };
    match frame.ethertype() {
        EthernetProtocol::Arp => true,
        EthernetProtocol::Ipv6 => Ipv6Packet::new_checked(frame.payload()).is_ok_and(|packet| {
            let kind = packet.payload().first();
            packet.next_header() == IpProtocol::Icmpv6
                && kind.is_some_and(|&kind| Icmpv6Message::from(kind).is_ndisc())
        }),
        _ => false,
    }
}

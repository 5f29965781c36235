//! A wide-area path in real time: the link model, between two TAPs.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::sync::mpsc::{self, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use smoltcp::time::Instant;
use smoltcp::wire::{EthernetFrame, EthernetProtocol, Icmpv6Message, IpProtocol, Ipv6Packet};

use super::link::{Counters, Link};
use super::path::Path;
use crate::port::tap::Tap;
use crate::port::wait;

/// The frames that are moved one way before the other way has its turn.
const BATCH: usize = 32;
/// The longest sleep, and so the longest that an order waits.
const NAP: Duration = Duration::from_millis(10);
/// Room for a frame of any MTU.
const LARGEST_FRAME: usize = 1 << 16;

/// Runs on a thread of its own until it is dropped.
#[derive(Debug)]
pub struct Emulator {
    orders: mpsc::Sender<Order>,
    thread: JoinHandle<io::Result<()>>,
}

/// What each direction has carried and dropped.
#[derive(Debug, Clone, Copy)]
pub struct Traffic {
    pub outbound: Counters,
    pub inbound: Counters,
}

enum Order {
    Change(Path),
    Report(mpsc::Sender<Traffic>),
}

impl Emulator {
    /// Outbound is from `near` to `far`. Neither may have offloads.
    pub fn start(near: Tap, far: Tap, path: &Path, seed: u64) -> Result<Self> {
        let mut seeds = fastrand::Rng::with_seed(seed);
        let pump = Pump {
            taps: [near, far],
            links: [path.outbound(), path.inbound()].map(|way| Link::new(way, seeds.u64(..))),
            began: std::time::Instant::now(),
            scratch: vec![0; LARGEST_FRAME],
        };
        let (orders, inbox) = mpsc::channel();
        let builder = thread::Builder::new().name("emulator".into());
        let thread = builder.spawn(move || pump.run(&inbox))?;
        Ok(Self { orders, thread })
    }

    /// Returns once the new path is in force. Packets under way are not affected.
    pub fn change(&self, path: &Path) -> Result<()> {
        // If the thread has gone, the report says so.
        let _ = self.orders.send(Order::Change(*path));
        self.report().map(drop)
    }

    pub fn report(&self) -> Result<Traffic> {
        let (reply, report) = mpsc::channel();
        let _ = self.orders.send(Order::Report(reply));
        report.recv().context("the WAN emulator has failed")
    }

    /// Stops it, and gives the reason if it had failed before.
    pub fn stop(self) -> Result<()> {
        drop(self.orders);
        let ended = self.thread.join();
        let ended = ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        ended.context("the WAN emulator failed")
    }
}

/// `links[side]` carries what is read from `taps[side]` to the other TAP.
struct Pump {
    taps: [Tap; 2],
    links: [Link<Box<[u8]>>; 2],
    began: std::time::Instant,
    scratch: Vec<u8>,
}

impl Pump {
    fn run(mut self, orders: &mpsc::Receiver<Order>) -> io::Result<()> {
        wait::sharpen_timers()?;
        loop {
            match orders.try_recv() {
                Ok(order) => self.obey(order),
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => return Ok(()),
            }
            let taps = self.taps.each_ref().map(AsFd::as_fd);
            let readable = wait::readable(taps, self.time_to_next_arrival())?;
            for (side, readable) in readable.into_iter().enumerate() {
                if readable {
                    self.take_from(side)?;
                }
                self.deliver_from(side)?;
            }
        }
    }

    fn obey(&mut self, order: Order) {
        let [outbound, inbound] = &mut self.links;
        match order {
            Order::Change(path) => {
                outbound.change(path.outbound());
                inbound.change(path.inbound());
            }
            Order::Report(reply) => {
                let (outbound, inbound) = (outbound.counters(), inbound.counters());
                let _ = reply.send(Traffic { outbound, inbound });
            }
        }
    }

    fn time_to_next_arrival(&self) -> Duration {
        let now = self.now();
        let next = self.links.iter().filter_map(Link::next_arrival).min();
        next.map_or(NAP, |arrival| NAP.min((arrival.max(now) - now).into()))
    }

    fn take_from(&mut self, side: usize) -> io::Result<()> {
        for _ in 0..BATCH {
            let Some(length) = self.taps[side].read(&mut self.scratch)? else {
                break;
            };
            let (now, frame) = (self.now(), &self.scratch[..length]);
            if finds_neighbours(frame) {
                self.emit_from(side, frame)?;
            } else {
                self.links[side].send(now, frame.into(), length);
            }
        }
        Ok(())
    }

    fn deliver_from(&mut self, side: usize) -> io::Result<()> {
        let now = self.now();
        for _ in 0..BATCH {
            let Some(frame) = self.links[side].receive(now) else {
                break;
            };
            self.emit_from(side, &frame)?;
        }
        Ok(())
    }

    fn emit_from(&self, side: usize, frame: &[u8]) -> io::Result<()> {
        match self.taps[1 - side].write(&[IoSlice::new(frame)]) {
            // The device is down, and the frame is lost as it would be on a real one.
            Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(()),
            result => result,
        }
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.began.elapsed().into()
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

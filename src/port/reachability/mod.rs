//! Destinations that a tunnel cannot reach, such as a WireGuard peer that is offline.
//!
//! On Ethernet, the kernel finds a neighbour missing before a frame is captured. A tunnel finds out
//! only after the gateway has put the frame back. That has two effects. The frame has lost its route,
//! without which Linux sends no ICMP error for IPv4. And the device's counters look as if the gateway
//! were at fault. A probe, which has a route, settles both.

mod icmp_errors;
mod probe;

use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::capture::devices::DeviceId;
use super::kernel::netlink::Netlink;
use super::tap::{Tap, vnet};
use crate::wire::{IpHeader, Sides};
use icmp_errors::Syn;
use probe::{Outcome, Probe};

/// The SYNs that may wait to be looked into. One that finds no room is left to its retransmission.
const QUEUED_SYNS: usize = 128;
/// The frames in a sample. It bounds the time that the monitor spends on probes, to 0.8 s.
const SAMPLED_FRAMES: usize = 16;
/// The datagrams of a probe for the watchdog. A tunnel's own handshake or keepalive adds fewer to
/// its counters.
const DATAGRAMS: u64 = 3;
/// How long a tunnel may take to send them: several of the scheduler's time slices.
const SEND_TIME: Duration = Duration::from_millis(50);

/// It is shown each frame that the gateway puts back on a tunnel.
pub struct Reachability {
    interface: DeviceId,
    syns: SyncSender<Syn>,
    is_sampling: AtomicBool,
    /// The destination of each frame.
    sample: Mutex<Vec<IpAddr>>,
}

impl Reachability {
    /// Starts a thread that ends when this is dropped, and that does not keep the `taps` open.
    pub fn start(interface: &DeviceId, taps: &Arc<[Sides<Tap>]>) -> io::Result<Self> {
        let (syns, queue) = mpsc::sync_channel(QUEUED_SYNS);
        let (device, taps) = (interface.clone(), Arc::downgrade(taps));
        let send_to_lan = move |packet: &[u8]| {
            let parts = [IoSlice::new(&[0; vnet::LENGTH]), IoSlice::new(packet)];
            // If this is lost, the host repeats its SYN.
            let _ = taps.upgrade().map(|taps| taps[0].lan.write(&parts));
        };
        let builder = thread::Builder::new().name("icmp".into());
        builder.spawn(move || icmp_errors::serve(&device, &queue, send_to_lan))?;
        Ok(Self {
            interface: interface.clone(),
            syns,
            is_sampling: AtomicBool::new(false),
            sample: Mutex::default(),
        })
    }

    /// Takes a packet that has just been written, or only its headers.
    pub fn note(&self, packet: &[u8]) {
        let Ok(ip) = IpHeader::parse(packet) else {
            return;
        };
        if let Some(syn) = Syn::of(&ip, packet) {
            let _ = self.syns.try_send(syn);
        }
        if self.is_sampling.load(Relaxed) {
            let mut sample = self.sample.lock();
            if sample.len() < SAMPLED_FRAMES {
                sample.push(ip.destination().into());
            }
        }
    }

    /// A sample lasts for as long as this is on.
    pub fn set_sampling(&self, is_on: bool) {
        self.is_sampling.store(is_on, Relaxed);
        if !is_on {
            self.sample.lock().clear();
        }
    }

    /// Whether at least half of the sampled frames would not have left without the gateway either.
    pub fn explains_loss(&self, netlink: &mut Netlink) -> bool {
        let sample = self.sample.lock().clone();
        let mut verdicts = BTreeMap::new();
        let lost_anyway = sample.iter().filter(|&&destination| {
            let probe = || self.is_unreachable(destination, netlink);
            *verdicts.entry(destination).or_insert_with(probe)
        });
        2 * lost_anyway.count() >= sample.len()
    }

    /// In doubt it is `false`, so that the gateway fails open.
    fn is_unreachable(&self, destination: IpAddr, netlink: &mut Netlink) -> bool {
        let mut sent = || Some(netlink.device(&self.interface.name).ok()?.transmitted);
        let before = sent();
        let probe = Probe::send(&self.interface, destination, DATAGRAMS);
        match probe.map(|probe| probe.outcome(Instant::now() + SEND_TIME)) {
            Ok(Outcome::Refused) => true,
            // WireGuard holds packets back while its peer does not answer.
            Ok(Outcome::Accepted) => before
                .zip(sent())
                .is_some_and(|(before, after)| after < before + DATAGRAMS),
            Ok(Outcome::Other) | Err(_) => false,
        }
    }
}

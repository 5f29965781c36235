//! Putting the TAPs and the rules in place.

use std::fs::OpenOptions;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use netlink_socket2::ReplyError;
use parking_lot::Mutex;

use super::capture::devices::{DeviceId, Devices};
use super::capture::heartbeat::{Heartbeat, Liveness, Signal};
use super::capture::{Capture, Ruleset};
use super::error::{Error, failed_to};
use super::interface;
use super::kernel::netlink::{Device, Netlink};
use super::kernel::tc;
use super::kernel::tcx::TcBypass;
use super::reachability::Reachability;
use super::tap::{CLONE_DEVICE, Tap};
use crate::config::PortSettings;
use crate::wire::{Framing, Link, Sides};

/// About 100 ms of full-sized frames at 1 Gbit/s, to ride out the scheduler.
const QUEUE_FRAMES: u32 = 8192;

/// An attachment to one interface. It captures nothing until it is [`run`](super::run), and
/// leaves nothing behind when it is dropped, along with those made for the workers.
#[derive(Clone)]
pub struct Port {
    // Dropped first, so that no rule ever forwards to a TAP that has gone.
    pub(super) capture: Arc<Mutex<Capture>>,
    /// Every worker's, so that all close together.
    queues: Arc<[Sides<Tap>]>,
    worker: usize,
    liveness: Arc<Liveness>,
    /// Only for a virtual interface that carries bare IP packets.
    pub(super) reachability: Option<Arc<Reachability>>,
    pub(super) devices: Devices,
    pub(super) link: Link,
    /// The interface is up and has a carrier.
    pub(super) running: bool,
    pub(super) ingress: Ingress,
}

/// Where a port takes incoming frames, given the tc filters that were there when it was made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ingress {
    Unshaped,
    /// Before the filter that redirects them to an IFB device.
    AheadOfShaper,
    /// After it, so it gets none.
    BehindShaper,
}

impl Port {
    pub fn attach(name: &str, settings: &PortSettings) -> Result<Self, Error> {
        let mut netlink = Netlink::new();
        let (device, framing) = interface::find(name, &mut netlink)?;
        let interface = DeviceId {
            name: name.to_owned(),
            index: device.index,
        };
        let mut add = |suffix| {
            let name = tap_name(interface.index, suffix);
            let queues = Tap::create_queues(&name, framing, settings.workers)
                .map_err(|cause| diagnose(cause, &interface.name, &name))?;
            let index =
                configure(&mut netlink, &name, &device).map_err(failed_to("configure a TAP"))?;
            Ok::<_, Error>((queues, DeviceId { name, index }))
        };
        let ((inner, lan), (outer, wan)) = (add("in")?, add("out")?);
        let offload = settings.offload && enable_offloads([&inner[0], &outer[0]]);
        let taps = Sides { lan, wan };
        let devices = Devices { interface, taps };
        let outer_index = devices.taps.wan.index;
        let ifb = tc::ingress_ifb(&mut netlink, device.index)
            .map_err(failed_to("list the interface's tc filters"))?;
        let tc_bypass = ifb.as_ref().and_then(|ifb| {
            let complain = |error: &Error| {
                tracing::warn!(ifb, %error, "connections through the IFB device are not accelerated");
            };
            prepare_tc_bypass(outer_index).inspect_err(complain).ok()
        });
        let ruleset = Ruleset {
            devices: &devices,
            settings,
            diverted: tc_bypass.is_some(),
        };
        tc::redirect_to_ingress(&mut netlink, outer_index, ruleset.captured(), device.index)?;
        let mut capture = Capture::install(&ruleset)?;
        for tap in [devices.taps.lan.index, outer_index] {
            netlink.set_up(tap).map_err(failed_to("bring a TAP up"))?;
        }
        if let Some(tc_bypass) = &tc_bypass {
            capture.divert(tc_bypass, device.index)?;
        }
        let queues = std::iter::zip(inner, outer)
            .map(|(lan, wan)| Sides { lan, wan })
            .collect();
        // A physical device's counters may lag too far behind to show what became of a probe.
        let reachability = (framing == Framing::Ip && !device.kind.is_empty())
            .then(|| Reachability::start(&devices.interface, &queues).map(Arc::new))
            .transpose()
            .map_err(failed_to("start a thread"))?;
        Ok(Self {
            capture: Arc::new(Mutex::new(capture)),
            queues,
            reachability,
            worker: 0,
            liveness: Liveness::new(settings.workers),
            devices,
            link: Link {
                framing,
                mtu: device.link_mtu(),
                offload,
            },
            running: device.running,
            ingress: match (ifb, tc_bypass) {
                (None, _) => Ingress::Unshaped,
                (Some(_), Some(_)) => Ingress::AheadOfShaper,
                (Some(_), None) => Ingress::BehindShaper,
            },
        })
    }

    pub fn link(&self) -> Link {
        self.link
    }

    /// The same attachment, through another pair of queues.
    pub(super) fn for_worker(&self, worker: usize) -> Self {
        Self {
            worker,
            ..self.clone()
        }
    }

    pub(super) fn heartbeat(&self, now: Instant) -> Heartbeat {
        Heartbeat::on(Arc::clone(&self.liveness), self.worker, now)
    }

    pub(super) fn signal(&self, signal: Signal) -> io::Result<()> {
        signal.send(&self.taps().wan, self.link.framing)
    }

    pub(super) fn taps(&self) -> &Sides<Tap> {
        &self.queues[self.worker]
    }
}

impl Device {
    /// The MTU, cut to what an IP packet's length field can say.
    pub(super) fn link_mtu(&self) -> u16 {
        self.mtu.try_into().unwrap_or(u16::MAX)
    }
}

/// The index always fits a device name's 15 bytes, and the interface's own name may not.
pub(super) fn tap_name(interface: u32, suffix: &str) -> String {
    format!("lh{interface}{suffix}")
}

pub(super) fn diagnose(cause: io::Error, interface: &str, tap: &str) -> Error {
    // A container's device filter also answers EPERM, but it does so when the file is opened.
    let opens = || OpenOptions::new().write(true).open(CLONE_DEVICE).is_ok();
    match cause.raw_os_error() {
        Some(libc::EPERM) if opens() => Error::NoCapability,
        Some(libc::EBUSY) => Error::Taken {
            interface: interface.to_owned(),
            device: tap.to_owned(),
        },
        _ => Error::NoTun(cause),
    }
}

/// Loads the program, and tries it on a device of ours that is down.
pub(super) fn prepare_tc_bypass(idle_device: u32) -> Result<TcBypass, Error> {
    let tc_bypass = TcBypass::load().map_err(Error::NoTcBypass)?;
    tc_bypass.attach(idle_device).map_err(Error::NoTcBypass)?;
    Ok(tc_bypass)
}

fn configure(netlink: &mut Netlink, tap: &str, interface: &Device) -> Result<u32, ReplyError> {
    let index = netlink.device(tap)?.index;
    netlink.silence(index)?;
    // The kernel decides whether a frame is for this host when it arrives on the TAP.
    if interface.hardware_type == libc::ARPHRD_ETHER {
        netlink.set_address(index, &interface.address)?;
    }
    netlink.set_queue_length(index, QUEUE_FRAMES)?;
    tc::remove_queueing(netlink, index)?;
    Ok(index)
}

fn enable_offloads(taps: [&Tap; 2]) -> bool {
    let outcome = taps.iter().try_for_each(|tap| tap.enable_offloads());
    if let Err(error) = &outcome {
        tracing::warn!(%error, "the kernel refused offloads; going on without them, more slowly");
    }
    outcome.is_ok()
}

//! Following the interface as it changes, goes and comes back. Netlink can block, so this stays
//! off the packet loop.

pub mod bypass_list;
pub mod tx_watchdog;

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, NetlinkAddr, SockProtocol, bind, recv};
use tracing::{error, info, warn};

use super::Port;
use super::attach::Ingress;
use super::capture::devices::{DeviceId, Devices};
use super::error::{Complaint, Error, failed_to};
use super::kernel::netlink::{self, Device, Netlink, errno};
use super::kernel::tc;
use super::reachability::Reachability;
use super::tap::poll;
use super::worker::control::{Command, Control, Phase};
use crate::config::{Config, PortSettings};
use crate::wire::{Framing, Side, Sides};
use bypass_list::BypassList;
use tx_watchdog::{Loss, Reading, Transmissions, TxWatchdog};

/// The kernel announces changes of devices, but not of their counters.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Bounds the work on a host whose other devices change all the time.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

const GONE: &str = "a device was removed, renamed or shut down";

pub struct InterfaceMonitor {
    interface: String,
    settings: PortSettings,
    control: Control,
    bypass_list: BypassList,
    netlink: Netlink,
    announcements: OwnedFd,
    attached: Option<Attachment>,
    has_been_attached: bool,
    watchdog: TxWatchdog,
    /// Frames from each side that found a TAP's queue full, in all attachments so far.
    overflows: Sides<u64>,
    complaint: Complaint,
}

/// What was last seen of the packet loop's port.
struct Attachment {
    devices: Devices,
    framing: Framing,
    mtu: u16,
    running: bool,
    ingress: Ingress,
    reachability: Option<Arc<Reachability>>,
    overflows: Sides<u64>,
}

impl InterfaceMonitor {
    pub fn new(
        port: Option<&Port>,
        config: &Config,
        control: Control,
        bypass_list: BypassList,
    ) -> Result<Self, Error> {
        Ok(Self {
            interface: config.interface.clone(),
            settings: config.port.clone(),
            control,
            bypass_list,
            netlink: Netlink::new(),
            announcements: subscribe().map_err(failed_to("follow the network devices"))?,
            attached: port.map(Attachment::of),
            has_been_attached: port.is_some(),
            watchdog: TxWatchdog::default(),
            overflows: Sides::default(),
            complaint: Complaint::new("cannot follow the interface; trying again every second"),
        })
    }

    /// Keeps the packet loop attached until it ends. `report` is told how many frames have found
    /// their TAP's queue full, which only the kernel knows.
    pub fn run(mut self, report: impl Fn(Sides<u64>)) {
        loop {
            let outcome = match self.check() {
                Ok(Health::Sound) => Ok(()),
                Ok(Health::Broken { device, cause }) if self.detach(Phase::Detached) => {
                    warn!(device, "{cause}; attaching anew");
                    continue;
                }
                Ok(Health::Losing(loss, pause)) if self.detach(Phase::Withdrawn) => {
                    error!(
                        interface = self.interface,
                        evidence = %loss,
                        ?pause,
                        "frames that the gateway puts back do not leave the interface, so it has left \
                         the path; look for a tunnel or an egress filter that needs a packet's route, \
                         socket or conntrack entry"
                    );
                    continue;
                }
                Ok(_) => return,
                Err(error) => Err(error),
            };
            report(self.overflows);
            self.pause(outcome);
        }
    }

    fn check(&mut self) -> Result<Health, Error> {
        let Some(known) = &mut self.attached else {
            return self.come_back().map(|()| Health::Sound);
        };
        let id = &known.devices.interface;
        let Some(interface) = look_up(&mut self.netlink, id)? else {
            return Ok(Health::broken(id, GONE));
        };
        known.follow(&interface, &self.control);
        for side in Side::BOTH {
            let id = &known.devices.taps[side];
            let Some(tap) = look_up(&mut self.netlink, id)?.filter(|tap| tap.up) else {
                return Ok(Health::broken(id, GONE));
            };
            if known.framing == Framing::Ethernet && tap.address != interface.address {
                self.netlink
                    .set_address(tap.index, &interface.address)
                    .map_err(failed_to("copy the interface's MAC address"))?;
            }
            let before = std::mem::replace(&mut known.overflows[side], tap.transmit_drops);
            self.overflows[side] += tap.transmit_drops.saturating_sub(before);
        }
        if let Some(broken) = known.check_filters(&mut self.netlink)? {
            return Ok(broken);
        }
        self.bypass_list.settle()?;
        let reachability = known.reachability.clone();
        let health = self.check_transmissions(&interface, reachability.as_deref());
        if let Some(reachability) = reachability {
            reachability.set_sampling(self.watchdog.is_suspecting());
        }
        Ok(health)
    }

    fn check_transmissions(
        &mut self,
        interface: &Device,
        reachability: Option<&Reachability>,
    ) -> Health {
        let workers = self.control.inspect_all(|view| {
            let wan = view.traffic.wan;
            (wan.sent_frames + wan.refused, view.relay.flows())
        });
        let Some(workers) = workers.filter(|_| interface.running) else {
            self.watchdog.restart();
            return Health::Sound;
        };
        let reading = Reading {
            written: workers.iter().map(|(written, _)| written).sum(),
            interface: transmissions(interface),
            has_flows: workers.iter().any(|&(_, flows)| flows > 0),
        };
        let progress = || progress(&self.control);
        let is_explained = || reachability.is_some_and(|it| it.explains_loss(&mut self.netlink));
        let now = Instant::now();
        let verdict = self.watchdog.judge(now, reading, progress, is_explained);
        verdict.map_or(Health::Sound, |(loss, pause)| Health::Losing(loss, pause))
    }

    /// Says whether the packet loop still runs.
    fn detach(&mut self, why: Phase) -> bool {
        self.attached = None;
        let detach = |closer| Command::Detach(why, closer);
        self.control.ask_all(detach).is_some()
    }

    fn come_back(&mut self) -> Result<(), Error> {
        if self.watchdog.is_withdrawn() {
            match self.netlink.device(&self.interface) {
                Ok(it) => self.watchdog.reconsider(Instant::now(), transmissions(&it)),
                // What was held against an interface goes with it.
                Err(_) => self.watchdog = TxWatchdog::default(),
            }
        }
        if self.watchdog.is_withdrawn() {
            return Ok(());
        }
        self.watchdog.restart();
        self.attach()
    }

    fn attach(&mut self) -> Result<(), Error> {
        let port = match Port::attach(&self.interface, &self.settings) {
            Err(Error::NoInterface { .. }) => return Ok(()),
            outcome => outcome?,
        };
        self.bypass_list.adopt(&port);
        self.bypass_list.settle()?;
        self.attached = Some(Attachment::of(&port));
        let mtu = port.link.mtu;
        self.control
            .tell_all(|worker| Command::Attach(Box::new(port.for_worker(worker))));
        match std::mem::replace(&mut self.has_been_attached, true) {
            true => info!(interface = self.interface, mtu, "attached again"),
            false => info!(interface = self.interface, mtu, "attached"),
        }
        Ok(())
    }

    fn pause(&mut self, outcome: Result<(), Error>) {
        let has_failed = outcome.is_err();
        self.complaint.note(outcome);
        if has_failed {
            // An attempt to attach makes devices, whose announcements would prompt the next.
            thread::sleep(LONGEST_PAUSE);
        } else {
            thread::sleep(SHORTEST_PAUSE);
            // If waiting fails, the next check merely comes early.
            let _ = poll::readable([self.announcements.as_fd()], LONGEST_PAUSE);
        }

        // What they say does not matter, nor that some were lost: the devices are looked up anyway.
        let socket = self.announcements.as_raw_fd();
        let discard = || recv(socket, &mut [0], MsgFlags::MSG_DONTWAIT);
        while matches!(discard(), Ok(_) | Err(Errno::ENOBUFS)) {}
    }
}

enum Health {
    Sound,
    /// The attachment no longer serves, because of what has happened to the device of this name.
    Broken {
        device: String,
        cause: &'static str,
    },
    /// The gateway must leave the path for so long.
    Losing(Loss, Duration),
}

impl Health {
    fn broken(id: &DeviceId, cause: &'static str) -> Self {
        let device = id.name.clone();
        Self::Broken { device, cause }
    }
}

impl Attachment {
    fn of(port: &Port) -> Self {
        if !port.running {
            warn!("the interface is down");
        }
        Self {
            devices: port.devices.clone(),
            framing: port.link.framing,
            mtu: port.link.mtu,
            running: port.running,
            ingress: port.ingress,
            reachability: port.reachability.clone(),
            overflows: Sides::default(),
        }
    }

    /// A port ahead of a shaper needs no change when that goes: frames are then led past no filters.
    fn check_filters(&self, netlink: &mut Netlink) -> Result<Option<Health>, Error> {
        let failed = failed_to("list a device's tc filters");
        let Devices { interface, taps } = &self.devices;
        if !tc::still_redirects(netlink, taps.wan.index).map_err(&failed)? {
            let cause = "the tc filter that puts frames back was removed";
            return Ok(Some(Health::broken(&taps.wan, cause)));
        }
        if self.ingress == Ingress::AheadOfShaper {
            return Ok(None);
        }
        let ifb = tc::ingress_ifb(netlink, interface.index).map_err(&failed)?;
        let cause = match (self.ingress, ifb) {
            (Ingress::Unshaped, Some(_)) => "the ingress now goes through an IFB device",
            (Ingress::BehindShaper, None) => "the ingress no longer goes through an IFB device",
            _ => return Ok(None),
        };
        Ok(Some(Health::broken(interface, cause)))
    }

    fn follow(&mut self, interface: &Device, control: &Control) {
        let (mtu, running) = (interface.link_mtu(), interface.running);
        if (mtu, running) == (self.mtu, self.running) {
            return;
        }
        control.tell_all(|_| Command::Update { mtu, running });
        if mtu != self.mtu {
            info!(mtu, "the interface's MTU has changed");
        }
        match (self.running, running) {
            (true, false) => warn!("the interface is down"),
            (false, true) => info!("the interface is up"),
            _ => {}
        }
        (self.mtu, self.running) = (mtu, running);
    }
}

fn transmissions(device: &Device) -> Transmissions {
    Transmissions {
        sent: device.transmitted,
        failed: device.transmit_failures(),
    }
}

/// A number that changes whenever a flow is spliced or delivers bytes.
fn progress(control: &Control) -> u64 {
    let workers = control.inspect_all(|view| {
        let destinations = view.relay.stats().destinations.into_iter();
        destinations
            .map(|it| it.flows + it.legs.lan.delivered_bytes + it.legs.wan.delivered_bytes)
            .sum::<u64>()
    });
    workers.into_iter().flatten().sum()
}

/// A socket that is readable whenever any device, qdisc or tc filter has changed.
fn subscribe() -> nix::Result<OwnedFd> {
    let socket = netlink::open(SockProtocol::NetlinkRoute)?;
    let groups = (libc::RTMGRP_LINK | libc::RTMGRP_TC) as u32;
    bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
    Ok(socket)
}

/// The device, unless it has gone or another has its name.
fn look_up(netlink: &mut Netlink, id: &DeviceId) -> Result<Option<Device>, Error> {
    match netlink.device(&id.name) {
        Ok(device) => Ok((device.index == id.index).then_some(device)),
        Err(error) if errno(&error) == Some(libc::ENODEV) => Ok(None),
        Err(error) => Err(failed_to("look a device up")(error)),
    }
}

//! Following the interface as it changes, goes and comes back. Netlink can block, so this stays
//! off the packet loop.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, socket,
};
use tracing::{info, warn};

use super::attach::{Layout, Place};
use super::control::{Command, Control};
use super::error::{Error, failed_to};
use super::netlink::{Device, Netlink, errno};
use super::{Port, Steering, wait};
use crate::config::{Config, PortSettings};
use crate::relay::{Framing, Side, Sides};

/// The kernel announces changes of devices, but not of their counters.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Bounds the work on a host whose other devices change all the time.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

pub struct Watch {
    interface: String,
    settings: PortSettings,
    control: Control,
    steering: Steering,
    netlink: Netlink,
    announcements: OwnedFd,
    attached: Option<Attachment>,
    /// Frames from each side that found a TAP's queue full, in all attachments so far.
    overflows: Sides<u64>,
    /// The failure that was logged last, so that one which lasts is logged once.
    complaint: Option<String>,
}

/// What was last seen of the packet loop's port.
struct Attachment {
    layout: Layout,
    framing: Framing,
    mtu: u16,
    running: bool,
    overflows: Sides<u64>,
}

impl Watch {
    pub fn new(
        port: &Port,
        config: &Config,
        control: Control,
        steering: Steering,
    ) -> Result<Self, Error> {
        Ok(Self {
            interface: config.interface.clone(),
            settings: config.port.clone(),
            control,
            steering,
            netlink: Netlink::new(),
            announcements: subscribe().map_err(failed_to("follow the network devices"))?,
            attached: Some(Attachment::of(port)),
            overflows: Sides::default(),
            complaint: None,
        })
    }

    /// Keeps the packet loop attached until it ends. `report` is told how many frames have found
    /// their TAP's queue full, which only the kernel knows.
    pub fn run(mut self, report: impl Fn(Sides<u64>)) {
        loop {
            let outcome = match self.check() {
                Ok(Health::Sound) => Ok(()),
                Ok(Health::Broken(device)) if self.detach() => {
                    warn!(
                        device,
                        "a device was removed, renamed or shut down; attaching anew"
                    );
                    continue;
                }
                Ok(Health::Broken(_)) => return,
                Err(error) => Err(error.to_string()),
            };
            report(self.overflows);
            self.pause(outcome.err());
        }
    }

    fn check(&mut self) -> Result<Health, Error> {
        let Some(known) = &mut self.attached else {
            return self.attach().map(|()| Health::Sound);
        };
        let place = &known.layout.interface;
        let Some(interface) = look_up(&mut self.netlink, place)? else {
            return Ok(Health::Broken(place.name.clone()));
        };
        known.follow(&interface, &self.control);
        for side in Side::BOTH {
            let place = &known.layout.taps[side];
            let Some(tap) = look_up(&mut self.netlink, place)?.filter(|tap| tap.up) else {
                return Ok(Health::Broken(place.name.clone()));
            };
            if known.framing == Framing::Ethernet && tap.address != interface.address {
                self.netlink
                    .set_address(tap.index, &interface.address)
                    .map_err(failed_to("copy the interface's MAC address"))?;
            }
            let before = std::mem::replace(&mut known.overflows[side], tap.transmit_drops);
            self.overflows[side] += tap.transmit_drops.saturating_sub(before);
        }
        self.steering.settle()?;
        Ok(Health::Sound)
    }

    /// Says whether the packet loop still runs.
    fn detach(&mut self) -> bool {
        self.attached = None;
        self.control.ask_all(Command::Detach).is_some()
    }

    fn attach(&mut self) -> Result<(), Error> {
        let port = match Port::attach(&self.interface, &self.settings) {
            Err(Error::NoInterface { .. }) => return Ok(()),
            outcome => outcome?,
        };
        self.steering.adopt(&port);
        self.steering.settle()?;
        self.attached = Some(Attachment::of(&port));
        let mtu = port.link.mtu;
        self.control
            .tell_all(|worker| Command::Attach(Box::new(port.for_worker(worker))));
        info!(interface = self.interface, mtu, "attached again");
        Ok(())
    }

    fn pause(&mut self, failure: Option<String>) {
        if let Some(error) = &failure {
            if failure != self.complaint {
                warn!(
                    error,
                    "cannot follow the interface; trying again every second"
                );
            }
            // An attempt to attach makes devices, whose announcements would prompt the next.
            thread::sleep(LONGEST_PAUSE);
        } else {
            thread::sleep(SHORTEST_PAUSE);
            // If waiting fails, the next check merely comes early.
            let _ = wait::readable([self.announcements.as_fd()], LONGEST_PAUSE);
        }
        self.complaint = failure;
        // What they say does not matter, nor that some were lost: the devices are looked up anyway.
        let discard = || {
            recv(
                self.announcements.as_raw_fd(),
                &mut [0],
                MsgFlags::MSG_DONTWAIT,
            )
        };
        while matches!(discard(), Ok(_) | Err(Errno::ENOBUFS)) {}
    }
}

enum Health {
    Sound,
    /// The device of this name no longer serves.
    Broken(String),
}

impl Attachment {
    fn of(port: &Port) -> Self {
        if !port.running {
            warn!("the interface is down");
        }
        Self {
            layout: port.layout.clone(),
            framing: port.link.framing,
            mtu: port.link.mtu,
            running: port.running,
            overflows: Sides::default(),
        }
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

/// A socket that is readable whenever any device has changed.
fn subscribe() -> nix::Result<OwnedFd> {
    let (flags, protocol) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkRoute);
    let socket = socket(AddressFamily::Netlink, SockType::Raw, flags, protocol)?;
    bind(
        socket.as_raw_fd(),
        &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32),
    )?;
    Ok(socket)
}

/// The device, unless it has gone or another has its name.
fn look_up(netlink: &mut Netlink, place: &Place) -> Result<Option<Device>, Error> {
    match netlink.device(&place.name) {
        Ok(device) => Ok((device.index == place.index).then_some(device)),
        Err(error) if errno(&error) == Some(libc::ENODEV) => Ok(None),
        Err(error) => Err(failed_to("look a device up")(error)),
    }
}

//! A small network of real kernel hosts, with no way out of it.
//!
//! ```text
//! client --- lan0 [gateway] wan0 --- switch --- emulator --- server
//!                                      |
//!                                    rival
//! ```
//!
//! The rival shares the bottleneck but does not cross the gateway. Without an emulator there is no
//! switch and no rival either, and `wan0` is cabled straight to the server.

use std::path;
use std::time::Duration;

use anyhow::Result;

use super::devices::Devices;
use super::emulator::Emulator;
use super::gateway::Gateway;
use super::host::{Family, Host, Place, Subnet};
use super::namespace::Namespace;
use super::path::Path;
use super::syscalls::turn_offloads_off;
use super::traffic::{Load, Transfer};

/// The gateway's interface towards the client.
pub const LAN: &str = "lan0";
/// The gateway's interface towards the server.
pub const WAN: &str = "wan0";
/// The only interface of the client, the server and the rival.
pub const NIC: &str = "eth0";

const GATEWAY_LAN: Place = Place(Subnet::LAN, 1);
const GATEWAY_WAN: Place = Place(Subnet::WAN, 1);
pub const CLIENT: u8 = 10;
pub const SERVER: Place = Place(Subnet::WAN, 20);
const RIVAL: Place = Place(Subnet::WAN, 30);
/// It outlasts the longest demo, which is two transfers of an hour. Dropping its `Wan` ends it sooner.
const LONGEST_DOWNLOAD: Duration = Duration::from_secs(3 * 3600);

/// How the gateway's kernel forwards between its two interfaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Router,
    Bridge,
}

/// The network lasts until this, and every socket and process in it, has been dropped.
#[derive(Debug)]
pub struct Testbed {
    pub client: Host,
    /// The machine in the middle, with its address on the WAN side. It only forwards, until
    /// [`start_gateway`](Self::start_gateway).
    pub gateway: Host,
    pub server: Host,
}

/// What lies between the gateway and the server of an emulated testbed.
#[derive(Debug)]
pub struct Wan {
    pub emulator: Emulator,
    pub rival: Host,
    /// What keeps the way back full, on a path that asks for it.
    _download: Option<Transfer>,
    /// Held so that the switch stays.
    _switch: Namespace,
}

impl Testbed {
    /// Cables only: no delay, no loss, and offloads from end to end.
    pub fn cabled(role: Role) -> Result<Self> {
        let (mut gateway, mut server) = (Devices::new()?, Devices::new()?);
        gateway.cable(WAN, &mut server, NIC)?;
        Self::complete(role, gateway, server)
    }

    /// The seed chooses which packets the path loses.
    pub fn emulated(role: Role, path: &Path, seed: u64) -> Result<(Self, Wan)> {
        let (mut gateway, mut server) = (Devices::new()?, Devices::new()?);
        let (mut switch, mut rival) = (Devices::new()?, Devices::new()?);
        switch.cable("gateway", &mut gateway, WAN)?;
        switch.cable("rival", &mut rival, NIC)?;
        let emulator = Emulator::start(switch.tap("path")?, server.tap(NIC)?, path, seed)?;
        switch.bridge("br0", &["gateway", "rival", "path"])?;
        let (_switch, rival) = (switch.finish()?, end_host(rival, RIVAL)?);
        let bed = Self::complete(role, gateway, server)?;
        let download = path.download.then(|| bed.download_to(&rival));
        let wan = Wan {
            emulator,
            rival,
            _download: download.transpose()?,
            _switch,
        };
        Ok((bed, wan))
    }

    /// Starts `binary` on [`WAN`]. `tables` is more configuration, such as `[default]`.
    pub fn start_gateway(&self, binary: &path::Path, tables: &str) -> Result<Gateway> {
        Gateway::start(binary, &self.gateway.namespace, WAN, tables)
    }

    /// Makes every cable of a [cabled](Self::cabled) network carry single packets.
    pub fn turn_offloads_off(&self) -> Result<()> {
        let ends = [
            (&self.client, NIC),
            (&self.gateway, LAN),
            (&self.gateway, WAN),
            (&self.server, NIC),
        ];
        ends.into_iter()
            .try_for_each(|(host, device)| turn_offloads_off(&host.namespace, device))
    }

    /// Makes the server answer each IPv4 packet from behind a router with an ACK of its own.
    pub fn acknowledge_every_packet(&self) -> Result<()> {
        let server = &self.server.namespace;
        server.set("ipv4/tcp_comp_sack_nr", "0")?;
        // Older kernels have neither the setting nor the habit.
        let _ = server.set("ipv4/tcp_backlog_ack_defer", "0");
        Devices::of(server.clone())?.quick_ack_route(GATEWAY_WAN.address(Family::V4))
    }

    fn download_to(&self, host: &Host) -> Result<Transfer> {
        let ends = host.connect_to(&self.server.using("cubic"), Family::V4)?;
        let load = Load::Time(LONGEST_DOWNLOAD);
        Transfer::start(&ends.acceptor, &ends.opener, load, 0)
    }

    fn complete(role: Role, mut gateway: Devices, server: Devices) -> Result<Self> {
        let mut client = Devices::new()?;
        gateway.cable(LAN, &mut client, NIC)?;
        let client_place = match role {
            Role::Router => {
                route(&mut gateway, GATEWAY_LAN, GATEWAY_WAN)?;
                Place(Subnet::LAN, CLIENT)
            }
            Role::Bridge => {
                gateway.bridge("br0", &[LAN, WAN])?;
                assign(&mut gateway, "br0", GATEWAY_WAN)?;
                Place(Subnet::WAN, CLIENT)
            }
        };
        Ok(Self {
            gateway: Host::new(gateway.finish()?, GATEWAY_WAN)?,
            client: end_host(client, client_place)?,
            server: end_host(server, SERVER)?,
        })
    }
}

pub fn route(router: &mut Devices, lan: Place, wan: Place) -> Result<()> {
    forward(router)?;
    assign(router, LAN, lan)?;
    assign(router, WAN, wan)
}

pub fn forward(router: &Devices) -> Result<()> {
    router.namespace.set("ipv4/ip_forward", "1")?;
    router.namespace.set("ipv6/conf/all/forwarding", "1")
}

pub fn end_host(mut devices: Devices, place: Place) -> Result<Host> {
    assign(&mut devices, NIC, place)?;
    for family in Family::BOTH {
        devices.default_route(place.router().address(family))?;
    }
    Host::new(devices.finish()?, place)
}

pub fn assign(devices: &mut Devices, device: &str, place: Place) -> Result<()> {
    let mut addresses = Family::BOTH.iter().map(|&family| place.address(family));
    addresses.try_for_each(|address| devices.address(device, address))
}

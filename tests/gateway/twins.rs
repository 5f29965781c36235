//! A network with two gateways side by side.

use anyhow::Result;

use longhaul::lab::devices::Devices;
use longhaul::lab::host::{Host, Place, Subnet};
use longhaul::lab::namespace::Namespace;
use longhaul::lab::testbed::{CLIENT, LAN, NIC, SERVER, WAN, assign, end_host, forward, route};

/// One router further from the gateway.
const BEHIND_LAN: Subnet = Subnet([203, 0, 113], 3);
const BEHIND_WAN: Subnet = Subnet([198, 18, 0], 4);

/// A client and a server with two routers side by side between them. Their default routes lead to
/// the addresses that a testbed's gateway has, and neither router holds those.
#[derive(Debug)]
pub struct Twins {
    pub client: Host,
    /// Each has [`LAN`] and [`WAN`], with the host numbers 2 and 3.
    pub routers: [Host; 2],
    pub server: Host,
    /// Held so that the switches stay.
    _switches: Namespace,
}

impl Twins {
    pub fn cabled() -> Result<Self> {
        let mut switches = Devices::new()?;
        let (mut client, mut server) = (Devices::new()?, Devices::new()?);
        switches.cable("client", &mut client, NIC)?;
        switches.cable("server", &mut server, NIC)?;
        let mut add_router = |number, lan_port, wan_port| {
            let mut router = Devices::new()?;
            switches.cable(lan_port, &mut router, LAN)?;
            switches.cable(wan_port, &mut router, WAN)?;
            route(
                &mut router,
                Place(Subnet::LAN, number),
                Place(Subnet::WAN, number),
            )?;
            Host::new(router.finish()?, Place(Subnet::WAN, number))
        };
        let routers = [
            add_router(2, "lan2", "wan2")?,
            add_router(3, "lan3", "wan3")?,
        ];
        switches.bridge("lan", &["client", "lan2", "lan3"])?;
        switches.bridge("wan", &["server", "wan2", "wan3"])?;
        Ok(Self {
            routers,
            client: end_host(client, Place(Subnet::LAN, CLIENT))?,
            server: end_host(server, SERVER)?,
            _switches: switches.finish()?,
        })
    }

    /// Makes routers of the client and the server, and returns a new host behind each. The twins
    /// have no route to those yet.
    pub fn add_hosts_behind(&self) -> Result<[Host; 2]> {
        const DOWNLINK: &str = "eth1";
        let behind = |edge: &Host, place: Place| {
            let (mut edge, mut host) = (Devices::of(edge.namespace.clone())?, Devices::new()?);
            edge.cable(DOWNLINK, &mut host, NIC)?;
            forward(&edge)?;
            assign(&mut edge, DOWNLINK, place.router())?;
            edge.finish()?;
            end_host(host, place)
        };
        Ok([
            behind(&self.client, Place(BEHIND_LAN, CLIENT))?,
            behind(&self.server, Place(BEHIND_WAN, CLIENT))?,
        ])
    }
}

//! A machine of the testbed, and its kernel's TCP sockets.

use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::{fs, io};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

use super::PATIENCE;
use super::namespace::Namespace;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];
}

/// The first bytes of its IPv4 addresses, and its number within 2001:db8::/32. They come from the
/// ranges that are reserved for documentation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Subnet(pub [u8; 3], pub u16);

impl Subnet {
    pub const LAN: Self = Self([192, 0, 2], 1);
    pub const WAN: Self = Self([198, 51, 100], 2);
}

/// A machine's subnet and its number there, from which both of its addresses follow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place(pub Subnet, pub u8);

impl Place {
    /// The router of this place's subnet.
    pub fn router(self) -> Self {
        Self(self.0, 1)
    }

    pub fn address(self, family: Family) -> IpAddr {
        let Self(Subnet([a, b, c], number), host) = self;
        match family {
            Family::V4 => [a, b, c, host].into(),
            Family::V6 => [0x2001, 0xdb8, number, 0, 0, 0, 0, host.into()].into(),
        }
    }
}

#[derive(Debug, Clone)]
pub struct Host {
    pub namespace: Namespace,
    place: Place,
    /// Set on each socket, since the default differs from one system to the next.
    congestion_control: &'static str,
}

/// Both ends of one connection. Reads and writes give up after [`PATIENCE`].
#[derive(Debug)]
pub struct Connection {
    pub opener: TcpStream,
    pub acceptor: TcpStream,
}

impl Host {
    /// A host that uses Reno, with buffers that let it fill a long, fat path.
    pub fn new(namespace: Namespace, place: Place) -> Result<Self> {
        namespace.tune("ipv4/tcp_rmem", "4096 131072 134217728")?;
        namespace.tune("ipv4/tcp_wmem", "4096 16384 134217728")?;
        // Otherwise a connection starts from what the one before it learnt.
        namespace.tune("ipv4/tcp_no_metrics_save", "1")?;
        Ok(Self {
            namespace,
            place,
            congestion_control: "reno",
        })
    }

    /// The same machine, opening its sockets with another of the kernel's algorithms.
    pub fn using(&self, congestion_control: &'static str) -> Self {
        Self {
            congestion_control,
            ..self.clone()
        }
    }

    /// By default a host agrees to ECN, but does not ask for it.
    pub fn ask_for_ecn(&self) -> Result<()> {
        self.namespace.set("ipv4/tcp_ecn", "1")
    }

    /// One of the kernel's counters, named as `nstat` names it, such as `TcpRetransSegs`.
    pub fn counter(&self, name: &str) -> Result<u64> {
        let read = |file| fs::read_to_string(format!("/proc/thread-self/net/{file}"));
        let both = || io::Result::Ok(read("snmp")? + &read("netstat")?);
        let text = self.namespace.run(both)?;
        // A line of names and a line of values take turns, each behind the name of its group.
        let lines = Vec::from_iter(text.lines().filter_map(|line| line.split_once(": ")));
        let mut groups = lines.as_chunks().0.iter();
        let value = groups.find_map(|[(group, names), (_, values)]| {
            let wanted = name.strip_prefix(group)?;
            let mut counters = names.split(' ').zip(values.split(' '));
            counters.find(|(name, _)| *name == wanted)?.1.parse().ok()
        });
        value.with_context(|| format!("the kernel has no counter {name}"))
    }

    pub fn address(&self, family: Family) -> IpAddr {
        self.place.address(family)
    }

    /// Opens a connection to a new listener on `other`.
    pub fn connect_to(&self, other: &Self, family: Family) -> Result<Connection> {
        let listener = other.listen(family)?;
        let opener = self.connect(listener.local_addr()?)?;
        let (acceptor, _) = listener.accept().context("the handshake did not finish")?;
        Ok(Connection { opener, acceptor })
    }

    /// Listens on a free port. Accepted sockets inherit the listener's settings.
    pub fn listen(&self, family: Family) -> Result<TcpListener> {
        let address = SocketAddr::new(self.address(family), 0);
        let socket = self.socket(address)?;
        socket.bind(&address.into())?;
        socket.listen(1024)?;
        Ok(socket.into())
    }

    pub fn bind_udp(&self) -> Result<UdpSocket> {
        let address = (self.address(Family::V4), 0);
        self.namespace.run(|| UdpSocket::bind(address))
    }

    pub fn connect(&self, address: SocketAddr) -> Result<TcpStream> {
        let socket = self.socket(address)?;
        let connected = socket.connect_timeout(&address.into(), PATIENCE);
        connected.with_context(|| format!("cannot connect to {address}"))?;
        Ok(socket.into())
    }

    pub(super) fn socket(&self, address: SocketAddr) -> Result<Socket> {
        let open = || Socket::new(Domain::for_address(address), Type::STREAM, None);
        let socket = self.namespace.run(open)?;
        let (name, cure) = (
            self.congestion_control,
            "see net.ipv4.tcp_allowed_congestion_control",
        );
        let chosen = socket.set_tcp_congestion(name.as_bytes());
        chosen.with_context(|| format!("the kernel does not offer {name}: {cure}"))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(socket)
    }
}

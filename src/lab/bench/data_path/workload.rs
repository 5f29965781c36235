//! The kinds of work, who does them, and what each is compared with.

use std::fmt;

use clap::ValueEnum;

use crate::label::labelled;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Work {
    /// One bulk flow from the LAN to the WAN
    Up,
    /// One bulk flow from the WAN to the LAN
    Down,
    /// Like up, with TSO, GSO and GRO off on every cable
    UpPackets,
    /// Like down, with TSO, GSO and GRO off on every cable
    DownPackets,
    /// 64 bulk flows from the LAN to the WAN
    #[value(name = "up-64")]
    Up64,
    /// 64 bulk flows from the WAN to the LAN
    #[value(name = "down-64")]
    Down64,
    /// Connect, 1 KiB each way, close
    Short,
    /// A request and its reply on an open connection
    Latency,
    /// AReno on the fast path, with an ACK for each packet
    Fast,
    /// Datagrams, which the gateway leaves alone
    Udp,
    /// One bulk flow to a bypassed prefix
    Bypass,
    /// The memory and the CPU time that idle flows take
    Idle,
    /// The cost of a packet with some flows, and with ten times as many
    Flows,
    /// The cost of a packet with one window, and with ten times that
    Window,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    /// The kernel alone
    Forwarding,
    /// Longhaul
    Gateway,
    /// Longhaul, holding half of --idle-flows
    GatewayCrowded,
    /// Longhaul with a state directory; it takes part only if it is named
    GatewayState,
    /// Longhaul splicing nothing, which shows what its TAPs cost; it takes part only if it is named
    GatewayPassing,
    /// HAProxy in TCP mode, as it comes
    Haproxy,
    /// HAProxy with splice in both directions
    HaproxySplice,
}

/// What a series of samples is taken of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Subject {
    pub through: Contender,
    /// With ten times the flows, or ten times the window.
    tenfold: bool,
}

labelled! {
    /// What a figure is of. Its label is its unit.
    Measure {
        Goodput = "Mbit/s",
        Connections = "connections/s",
        MedianLatency = "us p50",
        TailLatency = "us p99",
        Datagrams = "datagrams/s",
        Acks = "ACKs/s",
        AcksPerPacket = "ACKs/packet",
        LatePackets = "% late",
        Flows = "flows",
        FlowMemory = "bytes/flow",
        PacketCost = "ns/packet",
    }
}

impl Measure {
    /// Those that a table shows.
    pub fn decimals(self) -> usize {
        match self {
            Self::AcksPerPacket => 2,
            Self::MedianLatency | Self::TailLatency | Self::LatePackets => 1,
            _ => 0,
        }
    }
}

impl Work {
    pub fn subjects(self) -> Vec<Subject> {
        use Contender::*;
        let mut uncrowded = Contender::value_variants().to_vec();
        uncrowded.retain(|&it| it != GatewayCrowded);
        let contenders = match self {
            Self::Up | Self::Down | Self::Up64 | Self::Down64 => Contender::value_variants(),
            Self::UpPackets | Self::DownPackets => &uncrowded,
            Self::Short | Self::Latency => &[Forwarding, Gateway, GatewayState, Haproxy],
            Self::Udp | Self::Bypass => &[Forwarding, Gateway, GatewayState],
            Self::Fast | Self::Idle => &[Gateway, GatewayState],
            Self::Flows | Self::Window => {
                let through = Gateway;
                return Vec::from([false, true].map(|tenfold| Subject { through, tenfold }));
            }
        };
        contenders.iter().copied().map(Subject::from).collect()
    }

    /// What `subject` is held against.
    pub fn yardstick(self, subject: Subject) -> Option<Subject> {
        let other = match (self, subject.through) {
            (_, Contender::GatewayCrowded | Contender::GatewayState) => Contender::Gateway,
            _ if subject.tenfold => Contender::Gateway,
            (Self::Udp | Self::Bypass, Contender::Gateway) => Contender::Forwarding,
            (_, Contender::Gateway | Contender::GatewayPassing) => Contender::Haproxy,
            _ => return None,
        };
        Some(other.into())
    }
}

impl Contender {
    pub fn is_haproxy(self) -> bool {
        matches!(self, Self::Haproxy | Self::HaproxySplice)
    }

    pub fn is_gateway(self) -> bool {
        self != Self::Forwarding && !self.is_haproxy()
    }
}

impl Subject {
    pub(super) fn scale(self) -> u32 {
        if self.tenfold { 10 } else { 1 }
    }
}

impl From<Contender> for Subject {
    fn from(through: Contender) -> Self {
        Self {
            through,
            tenfold: false,
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(&self.through, f)?;
        f.write_str(if self.tenfold { "-10x" } else { "" })
    }
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}

/// As it is typed on the command line.
fn write_name(value: &impl ValueEnum, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(value.to_possible_value().ok_or(fmt::Error)?.get_name())
}

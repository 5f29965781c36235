//! Why a frame counts toward no path.

use std::fmt;

use crate::wire::Unreadable;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skipped {
    /// It ends before its ports or its TCP header do.
    Short,
    /// It is a later fragment, or is malformed.
    Headless,
    LinkType(u16),
    EtherType(u16),
    PppProtocol(u16),
    IpProtocol(u8),
}

impl Skipped {
    /// Whether it is what any network says to keep itself running, and so hides no traffic.
    pub fn is_housekeeping(self) -> bool {
        match self {
            // A length in place of a type (spanning tree), ARP, LACP, PPPoE discovery, 802.1X and LLDP.
            Self::EtherType(0..=1500 | 0x0806 | 0x8809 | 0x8863 | 0x888e | 0x88cc) => true,
            // The control protocols (RFC 1661, section 2).
            Self::PppProtocol(number) => number >= 0x8000,
            // ICMP, IGMP, ICMPv6, OSPF, PIM and VRRP.
            Self::IpProtocol(number) => matches!(number, 1 | 2 | 58 | 89 | 103 | 112),
            Self::Short | Self::Headless | Self::LinkType(_) | Self::EtherType(_) => false,
        }
    }
}

impl From<Unreadable> for Skipped {
    fn from(cause: Unreadable) -> Self {
        match cause {
            Unreadable::Short => Self::Short,
            Unreadable::NotIp { ether_type, .. } => Self::EtherType(ether_type),
            Unreadable::Other => Self::Headless,
        }
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Short => f.write_str("headers that are cut short"),
            Self::Headless | Self::IpProtocol(44) => f.write_str("fragments or malformed packets"),
            Self::LinkType(105 | 119 | 127) => f.write_str("802.11"),
            Self::LinkType(number) => write!(f, "link type {number}"),
            Self::EtherType(0x88e5) => f.write_str("MACsec"),
            Self::EtherType(number) => write!(f, "EtherType {number:#06x}"),
            Self::PppProtocol(0x00fd) => f.write_str("compressed or encrypted PPP"),
            Self::PppProtocol(number) => write!(f, "PPP protocol {number:#06x}"),
            Self::IpProtocol(4) => f.write_str("IPIP"),
            Self::IpProtocol(41) => f.write_str("tunnelled IPv6"),
            Self::IpProtocol(47) => f.write_str("GRE"),
            Self::IpProtocol(50) => f.write_str("IPsec ESP"),
            Self::IpProtocol(51) => f.write_str("IPsec AH"),
            Self::IpProtocol(115) => f.write_str("L2TP"),
            Self::IpProtocol(132) => f.write_str("SCTP"),
            Self::IpProtocol(number) => write!(f, "IP protocol {number}"),
        }
    }
}

//! Tunnels that learn a packet's destination from its route or its tunnel metadata. A frame loses
//! both on its way through a TAP, so such a device would drop all that the gateway puts back.

use netlink_bindings::utils::find_attr;

// From linux/if_link.h and linux/if_tunnel.h.
const IFLA_VXLAN_COLLECT_METADATA: u16 = 25;
const IFLA_GENEVE_COLLECT_METADATA: u16 = 6;
const IFLA_GRE_COLLECT_METADATA: u16 = 18;
const IFLA_IPTUN_COLLECT_METADATA: u16 = 19;
const IFLA_XFRM_COLLECT_METADATA: u16 = 3;
const IFLA_OVPN_MODE: u16 = 1;

/// What a device needs of a packet beyond its bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TunnelNeed {
    pub cause: &'static str,
    pub cure: &'static str,
}

impl TunnelNeed {
    /// The remote end, which a device in `external` mode is told for each packet.
    pub const METADATA: Self = Self {
        cause: "in external mode, which needs each packet's tunnel metadata",
        cure: "use a tunnel with a fixed remote address",
    };
    /// The next hop, by which an OpenVPN server picks one of its peers.
    pub const ROUTE: Self = Self {
        cause: "for several peers, which needs each packet's route",
        cure: "run OpenVPN with --disable-dco",
    };

    /// `settings` are the attributes of a device of this kind: `IFLA_INFO_DATA`.
    pub fn of(kind: &str, settings: &[u8]) -> Option<Self> {
        let (switch, need) = match kind {
            "bareudp" => return Some(Self::METADATA),
            "vxlan" => (IFLA_VXLAN_COLLECT_METADATA, Self::METADATA),
            "geneve" => (IFLA_GENEVE_COLLECT_METADATA, Self::METADATA),
            "gre" | "gretap" | "erspan" | "ip6gre" | "ip6gretap" | "ip6erspan" => {
                (IFLA_GRE_COLLECT_METADATA, Self::METADATA)
            }
            "ipip" | "sit" | "ip6tnl" => (IFLA_IPTUN_COLLECT_METADATA, Self::METADATA),
            "xfrm" => (IFLA_XFRM_COLLECT_METADATA, Self::METADATA),
            "ovpn" | "ovpn-dco" => (IFLA_OVPN_MODE, Self::ROUTE),
            _ => return None,
        };
        // Some kinds report a flag, which is empty, and others a byte that may be zero.
        (find_attr(settings, switch)? != [0]).then_some(need)
    }
}

#[cfg(test)]
#[path = "../../tests/unit/port/tunnel.rs"]
mod tests;

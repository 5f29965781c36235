//! Where rules find the headers of a frame, and which frames the relay must see.

use crate::port::kernel::nft::Step::{self, HasAny, Is, IsNot, NotIn};
use crate::port::kernel::nft::{AddressSet, Element, Field, Hook, Rule, Type, Value};

const VLAN: u16 = libc::ETH_P_8021Q as u16;
const PROVIDER_VLAN: u16 = libc::ETH_P_8021AD as u16;

/// Where a TCP header has the word with its flags, and SYN, FIN and RST in that word.
const FLAGS_WORD_AT: u32 = 12;
const OPENS_OR_CLOSES: u32 = u32::from_ne_bytes([0, 0b111, 0, 0]);

/// A frame's IP version, and how its IP header is found.
#[derive(Debug, Clone, Copy)]
pub struct Encapsulation {
    pub version: Version,
    /// Zero if the kernel has found the header: in a frame without a VLAN tag, or with one that it
    /// holds apart, as is usual. It may not look past a tag among the frame's bytes.
    pub tags: u32,
}

/// What differs between IPv4 and IPv6. Offsets and lengths are in bytes.
#[derive(Debug, Clone, Copy)]
pub struct Version {
    pub number: u8,
    pub address: Type,
    ether_type: u16,
    protocol_at: u32,
    source_at: u32,
    header_length: u32,
    bypassed: AddressSet,
    /// The IP protocol and first bytes of "fragmentation needed" (RFC 792) or "packet too big"
    /// (RFC 4443).
    too_big: (u8, &'static [u8]),
}

pub const VERSIONS: [Version; 2] = [
    Version {
        number: 4,
        address: Type::Ipv4Address,
        ether_type: libc::ETH_P_IP as u16,
        protocol_at: 9,
        source_at: 12,
        header_length: 20,
        bypassed: AddressSet::V4,
        too_big: (libc::IPPROTO_ICMP as u8, &[3, 4]),
    },
    Version {
        number: 6,
        address: Type::Ipv6Address,
        ether_type: libc::ETH_P_IPV6 as u16,
        protocol_at: 6,
        source_at: 8,
        header_length: 40,
        bypassed: AddressSet::V6,
        too_big: (libc::IPPROTO_ICMPV6 as u8, &[2]),
    },
];

impl Encapsulation {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..=2).flat_map(|tags| VERSIONS.map(|version| Self { version, tags }))
    }

    /// The rules that `make` gives for each encapsulation, each of them only for frames that have it.
    /// `last` deals with any frame that they leave undecided.
    pub fn rules(last: &[Step], make: impl Fn(Self) -> Vec<Rule>) -> Vec<Rule> {
        let guarded = |encapsulation: Self| {
            let rules = make(encapsulation).into_iter();
            rules.map(move |rule| [encapsulation.conditions(), rule].concat())
        };
        // Only the frame's bytes tell. Linux 7.3 gives the EtherType behind an inner tag, though at
        // egress it does not find the IP header there.
        let is_not = |tag: u16| IsNot(Field::Frame(type_after(0)), tag.to_be_bytes().into());
        let (parsed, tagged): (Vec<_>, Vec<_>) =
            Self::all().partition(|encapsulation| encapsulation.tags == 0);
        let mut rules = Vec::from_iter(parsed.into_iter().flat_map(guarded));
        rules.push([&[is_not(VLAN), is_not(PROVIDER_VLAN)], last].concat());
        rules.extend(tagged.into_iter().flat_map(guarded));
        rules.push(last.to_vec());
        rules
    }

    /// The conditions for TCP that is not bypassed, and for "too big". That comes from a router on
    /// the way, whose address says nothing of the flow. With `every_handshake`, also for the segments
    /// that open and close a bypassed connection.
    pub fn wanted(self, hook: Hook, every_handshake: bool) -> Vec<Rule> {
        let [source, destination] = self.addresses();
        let wan_host = Element {
            set: self.version.bypassed.name().into(),
            key: vec![match hook {
                Hook::Ingress => source,
                Hook::Egress => destination,
            }],
        };
        let protocol = match self.tags {
            0 => Field::IP_PROTOCOL,
            _ => self.field(self.version.protocol_at),
        };
        let transport = |at| match self.tags {
            0 => Field::Transport(at),
            _ => self.field(self.version.header_length + at),
        };
        let is_tcp = Is(protocol, vec![libc::IPPROTO_TCP as u8]);
        let (icmp, start) = self.version.too_big;
        let mut rules = vec![
            vec![is_tcp.clone(), NotIn(wan_host)],
            vec![Is(protocol, vec![icmp]), Is(transport(0), start.into())],
        ];
        if every_handshake {
            let opens_or_closes = HasAny(transport(FLAGS_WORD_AT), OPENS_OR_CLOSES);
            rules.push(vec![is_tcp, opens_or_closes]);
        }
        rules
    }

    /// The addresses and ports. In ICMP, or behind IP options, other bytes stand in for the ports.
    /// They too are the same when the frame comes back, whichever encapsulation it has then.
    pub fn connection(self) -> Vec<Value> {
        let length = Type::Port.length();
        let port = |at| Value::Of(self.field(self.version.header_length + at), length);
        [self.addresses(), [port(0), port(length)]].concat()
    }

    fn addresses(self) -> [Value; 2] {
        let length = self.version.address.length();
        [0, length].map(|at| Value::Of(self.field(self.version.source_at + at), length))
    }

    fn conditions(self) -> Rule {
        let type_is = |field, value: u16| Is(field, value.to_be_bytes().into());
        if self.tags == 0 {
            return vec![type_is(Field::ETHER_TYPE, self.version.ether_type)];
        }
        let type_field = |tags| Field::Frame(type_after(tags));
        let inner_tags = (1..self.tags).map(|before| type_is(type_field(before), VLAN));
        let ip = type_is(type_field(self.tags), self.version.ether_type);
        inner_tags.chain([ip]).collect()
    }

    /// The field at an offset in the IP header.
    fn field(self, offset: u32) -> Field {
        match self.tags {
            0 => Field::Network(offset),
            tags => Field::Frame(type_after(tags) + 2 + offset),
        }
    }
}

/// The offset of the EtherType that follows the two MAC addresses and so many tags.
fn type_after(tags: u32) -> u32 {
    12 + 4 * tags
}

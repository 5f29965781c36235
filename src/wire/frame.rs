//! Frames as they cross the boundary between the relay and whatever drives it.

use derive_more::AddAssign;
use smoltcp::wire::IpEndpoint;

use crate::label::labelled;

labelled! {
    /// One of the two networks that the gateway joins.
    Side {
        /// Everything behind the interface, the gateway's own processes included.
        Lan = "lan",
        /// The wire in front of the interface.
        Wan = "wan",
    }
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Lan, Self::Wan];

    pub const fn other(self) -> Self {
        match self {
            Self::Lan => Self::Wan,
            Self::Wan => Self::Lan,
        }
    }

    /// The sides of which `test` holds.
    pub fn those(mut test: impl FnMut(Self) -> bool) -> impl Iterator<Item = Self> {
        Self::BOTH.into_iter().filter(move |&side| test(side))
    }

    pub fn find(test: impl FnMut(Self) -> bool) -> Option<Self> {
        Self::those(test).next()
    }

    pub fn any(test: impl FnMut(Self) -> bool) -> bool {
        Self::BOTH.into_iter().any(test)
    }

    pub fn all(test: impl FnMut(Self) -> bool) -> bool {
        Self::BOTH.into_iter().all(test)
    }
}

/// A value for each side.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, AddAssign)]
pub struct Sides<T> {
    pub lan: T,
    pub wan: T,
}

impl<T> Sides<T> {
    pub fn from_fn(mut make: impl FnMut(Side) -> T) -> Self {
        Self {
            lan: make(Side::Lan),
            wan: make(Side::Wan),
        }
    }

    /// With `own` for `side`, and `other` for the other one.
    pub fn of(side: Side, own: T, other: T) -> Self {
        let (lan, wan) = match side {
            Side::Lan => (own, other),
            Side::Wan => (other, own),
        };
        Self { lan, wan }
    }

    /// The value for `side`, then the other one.
    pub fn split(&mut self, side: Side) -> (&mut T, &mut T) {
        match side {
            Side::Lan => (&mut self.lan, &mut self.wan),
            Side::Wan => (&mut self.wan, &mut self.lan),
        }
    }
}

impl<T> std::ops::Index<Side> for Sides<T> {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        match side {
            Side::Lan => &self.lan,
            Side::Wan => &self.wan,
        }
    }
}

impl<T> std::ops::IndexMut<Side> for Sides<T> {
    fn index_mut(&mut self, side: Side) -> &mut T {
        self.split(side).0
    }
}

/// What the relay must know about the interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Link {
    pub framing: Framing,
    /// The largest IP packet that the interface carries.
    pub mtu: u16,
    /// Whether the [`Sink`] finishes checksums and cuts up large segments.
    pub offload: bool,
}

/// What comes before the IP header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// An Ethernet header, with up to two VLAN tags.
    Ethernet,
    /// Nothing.
    Ip,
}

/// A frame that has arrived.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    pub bytes: &'a [u8],
    /// The kernel has verified the TCP checksum, or made the packet and left it unfinished.
    pub checksum_trusted: bool,
    /// The payload size of the segments that this frame stands for, if it stands for several.
    pub segment_size: Option<u16>,
}

/// What the driver must do with a frame that it showed to the relay.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    /// Forward it to the other side unchanged, offload state included.
    Pass,
    /// The relay has dealt with it.
    Consumed,
}

impl Verdict {
    pub fn consumed_if(is_consumed: bool) -> Self {
        match is_consumed {
            true => Self::Consumed,
            false => Self::Pass,
        }
    }
}

/// A frame that the relay has made: `headers`, then each part of `payload`.
#[derive(Debug, Clone, Copy)]
pub struct Outgoing<'a> {
    pub headers: &'a [u8],
    /// At most [`Outgoing::MAX_PARTS`] parts.
    pub payload: &'a [&'a [u8]],
    /// Work left for the sink. Always `None` unless [`Link::offload`] is set.
    pub offload: Option<Offload>,
}

impl Outgoing<'_> {
    pub const MAX_PARTS: usize = 19;
}

/// An unfinished frame: its TCP checksum field holds the pseudo-header's sum alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Offload {
    pub version: smoltcp::wire::IpVersion,
    /// Where the TCP header begins in the frame.
    pub tcp_start: u16,
    /// Cut the payload into segments of this size. Such a frame never carries CWR.
    pub segment_size: Option<u16>,
}

/// Takes the frames that the relay makes. It may drop them, as any link may.
pub trait Sink {
    fn send(&mut self, to: Side, frame: Outgoing<'_>);

    /// Segments of a connection that had been spliced have passed between these hosts directly.
    /// Its WAN host may have filled our window, which was larger than the LAN host's. A stateful
    /// firewall that saw this can take every later segment for invalid.
    fn note_gap(&mut self, _hosts: Sides<IpEndpoint>) {}
}

/// What tells one connection from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub vlans: [u16; 2],
    pub hosts: Sides<IpEndpoint>,
}

impl Key {
    pub fn new(vlans: [u16; 2], from: Side, source: IpEndpoint, destination: IpEndpoint) -> Self {
        let hosts = Sides::of(from, source, destination);
        Self { vlans, hosts }
    }
}

//! Watches handshakes go by, end to end, and works out the terms of the two legs.

pub mod extensions;

use smoltcp::wire::IpAddress;

use super::stats::Bypass;
use crate::tcp::{Setup, first_offset};
use crate::units::{Duration, Instant};
use crate::wire::{
    HeaderTemplate, Key, Link, Packet, Segment, Side, Sides, SynOptions, TIMESTAMP_LEN, Timestamp,
    Unspliceable, header_len,
};
use extensions::Extensions;

/// A handshake is forgotten this long after its latest segment. A later SYN begins it afresh.
const LIFETIME: Duration = Duration::from_secs(10);
/// Below this a flow's bookkeeping would outweigh its data.
const MIN_MSS: u32 = 256;
/// What fits one offloaded frame of 64 KiB, with the longest headers.
const MAX_BURST: u32 = 65_400;

/// One host's SYN or SYN-ACK.
#[derive(Debug, Clone, Copy)]
struct Offer {
    segment: Segment,
    options: SynOptions,
    extensions: Extensions,
    template: HeaderTemplate,
    at: Instant,
    /// Sent more than once, so the answer to it gives no RTT.
    repeated: bool,
}

impl Offer {
    fn new(now: Instant, packet: &Packet<'_>, repeated: bool) -> Self {
        Self {
            segment: packet.segment,
            options: packet.syn_options,
            extensions: Extensions::of(packet),
            template: packet.template,
            at: now,
            repeated,
        }
    }

    fn is_acked_by(&self, segment: &Segment) -> bool {
        segment.flags.ack && segment.ack == self.segment.seq + 1
    }

    fn rtt_until(&self, answered: Instant) -> Option<Duration> {
        (!self.repeated).then(|| answered - self.at)
    }
}

#[derive(Debug)]
pub struct Handshake {
    client: Side,
    syn: Offer,
    syn_ack: Option<Offer>,
    /// What the destination's rule wants on the WAN leg. Absent if it is followed only for its terms.
    wanted: Option<Extensions>,
    /// What we have written into a segment of the LAN host's.
    added: Extensions,
}

/// What a segment did to a handshake.
#[derive(Debug)]
pub enum Progress {
    /// The SYN-ACK is to go on with these.
    Answered(Extensions),
    Complete(Box<Negotiated>),
    Failed(Bypass),
}

/// All that a flow begins with.
#[derive(Debug)]
pub struct Negotiated {
    pub server: Side,
    /// The WAN leg has something that the LAN host knows nothing of.
    pub extended: bool,
    pub legs: Sides<Setup>,
    /// What each host's frames came in.
    pub templates: Sides<HeaderTemplate>,
}

impl Handshake {
    /// Begins a handshake, or repeats an `earlier` one. Returns it with what the SYN is to go on with.
    pub fn begin(
        now: Instant,
        packet: &Packet<'_>,
        wanted: Option<Extensions>,
        earlier: Option<Box<Self>>,
    ) -> Result<(Self, Extensions), Bypass> {
        let earlier =
            earlier.filter(|h| h.client == packet.from && h.syn.segment.seq == packet.segment.seq);
        // What the SYN merely proposes is judged by the SYN-ACK: a server that does not take it up
        // leaves an ordinary connection.
        use Unspliceable::{Fragment, IpOptions, Signed, Urgent};
        match packet.unspliceable {
            Some(odd @ (Signed | Urgent | Fragment | IpOptions)) => return Err(odd.into()),
            _ if packet.segment.len > 0 => return Err(Bypass::FastOpen),
            _ => {}
        }
        // A repeated SYN goes as the host made it: what we added may be why the first one was
        // dropped (RFC 3168, 6.1.1.1). It keeps our scale, since no answer would show which arrived.
        let adding = match (packet.from, &earlier) {
            (Side::Wan, _) => Extensions::default(),
            (Side::Lan, None) => wanted.unwrap_or_default(),
            (Side::Lan, Some(first)) => Extensions {
                scale: first.added.scale,
                ..Extensions::default()
            },
        };
        let adding = adding.and(Extensions::room_in(packet));
        let mut syn = Offer::new(now, packet, earlier.is_some());
        // A host that leaves ECN out of a repeated SYN still takes it up if the answer has it.
        syn.extensions.ecn |= earlier.as_ref().is_some_and(|it| it.syn.extensions.ecn);
        let handshake = Handshake {
            wanted,
            added: earlier.as_ref().map_or(adding, |earlier| earlier.added),
            client: packet.from,
            syn,
            syn_ack: earlier.and_then(|earlier| earlier.syn_ack),
        };
        Ok((handshake, Extensions::of(packet).or(adding)))
    }

    pub fn expiry(&self) -> Instant {
        let answered = self.syn_ack.map_or(self.syn.at, |it| it.at);
        self.syn.at.max(answered) + LIFETIME
    }

    pub fn is_for_splice(&self) -> bool {
        self.wanted.is_some()
    }

    pub fn forgo_splice(&mut self) {
        self.wanted = None;
    }

    /// Takes in any segment but a plain SYN. `None` if that changes nothing.
    pub fn on_segment(
        &mut self,
        now: Instant,
        packet: &Packet<'_>,
        link: &Link,
    ) -> Option<Progress> {
        let (segment, from_client) = (&packet.segment, packet.from == self.client);
        if segment.flags.rst {
            let is_valid = match from_client {
                true => segment.seq == self.syn.segment.seq + 1,
                false => self.syn.is_acked_by(segment),
            };
            return is_valid.then_some(Progress::Failed(Bypass::NoHandshake));
        }
        if !from_client {
            let answers = segment.flags.syn && self.syn.is_acked_by(segment);
            return answers.then(|| self.on_syn_ack(now, packet, link));
        }
        let syn_ack = self.syn_ack?;
        // Splicing only now keeps a SYN flood out of the flow table. The client's first ACK may
        // have been lost, so a later segment of its first window will do as well.
        let ahead = segment.seq.0.wrapping_sub((self.syn.segment.seq + 1).0);
        let is_in_window = (0..=i32::from(syn_ack.segment.window)).contains(&ahead);
        let completes = syn_ack.is_acked_by(segment) && !segment.flags.syn && is_in_window;
        completes.then(|| match packet.unspliceable {
            Some(unspliceable) => Progress::Failed(unspliceable.into()),
            None => self.complete(Some(now), &packet.key, &syn_ack, link),
        })
    }

    fn on_syn_ack(&mut self, now: Instant, packet: &Packet<'_>, link: &Link) -> Progress {
        if let Some(unspliceable) = packet.unspliceable {
            return Progress::Failed(unspliceable.into());
        }
        if packet.segment.len > 0 {
            return Progress::Failed(Bypass::FastOpen);
        }
        // RFC 9768, table 2: every answer that agrees to accurate ECN has AE or CWR set.
        if packet.tcp.ns() || packet.segment.flags.cwr {
            return Progress::Failed(Bypass::AccurateEcn);
        }
        let repeated = self.syn_ack.is_some();
        self.syn.repeated |= repeated;
        let syn_ack = *self.syn_ack.insert(Offer::new(now, packet, repeated));
        let answer = Extensions::of(packet);
        // Only a SYN that asked gets this answer, though it may be one that we have forgotten.
        self.syn.extensions.ecn |= answer.ecn && !(self.client == Side::Lan && self.added.ecn);
        // The kernel may keep all later segments of a bypassed connection to itself.
        if self.wanted.is_none() && self.added == Extensions::default() {
            return self.complete(None, &packet.key, &syn_ack, link);
        }
        let wanted = self.wanted.unwrap_or_default();
        Progress::Answered(match self.client {
            Side::Lan => Extensions {
                // A host that knows scaling gets the far host's, whatever we have made of its own.
                scale: match self.added.scale {
                    Some(_) => self.syn.options.scale.and(answer.scale),
                    None => answer.scale,
                },
                ..answer.without(self.added)
            },
            Side::Wan => {
                let possible = Extensions::room_in(packet);
                self.added = wanted.and(self.syn.extensions).and(possible);
                answer.or(self.added)
            }
        })
    }

    /// `acked_at` is when the client's ACK came.
    fn complete(
        &self,
        acked_at: Option<Instant>,
        key: &Key,
        syn_ack: &Offer,
        link: &Link,
    ) -> Progress {
        let syn = &self.syn;
        let offers = Sides::of(self.client, syn, syn_ack);
        // For each leg, what the LAN side has offered on it, and then what the WAN side has.
        let offered = Sides {
            lan: offers.lan.extensions,
            wan: offers.lan.extensions.or(self.added),
        };
        let offered = Sides::from_fn(|leg| Sides {
            lan: offered[leg],
            wan: offers.wan.extensions,
        });
        let agreed = |leg: Side, by: Side| offered[leg][by].and(offered[leg][by.other()]);
        let extensions = Sides::from_fn(|leg| agreed(leg, Side::Lan));

        // RFC 9293, 3.7.1.
        let default_mss = match key.hosts.lan.addr {
            IpAddress::Ipv4(_) => 536,
            IpAddress::Ipv6(_) => 1220,
        };
        let mss = [syn, syn_ack].map(|offer| u32::from(offer.options.mss.unwrap_or(default_mss)));
        let fitting = u32::from(link.mtu).saturating_sub(header_len(key));
        let mss = mss[0].min(mss[1]).min(fitting).min(MAX_BURST);
        if mss < MIN_MSS {
            return Progress::Failed(Bypass::TinyMss);
        }

        let legs = Sides::from_fn(|side| {
            let (peer, ours) = (offers[side], offers[side.other()]);
            let clocks = ours.segment.timestamp.zip(peer.segment.timestamp);
            let mss = mss - clocks.map_or(0, |_| TIMESTAMP_LEN);
            let answered_at = Sides::of(self.client, acked_at, Some(syn_ack.at))[side];
            Setup {
                send_start: first_offset(ours.segment.seq),
                send_window: peer.segment.window.into(),
                send_scale: agreed(side, side).scale.unwrap_or(0),
                receive_start: first_offset(peer.segment.seq),
                receive_window: ours.segment.window.into(),
                receive_scale: agreed(side, side.other()).scale.unwrap_or(0),
                mss,
                max_burst: max_burst(link),
                sack: extensions[side].sack,
                ecn: extensions[side].ecn,
                timestamp: clocks.map(|(ours, peer)| Timestamp {
                    value: ours.value,
                    echo: peer.value,
                }),
                rtt: answered_at.and_then(|at| ours.rtt_until(at)),
                ack_delay: ack_delay(side),
            }
        });
        Progress::Complete(Box::new(Negotiated {
            server: self.client.other(),
            extended: extensions.lan != extensions.wan,
            legs,
            templates: Sides::from_fn(|side| offers[side].template),
        }))
    }
}

pub fn max_burst(link: &Link) -> u32 {
    if link.offload { MAX_BURST } else { 0 }
}

/// On the LAN an ACK is cheap, and a host under Nagle's rule waits for it.
pub fn ack_delay(side: Side) -> Duration {
    match side {
        Side::Lan => Duration::from_millis(1),
        Side::Wan => Duration::from_millis(25),
    }
}

//! A relay with a few connections through it, and the rules that it must keep whatever they do.

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{IpVersion, TcpSeqNumber};

use super::Connection;
use super::dice::Dice;
use super::peer::{Peer, is_before};
use crate::common::frames::{Outbox, Packet, Parcel, endpoints, sole_relay};
use longhaul::congestion::Algorithm;
use longhaul::relay::{End, Relay, Settings};
use longhaul::units::{Rate, Size};
use longhaul::wire::{Frame, Framing, Link, Segment, Side, Sides};

pub const CONNECTIONS: usize = 3;
/// Polls of one instant after which the deadline must have moved on.
const POLLS_AT_ONCE: usize = 3;
/// Timers run in one stretch of time, to keep a script short. The clock then jumps.
const WAKE_UPS: usize = 64;
/// After any other end the hosts carry on alone, so nothing may be owed.
const ABRUPT: [End; 5] = [
    End::Reset,
    End::TimedOut,
    End::Deadline,
    End::Reused,
    End::Rerouted,
];

pub struct Rig {
    pub now: Instant,
    pub relay: Relay,
    /// Off when the payload that goes in may be damaged.
    pub checks_payload: bool,
    link: Link,
    link_header: Vec<u8>,
    version: IpVersion,
    memory: u64,
    connections: [Connection; CONNECTIONS],
    opened: usize,
    outbox: Outbox,
}

impl Rig {
    pub fn new(dice: &mut Dice<'_>) -> Self {
        let mut settings = Settings::default();
        let memory = dice.pick(&[64 << 20, 64 << 20, 256 << 10, 64 << 10, 16 << 10, 0]);
        settings.limits.memory = Size::from_bytes(memory);
        settings.limits.max_flows = dice.pick(&[8, 2, 1]);
        settings.limits.max_handshakes = dice.pick(&[8, 1]);
        settings.default.algorithm = Some(dice.pick(&Algorithm::all()));
        let algorithm = settings.default.algorithm.as_ref();
        settings.default.shared_bottleneck =
            algorithm.is_some_and(Algorithm::can_share) && dice.flip();
        settings.default.max_rate = algorithm
            .is_some_and(Algorithm::is_fixed)
            .then_some(Rate::from_mbit(10));
        settings.default.manage_downloads = settings.default.shared_bottleneck;
        settings.default.ecn = dice.pick(&[None, Some(true)]);
        settings.default.sack = dice.flip();
        let (version, ethertype) = dice.pick(&[
            (IpVersion::Ipv4, [0x08, 0x00]),
            (IpVersion::Ipv6, [0x86, 0xdd]),
        ]);
        let link = Link {
            framing: dice.pick(&[Framing::Ip, Framing::Ethernet]),
            mtu: dice.pick(&[1500, 9000]),
            offload: dice.flip(),
        };
        let tags = [0x81, 0x00, 0, 7].repeat(dice.below(3));
        Self {
            now: Instant::ZERO,
            relay: sole_relay(settings, link),
            checks_payload: true,
            link,
            link_header: match link.framing {
                Framing::Ethernet => [&[2; 12][..], &tags, &ethertype].concat(),
                Framing::Ip => Vec::new(),
            },
            version,
            memory,
            connections: Default::default(),
            opened: 0,
            outbox: Outbox::default(),
        }
    }

    pub fn link_header_len(&self) -> usize {
        self.link_header.len()
    }

    /// Plays the first `steps` segments of a handshake.
    pub fn open(&mut self, connection: usize, steps: usize, dice: &mut Dice<'_>) {
        let mut peers = Sides::from_fn(|_| Peer::new(dice));
        peers.lan.meet(&peers.wan);
        peers.wan.meet(&peers.lan);
        self.connections[connection] = peers;
        self.opened += 1;
        let client = dice.side();
        for (step, from) in (0..steps).zip([client, client.other(), client]) {
            let bytes = if step < 2 {
                self.syn(connection, from, step == 1, dice)
            } else {
                let segment = self.connections[connection][from].ordinary(0);
                self.wrap(connection, from, segment, &[])
            };
            self.show(from, &bytes, false);
            self.pass_time(Duration::from_millis(dice.pick(&[20, 0, 600])));
        }
    }

    /// Rounds in which `source` sends well, and the other host acknowledges all or SACKs some.
    pub fn exchange(
        &mut self,
        connection: usize,
        source: Side,
        rounds: usize,
        dice: &mut Dice<'_>,
    ) {
        let (burst, rtt) = (dice.pick(&[4, 1, 12, 30]), dice.pick(&[20, 0, 1, 300]));
        for _ in 0..rounds {
            for _ in 0..burst {
                let peer = &mut self.connections[connection][source];
                if peer.has_room() {
                    let segment = peer.ordinary(peer.mss());
                    self.send(connection, source, segment);
                }
            }
            self.pass_time(Duration::from_millis(rtt));
            let peer = &mut self.connections[connection][source.other()];
            let lossy = dice.below(4) == 3;
            if !lossy {
                peer.acking = peer.heard;
            }
            let mut segment = peer.ordinary(0);
            segment.sack[0] = lossy.then_some((peer.latest, peer.heard));
            self.send(connection, source.other(), segment);
            self.pass_time(Duration::ZERO);
        }
    }

    pub fn syn(
        &mut self,
        connection: usize,
        from: Side,
        answers: bool,
        dice: &mut Dice<'_>,
    ) -> Vec<u8> {
        let window = dice.pick(&[65_535, 65_535, 1000, 0]);
        let segment = self.connections[connection][from].syn(answers, window);
        self.wrap(connection, from, segment, &[])
    }

    pub fn segment(&mut self, connection: usize, from: Side, dice: &mut Dice<'_>) -> Vec<u8> {
        let mut segment = self.connections[connection][from].strange(dice);
        self.connections[connection][from].note_ending(&segment);
        let unknown_option = dice.below(64) == 63;
        if unknown_option || segment.flags.syn {
            segment.sack = [None; 3];
        }
        let extra: &[u8] = if unknown_option { &[253, 2] } else { &[] };
        self.wrap(connection, from, segment, extra)
    }

    /// From a router on the way to the host on side `from`.
    pub fn too_big(&mut self, connection: usize, from: Side, dice: &mut Dice<'_>) -> Vec<u8> {
        let peer = self.connections[connection][from];
        let segment = Segment {
            seq: TcpSeqNumber(dice.near(&[peer.latest, peer.acking], peer.mss()) as i32),
            ..Segment::default()
        };
        let mtu = dice.pick(&[1400, 1280, 576, 68, 0, 65_535]);
        let message = self.packet(connection, from.other(), segment).too_big(mtu);
        [&self.link_header[..], &message].concat()
    }

    pub fn set_mtu(&mut self, dice: &mut Dice<'_>) {
        self.link.mtu = dice.pick(&[1280, 1500, 576, 9000]);
        self.relay.set_link(self.link);
    }

    pub fn show(&mut self, from: Side, bytes: &[u8], checksum_trusted: bool) {
        let frame = Frame {
            bytes,
            checksum_trusted,
            segment_size: (bytes.len() > usize::from(self.link.mtu)).then_some(1200),
        };
        let _ = self
            .relay
            .receive(self.now, from, frame, None, &mut self.outbox);
        self.check();
    }

    pub fn pass_time(&mut self, span: Duration) {
        let end = self.now + span;
        self.poll();
        for _ in 0..WAKE_UPS {
            let Some(at) = self.relay.deadline().filter(|&at| at <= end) else {
                break;
            };
            self.now = at;
            self.poll();
        }
        self.now = end;
    }

    pub fn miss_frames(&mut self) {
        self.relay.missed_frames(self.now, &mut self.outbox);
    }

    pub fn abort(&mut self) {
        self.relay.abort(self.now, &mut self.outbox);
        self.check();
        let left = (self.relay.flows(), self.relay.stats().buffer_bytes);
        assert_eq!(left, (0, 0), "flows or buffers are left");
    }

    pub fn finish(mut self) {
        self.pass_time(Duration::from_secs(2));
        self.abort();
        let stats = self.relay.stats();
        let [rule] = &stats.destinations[..] else {
            panic!("there is one rule");
        };
        let orderly = ABRUPT.iter().all(|&end| rule.ended.get(end) == 0);
        if orderly && (self.opened, rule.flows) == (1, 1) {
            let peers = self.connections[0];
            let owed = |source: Side| {
                let (from, to) = (&peers[source], &peers[source.other()]);
                // A host that has closed and forgotten the connection has no use for the other's FIN.
                let is_spared_fin = to.has_reset && from.has_closed;
                is_before(to.heard.wrapping_add(is_spared_fin.into()), from.acked)
            };
            assert!(!Side::BOTH.into_iter().any(owed), "it left in debt");
        }
    }

    fn poll(&mut self) {
        for _ in 0..POLLS_AT_ONCE {
            self.relay.poll(self.now, &mut self.outbox);
            self.check();
            if self.relay.deadline().is_none_or(|at| at > self.now) {
                return;
            }
        }
        panic!("the deadline does not move on");
    }

    fn check(&mut self) {
        for (to, parcel) in std::mem::take(&mut self.outbox.0) {
            self.check_frame(to, &parcel);
        }
        let stats = self.relay.stats();
        assert!(stats.buffer_bytes <= self.memory, "the limit is exceeded");
        let faults = stats.destinations[0].ended.get(End::Fault);
        assert_eq!(faults, 0, "the relay has panicked");
    }

    fn check_frame(&mut self, to: Side, parcel: &Parcel) {
        // A damaged frame may have begun a connection with other tags than ours.
        let ip = match self.link.framing {
            Framing::Ethernet => without_ethernet(&parcel.bytes),
            Framing::Ip => &parcel.bytes,
        };
        let packet = Packet::parse(ip).expect("a sound frame");
        let len = packet.payload.len();
        let piece = parcel.segment_size.map_or(len, usize::from);
        assert!(
            ip.len() - len + piece <= self.link.mtu.into(),
            "over the MTU"
        );
        if self.checks_payload && !packet.segment.flags.syn {
            let port = packet.source.port.max(packet.destination.port);
            let connection = usize::from(port - endpoints(self.version).lan.port);
            let expected = payload(connection, to.other(), &packet.segment);
            assert!(packet.payload == expected, "the payload is corrupt");
            self.connections[connection][to].hear(&packet.segment);
        }
    }

    fn send(&mut self, connection: usize, from: Side, segment: Segment) {
        let bytes = self.wrap(connection, from, segment, &[]);
        self.show(from, &bytes, true);
    }

    fn wrap(&self, connection: usize, from: Side, segment: Segment, extra: &[u8]) -> Vec<u8> {
        let packet = self.packet(connection, from, segment);
        [&self.link_header[..], &packet.with_options(extra)].concat()
    }

    fn packet(&self, connection: usize, from: Side, segment: Segment) -> Packet {
        let payload = payload(connection, from, &segment);
        let mut packet = Packet::new(self.version, from, segment, payload);
        packet.move_port(from, connection as u16);
        if segment.flags.syn {
            packet.offer = self.connections[connection][from].offer;
        }
        packet
    }
}

/// Each byte follows from its connection, direction and sequence number. None is 0, as those of a
/// fresh page are. It is copied from a cycle, because a loop over bytes is slow under a fuzzer.
fn payload(connection: usize, from: Side, segment: &Segment) -> Vec<u8> {
    const PERIOD: usize = 1 << 16;
    static CYCLE: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| {
        let mut random = fastrand::Rng::with_seed(1);
        let period: Vec<_> = (0..PERIOD).map(|_| random.u8(1..)).collect();
        period.repeat(2)
    });
    let shift = (2 * connection + from as usize) * 9973;
    let start = (segment.seq.0 as u32 as usize + shift) % PERIOD;
    CYCLE[start..][..segment.len as usize].to_vec()
}

fn without_ethernet(frame: &[u8]) -> &[u8] {
    let mut rest = &frame[12..];
    while let [0x81, 0x00, _, _, inner @ ..] | [0x88, 0xa8, _, _, inner @ ..] = rest {
        rest = inner;
    }
    &rest[2..]
}

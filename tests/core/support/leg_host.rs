//! A host made of the project's own [`Leg`], for the SACK, RACK and offloads that smoltcp lacks.

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::TcpSeqNumber;

use super::host::{Host, Profile};
use super::long_flight::poll;
use super::stream;
use crate::common::frames::{Packet, Parcel};
use longhaul::congestion::Algorithm;
use longhaul::tcp::{Admission, Leg, Setup, earliest, first_offset};
use longhaul::wire::{Flags, Segment, Timestamp};

const SYN_INTERVAL: Duration = Duration::from_secs(1);

pub struct LegHost {
    profile: Profile,
    next_syn: Option<Instant>,
    /// Known once the peer's SYN has come.
    setup: Option<Setup>,
    leg: Option<Leg>,
    next_read: Option<Instant>,
    reset: Option<Segment>,
}

impl LegHost {
    pub fn new(profile: Profile) -> Self {
        Self {
            profile,
            next_syn: profile.opens.then_some(Instant::ZERO),
            setup: None,
            leg: None,
            next_read: None,
            reset: None,
        }
    }

    fn isn(&self) -> TcpSeqNumber {
        TcpSeqNumber(self.profile.isn as i32)
    }

    fn clock(&self, now: Instant) -> Option<u32> {
        self.profile
            .clock
            .map(|start| start.wrapping_add(now.total_millis() as u32))
    }

    fn syn_window(&self) -> u16 {
        self.profile.buffer.min(u16::MAX.into()) as u16
    }

    fn syn(&self, now: Instant) -> Parcel {
        let mut offer = self.profile.offer;
        let mut segment = Segment {
            seq: self.isn(),
            flags: Flags {
                syn: true,
                ack: self.setup.is_some(),
                ..Flags::default()
            },
            window: self.syn_window(),
            timestamp: self.clock(now).map(|value| Timestamp { value, echo: 0 }),
            ..Segment::default()
        };
        if let Some(setup) = self.setup {
            segment.ack = TcpSeqNumber(setup.receive_start as i32);
            segment.timestamp = setup.timestamp;
            offer.sack = setup.sack;
        }
        let packet = Packet::new(self.profile.version, self.profile.side, segment, Vec::new());
        Packet { offer, ..packet }.to_bytes().into()
    }

    fn on_handshake(&mut self, now: Instant, packet: &Packet) {
        let segment = packet.segment;
        if segment.flags.syn {
            self.agree(now, packet);
            self.next_syn = Some(now);
        }
        let acks_syn = segment.flags.ack && segment.ack == self.isn() + 1;
        if let Some(setup) = self.setup.filter(|_| acks_syn) {
            let mut leg = Leg::new(now, &setup, Algorithm::reno().controller());
            leg.sender
                .offer(setup.send_start + self.profile.writes, true);
            self.leg = Some(leg);
            self.next_syn = None;
        }
    }

    fn agree(&mut self, now: Instant, syn: &Packet) {
        let (ours, theirs) = (self.profile.offer, syn.offer);
        let (receive_scale, send_scale) = ours.scale.zip(theirs.scale).unwrap_or((0, 0));
        self.profile.offer.scale = theirs.scale.and(ours.scale);
        let clocks = self.clock(now).zip(syn.segment.timestamp);
        let mss = ours.mss.min(theirs.mss).expect("both hosts offer an MSS");
        self.setup = Some(Setup {
            send_start: first_offset(self.isn()),
            send_window: syn.segment.window.into(),
            send_scale,
            receive_start: first_offset(syn.segment.seq),
            receive_window: self.syn_window().into(),
            receive_scale,
            mss: u32::from(mss) - clocks.map_or(0, |_| 12),
            max_burst: if self.profile.offload { 65_000 } else { 0 },
            sack: ours.sack && theirs.sack,
            ecn: false,
            timestamp: clocks.map(|(value, theirs)| Timestamp {
                value,
                echo: theirs.value,
            }),
            rtt: None,
            ack_delay: Duration::from_millis(40),
        });
    }

    /// A leg borrows its TSval from another leg's peer, so this makes one whose peer is our clock.
    fn tick(&mut self, now: Instant) {
        if let (Some(echo), Some(setup), Some(leg)) = (self.clock(now), self.setup, &mut self.leg) {
            let timestamp = Some(Timestamp { value: 0, echo });
            let setup = Setup { timestamp, ..setup };
            leg.follow_clock(&Leg::new(now, &setup, Algorithm::reno().controller()));
        }
    }
}

impl Host for LegHost {
    fn receive(&mut self, now: Instant, bytes: Vec<u8>) {
        let Some(packet) = Packet::parse(&bytes) else {
            return;
        };
        if self.leg.is_none() {
            self.on_handshake(now, &packet);
        }
        let has_forgotten = self.profile.forgets && self.outcome().is_some();
        let (Some(leg), Some(setup)) = (&mut self.leg, self.setup) else {
            return;
        };
        let segment = &packet.segment;
        match leg.admit(now, segment) {
            Admission::Acceptable(arrival) => {
                if !arrival.wanted.is_empty() {
                    let start = arrival.start - setup.receive_start;
                    let expected = stream(start..start + u64::from(segment.len));
                    assert!(packet.payload == expected, "wrong bytes at {start}");
                }
                leg.accept(now, segment, &arrival, segment.len);
            }
            // smoltcp answers stragglers with a reset once it has closed.
            Admission::Reset => assert!(leg.receiver.is_finished(), "reset at {now}"),
            Admission::Probe if has_forgotten => {
                self.reset = Some(Segment {
                    seq: segment.ack,
                    flags: Flags {
                        rst: true,
                        ..Flags::default()
                    },
                    ..Segment::default()
                });
            }
            Admission::Probe | Admission::AcksUnsent { .. } => leg.receiver.ack_by(now),
            Admission::Refused => {}
        }
    }

    fn poll(&mut self, now: Instant) -> Vec<Parcel> {
        if self.next_syn.is_some_and(|at| at <= now) {
            self.next_syn = Some(now + SYN_INTERVAL);
            return vec![self.syn(now)];
        }
        if let Some(reset) = self.reset.take() {
            let packet = Packet::new(self.profile.version, self.profile.side, reset, Vec::new());
            return vec![packet.to_bytes().into()];
        }
        self.tick(now);
        let (Some(leg), Some(setup), profile) = (&mut self.leg, self.setup, self.profile) else {
            return Vec::new();
        };
        if profile.reader.wakes(now, &mut self.next_read) {
            leg.receiver
                .set_edge(now, leg.receiver.data_end() + profile.buffer);
        }
        std::iter::from_fn(|| poll(leg, now))
            .map(|emission| {
                let len = u64::from(emission.segment.len);
                let start = emission.payload.start.saturating_sub(setup.send_start);
                let payload = stream(start..start + len);
                Parcel {
                    bytes: Packet::new(profile.version, profile.side, emission.segment, payload)
                        .to_bytes(),
                    segment_size: (len > setup.mss.into()).then_some(setup.mss as u16),
                }
            })
            .collect()
    }

    fn deadline(&mut self, _now: Instant) -> Option<Instant> {
        let read = self.next_read.filter(|_| self.outcome().is_none());
        earliest([
            self.next_syn,
            read,
            self.leg.as_ref().and_then(Leg::deadline),
        ])
    }

    fn outcome(&self) -> Option<u64> {
        let (leg, setup) = self.leg.as_ref().zip(self.setup)?;
        (leg.receiver.is_finished() && leg.sender.is_finished())
            .then(|| leg.receiver.data_end() - setup.receive_start)
    }
}

//! A relay between two scripted hosts, whose segments hold 1000 bytes.

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::IpVersion;

use super::notation::Origins;
use super::storage::Storage;
use super::{ended, stream};
use crate::common::frames::{Offer, Outbox, Packet, Parcel, sole_relay};
use longhaul::relay::{End, Relay, Settings, Unusable};
use longhaul::wire::{Framing, Link, Segment, Side, Sides, Verdict};

const LAN: Origins = Origins {
    own: u32::MAX - 1500,
    opposite: 7_000_000,
};

pub struct Gateway {
    pub now: Instant,
    pub relay: Relay,
    pub version: IpVersion,
    pub offers: Sides<Offer>,
    /// Which connection the next packets belong to.
    pub connection: u16,
    outbox: Outbox,
}

impl Gateway {
    pub fn new(framing: Framing) -> Self {
        Self {
            now: Instant::ZERO,
            relay: sole_relay(Settings::default(), link(framing)),
            version: IpVersion::Ipv4,
            offers: Sides::from_fn(|_| Offer {
                mss: Some(1000),
                scale: None,
                sack: true,
            }),
            connection: 0,
            outbox: Outbox::default(),
        }
    }

    /// Opened from the LAN, over a WAN of 100 ms.
    pub fn spliced() -> Self {
        let mut gateway = Self::new(Framing::Ip);
        gateway.open();
        gateway
    }

    /// Ends the relay without a word, and starts one that inherits from it. Says what was unusable.
    pub fn restart(&mut self, storage: &Storage, settings: Settings) -> Vec<Unusable> {
        let unusable;
        (self.relay, unusable) = storage.start(self.now, settings, link(Framing::Ip));
        unusable
    }

    /// Tells the relay that frames may have gone around it.
    pub fn thaw(&mut self) -> &mut Self {
        self.relay.missed_frames(self.now, &mut self.outbox);
        self
    }

    pub fn open(&mut self) {
        self.passes(Side::Lan, "S -1").wait(100);
        self.passes(Side::Wan, "S. -1 ack 0").wait(1);
        self.takes(Side::Lan, ". 0 ack 0")
            .expect(&[], &[". 0 ack 0"]);
    }

    pub fn packet(&self, from: Side, text: &str) -> Packet {
        let segment = origins(from).read(text);
        let mut packet = Packet::new(self.version, from, segment, payload(from, &segment));
        packet.move_port(from, self.connection);
        if segment.flags.syn {
            packet.offer = self.offers[from];
        }
        packet
    }

    pub fn show(&mut self, from: Side, bytes: Vec<u8>) -> Verdict {
        self.relay.receive(
            self.now,
            from,
            Parcel::from(bytes).frame(),
            None,
            &mut self.outbox,
        )
    }

    /// For a segment that the relay may either take or pass.
    pub fn sees(&mut self, from: Side, text: &str) {
        let _ = self.show(from, self.packet(from, text).to_bytes());
    }

    #[track_caller]
    pub fn passes(&mut self, from: Side, text: &str) -> &mut Self {
        assert_eq!(
            self.show(from, self.packet(from, text).to_bytes()),
            Verdict::Pass
        );
        self
    }

    #[track_caller]
    pub fn takes(&mut self, from: Side, text: &str) -> &mut Self {
        assert_eq!(
            self.show(from, self.packet(from, text).to_bytes()),
            Verdict::Consumed
        );
        self
    }

    /// The frames that the relay has made since the last look.
    #[track_caller]
    pub fn poll(&mut self) -> Vec<(Side, Parcel)> {
        self.relay.poll(self.now, &mut self.outbox);
        assert_eq!(ended(&self.relay, End::Fault), 0);
        std::mem::take(&mut self.outbox.0)
    }

    /// Checks all that is sent to each side, payload included.
    #[track_caller]
    pub fn expect(&mut self, lan: &[&str], wan: &[&str]) -> &mut Self {
        let mut sent = Sides::<Vec<Segment>>::default();
        for (to, parcel) in self.poll() {
            let packet = Packet::parse(&parcel.bytes).expect("a sound frame");
            assert!(packet.payload == payload(to.other(), &packet.segment));
            sent[to].push(packet.segment);
        }
        origins(Side::Wan).compare(&sent.lan, lan);
        origins(Side::Lan).compare(&sent.wan, wan);
        self
    }

    /// Lets time pass, in which nothing may be sent.
    #[track_caller]
    pub fn wait(&mut self, millis: u64) -> &mut Self {
        let end = self.now + Duration::from_millis(millis);
        while let Some(at) = self.relay.deadline().filter(|&at| at < end) {
            self.now = self.now.max(at);
            self.expect(&[], &[]);
        }
        self.now = end;
        self
    }

    /// Lets time pass, and returns when what was sent to `side`.
    pub fn listen(&mut self, side: Side, millis: u64) -> Vec<(i64, String)> {
        let (end, mut heard) = (self.now + Duration::from_millis(millis), Vec::new());
        while let Some(at) = self.relay.deadline().filter(|&at| at <= end) {
            self.now = self.now.max(at);
            for (_, parcel) in self.poll().iter().filter(|(to, _)| *to == side) {
                let segment = Packet::parse(&parcel.bytes).expect("a sound frame").segment;
                heard.push((
                    self.now.total_millis(),
                    origins(side.other()).write(&segment, ""),
                ));
            }
        }
        self.now = end;
        heard
    }

    #[track_caller]
    pub fn has_ended(&self, reason: End) {
        assert_eq!(ended(&self.relay, reason), 1);
        assert_eq!(
            (self.relay.flows(), self.relay.stats().buffer_bytes),
            (0, 0)
        );
    }
}

fn link(framing: Framing) -> Link {
    Link {
        framing,
        mtu: 1500,
        offload: false,
    }
}

fn origins(from: Side) -> Origins {
    if from == Side::Lan {
        LAN
    } else {
        LAN.reversed()
    }
}

fn payload(from: Side, segment: &Segment) -> Vec<u8> {
    let start = u64::from((segment.seq.0 as u32).wrapping_sub(origins(from).own));
    stream(start..start + u64::from(segment.len))
}

//! What a seed stands for: one connection, its hosts, and all that befalls it.

use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use longhaul::lab::host::Family;
use longhaul::lab::link::Queue;
use longhaul::lab::path::Path;
use longhaul::units::{Fraction, Rate, Size};

/// A list of its own, so that a new algorithm does not change what every seed means.
const ALGORITHMS: [&str; 9] = [
    "areno", "aira", "mr-aimd", "taimd", "auto", "bbr", "reno", "cubic", "hstcp",
];
/// Slow enough for many emulators to share a core.
const RATE_MBIT: RangeInclusive<u64> = 3..=8;
const RTT_MS: RangeInclusive<u64> = 10..=100;
/// The bottleneck's queue, from a shallow one to one that holds a whole window.
const BUFFER_MS: RangeInclusive<u64> = 40..=150;
/// A bulk stream lasts this long on an undisturbed path, so that outages find it under way.
const BULK_MS: RangeInclusive<u64> = 700..=2000;
/// The first outage begins this long after the handshake, and a second as long after the first.
const OUTAGE_AFTER_MS: RangeInclusive<u64> = 0..=1200;
/// From less than Linux's least RTO to four or five doublings of it.
const OUTAGE_MS: RangeInclusive<u64> = 100..=5000;
/// One case in twelve outlasts the 12 s after which the gateway sends past a silent host's window.
const LONG_OUTAGE_MS: RangeInclusive<u64> = 13_000..=16_000;
const SECOND_OUTAGE_MS: RangeInclusive<u64> = 50..=1000;
/// The longest outlasts a held FIN, a short `tcp_fin_timeout` and all keepalives together.
const PAUSE_MS: RangeInclusive<u64> = 1000..=10_000;
/// Keepalives give up after this many seconds more than the outages last.
const KEEPALIVE_MARGIN: u32 = 3;
/// The largest window of a host that lacks scaling.
const UNSCALED_WINDOW: usize = 65_535;

pub struct Case {
    pub seed: u64,
    pub family: Family,
    pub opener: Side,
    /// Masquerading if the LAN host opens, and a forwarded port (DNAT) if the WAN host does.
    pub translated: bool,
    pub firewall: Firewall,
    pub path: Path,
    pub lost_in_handshake: Option<Handshake>,
    pub outages: Vec<Outage>,
    pub lan: Peer,
    pub wan: Peer,
    pub closer: Side,
    pub close: Close,
    pub gateway: Settings,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Lan,
    Wan,
}

/// What the router does with a segment that conntrack calls invalid.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Firewall {
    /// It goes on untranslated. If it is addressed to the router, the router answers with a RST.
    Passes,
    Drops,
    Rejects,
}

#[derive(Clone, Copy)]
pub enum Handshake {
    Syn,
    SynAck,
    Ack,
}

pub struct Outage {
    /// Since the handshake, or since the end of the outage before.
    pub after: Duration,
    pub length: Duration,
    pub link: Side,
    /// If set, only the packets on their way to this host are lost.
    pub only_towards: Option<Side>,
}

/// A host and its application.
pub struct Peer {
    pub sack: bool,
    pub timestamps: bool,
    pub scaling: bool,
    pub ecn: bool,
    /// In bytes, if it is fixed and small.
    pub receive_buffer: Option<usize>,
    pub keepalive: bool,
    pub sends: usize,
    /// The stream is written in this many parts, with `write_gap` between them.
    pub writes: usize,
    pub write_gap: Duration,
    pub reader: Reader,
}

#[derive(Clone, Copy)]
pub enum Reader {
    Prompt,
    /// It stops once, when `left` bytes are still to come.
    Pausing {
        left: usize,
        pause: Duration,
    },
    /// It spreads its reading evenly over this time.
    Slow(Duration),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Close {
    /// Each host shuts its direction down when it has written all.
    Both,
    /// The closer shuts its direction down, and only then does the other host write.
    Half,
    /// The closer closes its socket when it has written and read all, and its kernel soon forgets it.
    Full,
    /// The closer resets the connection when it has read all, and all that it wrote is acknowledged.
    Abort,
}

pub struct Settings {
    pub algorithm: &'static str,
    pub adds_sack: bool,
    pub adds_ecn: bool,
    pub workers: u8,
    pub shared_bottleneck: bool,
    pub manages_downloads: bool,
}

impl Case {
    pub fn draw(seed: u64) -> Self {
        let dice = &mut Dice(Rng::with_seed(seed));
        let path = dice.path();
        let (mut lan, mut wan) = (dice.peer(), dice.peer());
        let scaling = lan.scaling && wan.scaling;
        let only_sender = dice.pick([Some(Side::Lan), Some(Side::Wan), None]);
        if only_sender != Some(Side::Wan) {
            dice.stream(&path, scaling, &mut lan, &mut wan);
        }
        if only_sender != Some(Side::Lan) {
            dice.stream(&path, scaling, &mut wan, &mut lan);
        }
        let handshake = dice.pick([Handshake::Syn, Handshake::SynAck, Handshake::Ack]);
        let closer = dice.side();
        let mut case = Self {
            seed,
            family: dice.pick(Family::BOTH),
            opener: dice.side(),
            translated: !dice.one_in(3),
            firewall: dice.pick([Firewall::Passes, Firewall::Drops, Firewall::Rejects]),
            path,
            lost_in_handshake: dice.one_in(5).then_some(handshake),
            outages: dice.outages(),
            lan,
            wan,
            closer: only_sender.filter(|_| !dice.one_in(4)).unwrap_or(closer),
            close: dice.pick([Close::Both, Close::Half, Close::Full, Close::Abort]),
            gateway: Settings {
                algorithm: dice.pick(ALGORITHMS),
                adds_sack: dice.one_in(5),
                adds_ecn: dice.one_in(5),
                workers: dice.pick([1, 1, 2]),
                shared_bottleneck: false,
                manages_downloads: false,
            },
        };
        if let Some(first) = case.outages.first_mut().filter(|_| dice.one_in(12)) {
            first.length = dice.time(LONG_OUTAGE_MS);
        }
        let can_share = case.gateway.algorithm != "fixed";
        case.gateway.shared_bottleneck = can_share && dice.one_in(2);
        case.gateway.manages_downloads = case.gateway.shared_bottleneck && dice.one_in(2);
        case
    }

    pub fn peer(&self, side: Side) -> &Peer {
        match side {
            Side::Lan => &self.lan,
            Side::Wan => &self.wan,
        }
    }

    /// From the beginning of the first outage to the end of the last.
    pub fn outage_span(&self) -> Duration {
        let each = self.outages.iter().map(|one| one.after + one.length);
        let lead = self.outages.first().map(|first| first.after);
        each.sum::<Duration>() - lead.unwrap_or_default()
    }

    /// One is sent each second. They outlast the outages, or chance would decide who survives.
    pub fn keepalive_probes(&self) -> u32 {
        self.outage_span().as_secs_f64().ceil() as u32 + KEEPALIVE_MARGIN
    }

    /// A RST is sent once, so only on such a path is it sure to arrive.
    pub fn is_lossless(&self) -> bool {
        self.outages.is_empty() && self.path.outbound_loss == Fraction::ZERO
    }
}

impl Side {
    pub fn other(self) -> Self {
        match self {
            Self::Lan => Self::Wan,
            Self::Wan => Self::Lan,
        }
    }
}

struct Dice(Rng);

impl Dice {
    fn path(&mut self) -> Path {
        let rate = Rate::from_mbit(self.0.u64(RATE_MBIT));
        let buffer = self.time(BUFFER_MS);
        let loss = Fraction::new(self.pick([0.0, 0.0, 0.0, 0.005]));
        let marking = Queue::MarkOnly((buffer / 2).into());
        Path {
            outbound_loss: loss,
            inbound_loss: loss,
            buffer: Some(Size::from_bytes(rate.bytes_in(buffer.into()))),
            queue: self.pick([Queue::DropTail, marking]),
            ..Path::clean(rate, self.time(RTT_MS).into())
        }
    }

    /// One that neither sends nor has anything to read yet.
    fn peer(&mut self) -> Peer {
        let small = self.pick([8 << 10, 16 << 10, 32 << 10, 64 << 10]);
        Peer {
            sack: !self.one_in(5),
            timestamps: !self.one_in(4),
            scaling: !self.one_in(6),
            ecn: !self.one_in(3),
            receive_buffer: self.one_in(2).then_some(small),
            keepalive: self.one_in(2),
            sends: 0,
            writes: 1,
            write_gap: Duration::ZERO,
            reader: Reader::Prompt,
        }
    }

    fn stream(&mut self, path: &Path, scaling: bool, from: &mut Peer, to: &mut Peer) {
        // Linux offers about half of its buffer as a window.
        let window = to.receive_buffer.map(|buffer| buffer / 2);
        let window = window.or((!scaling).then_some(UNSCALED_WINDOW));
        let by_window = window.map(|window| Rate::of(window as f64, path.rtt));
        let rate = by_window.map_or(path.rate, |rate| rate.min(path.rate));
        let bulk = rate.bytes_in(self.time(BULK_MS).into()) as usize;
        let message = self.0.usize(1..3000);
        // A little more than the receiver holds, so that the gateway is left with the rest.
        let overflow = self.0.usize(1..=4) * window.unwrap_or(UNSCALED_WINDOW) + message;
        from.sends = self.pick([message, overflow, bulk, bulk]);
        if self.one_in(3) {
            from.writes = self.0.usize(2..=6);
            from.write_gap = self.time(100..=800);
        }
        let pausing = Reader::Pausing {
            left: self.pick([from.sends, from.sends / 2, overflow.min(from.sends)]),
            pause: self.time(PAUSE_MS),
        };
        let slow = Reader::Slow(self.time(2000..=5000));
        to.reader = self.pick([Reader::Prompt, Reader::Prompt, pausing, pausing, slow]);
    }

    fn outages(&mut self) -> Vec<Outage> {
        let count = self.pick([0, 1, 1, 2]);
        let lengths = [OUTAGE_MS, SECOND_OUTAGE_MS].into_iter().take(count);
        let outage = |length| Outage {
            after: self.time(OUTAGE_AFTER_MS),
            length: self.time(length),
            link: self.side(),
            only_towards: self.pick([None, None, Some(Side::Lan), Some(Side::Wan)]),
        };
        lengths.map(outage).collect()
    }

    fn side(&mut self) -> Side {
        self.pick([Side::Lan, Side::Wan])
    }

    fn time(&mut self, millis: RangeInclusive<u64>) -> Duration {
        Duration::from_millis(self.0.u64(millis))
    }

    fn one_in(&mut self, cases: u32) -> bool {
        self.0.u32(..cases) == 0
    }

    fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.0.usize(..N)]
    }
}

//! Capture files for the observer: arbitrary bytes, or a sound file of odd segments with some damage.

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{IpVersion, TcpSeqNumber};

use super::damage;
use super::dice::Dice;
use crate::common::frames::{Offer, Packet};
use crate::common::pcap::{Format, Writer};
use longhaul::observe::{Limit, LinkType, Observer, Options, file};
use longhaul::wire::{Flags, Segment, Sides, Timestamp};

const MSS: u32 = 1448;
/// Each link type with a header that it can have before IPv4.
const LINKS: [(LinkType, &[u8]); 7] = [
    (LinkType::RAW_IP, &[]),
    (LinkType::PPP, &[0xff, 3, 0, 0x21]),
    (LinkType::PPP, &[2, 0x81, 0, 6, 0x41, 0x40]),
    (
        LinkType::NFLOG,
        &[2, 0, 0, 0, 8, 0, 1, 0, 8, 0, 2, 0, 0, 1, 9, 0],
    ),
    (
        LinkType::ETHERNET,
        &[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x81, 0, 0, 7, 8, 0],
    ),
    (
        LinkType::LINUX_COOKED,
        &[0, 4, 0, 1, 0, 6, 0, 0, 0, 0, 0, 0, 0, 0, 8, 0],
    ),
    (
        LinkType::LINUX_COOKED_2,
        &[8, 0, 0, 0, 0, 0, 0, 2, 0, 1, 4, 6, 0, 0, 0, 0, 0, 0, 0, 0],
    ),
];

/// Panics if the observer does, or if it reports a figure that cannot be.
pub fn capture(input: &[u8]) {
    observe(input);
    observe(&draw_file(&mut Dice::new(input)));
}

fn observe(bytes: &[u8]) {
    let mut observer = Observer::new(Options {
        sorted_frames: 8,
        ..Options::default()
    });
    let _ = file::read(bytes, |frame| observer.on_frame(frame));
    let observation = observer.finish();
    let mut packets = 0;
    for path in &observation.paths {
        packets += path.outbound.packets + path.inbound.packets;
        assert!(path.min_rtt() <= path.typical_rtt());
        assert!(
            path.loss()
                .is_none_or(|loss| (0.0..=1.0).contains(&loss.get()))
        );
        assert!(path.concurrency().is_finite());
        let shares = Limit::ALL.map(|limit| path.busier().limits.share(limit));
        assert!(shares.into_iter().flatten().sum::<f64>() < 1.001);
        let _ = (
            path.verdict(),
            path.outbound.transfers.typical(),
            path.inbound.transfers.rate(),
        );
    }
    assert!(packets <= observation.totals.frames);
}

fn draw_file(dice: &mut Dice<'_>) -> Vec<u8> {
    let (link_type, header) = dice.pick(&LINKS);
    let mut writer = Writer::new(dice.pick(&[Format::Pcap, Format::Pcapng]), link_type);
    let version = dice.pick(&[IpVersion::Ipv4, IpVersion::Ipv6]);
    let damages = Vec::from_iter((0..dice.below(4)).map(|_| dice.bytes(16)));
    let (mut now, mut next) = (Instant::ZERO, Sides::<u32>::default());
    while !dice.is_spent() {
        let from = dice.side();
        let segment = draw_segment(dice, next[from], next[from.other()], now);
        next[from] = (segment.seq.0 as u32).wrapping_add(segment.len);
        let mut packet = Packet::new(version, from, segment, vec![0; segment.len as usize]);
        if segment.flags.syn {
            packet.offer = Offer {
                mss: dice.pick(&[Some(1460), Some(0), Some(12), None]),
                scale: dice.pick(&[Some(7), Some(255), None]),
                sack: true,
            };
        }
        let mut frame = [header, &packet.to_bytes()].concat();
        let length = frame.len();
        frame.truncate(dice.pick(&[160, 160, 160, 68]));
        if dice.below(8) == 7 {
            damage(&mut frame, dice);
        }
        now += Duration::from_micros(1 << dice.below(32));
        writer.frame(now, &frame, length);
    }
    for choices in damages {
        damage(&mut writer.bytes, &mut Dice::new(&choices));
    }
    writer.bytes
}

/// `own` and `opposite` are the ends of what each host has sent.
fn draw_segment(dice: &mut Dice<'_>, own: u32, opposite: u32, now: Instant) -> Segment {
    let (kind, clock) = (dice.below(32), now.total_millis() as u32);
    let syn = matches!(kind, 28 | 29);
    let has_block = !syn && dice.below(4) == 3;
    let block = has_block.then(|| (dice.near(&[opposite], MSS), dice.near(&[opposite], MSS)));
    Segment {
        seq: TcpSeqNumber(dice.near(&[own], MSS) as i32),
        ack: TcpSeqNumber(dice.near(&[opposite], MSS) as i32),
        len: dice.pick(&[MSS, 0, 1, 700, 10 * MSS]),
        flags: Flags {
            syn,
            ack: kind != 28,
            fin: kind == 30,
            rst: kind == 31,
            psh: kind % 2 == 1,
            ..Flags::default()
        },
        window: dice.pick(&[500, 0, 1, u16::MAX]),
        sack: [block, None, None],
        timestamp: dice.flip().then(|| Timestamp {
            value: dice.near(&[clock], 1),
            echo: dice.near(&[clock], 1),
        }),
        ..Segment::default()
    }
}

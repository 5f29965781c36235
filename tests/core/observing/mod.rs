//! The observer, on capture files of a made-up upload whose truth is known.

mod flaws;
mod senders;

use std::io::Write;
use std::process::{Command, Stdio};

use crate::common::frames::{Offer, Packet};
use crate::common::pcap::{Format, Writer};
use flate2::Compression;
use flate2::write::GzEncoder;
use longhaul::observe::file::{self, Flaw, Unreadable};
use longhaul::observe::{Limit, LinkType, Observation, Observer, Options, Verdict};
use longhaul::wire::Side::{self, Lan, Wan};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};
use serde_json::Value;
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::IpVersion;

use crate::support::notation::Origins;

const START: Instant = Instant::from_micros_const(1_700_000_000_000_000);
const RTT: Duration = Duration::from_millis(80);
const MSS: u32 = 1000;
const ROUNDS: u32 = 20;
/// The segments of each round, which a merged frame holds together.
const FLIGHT: u32 = 10;

#[test]
fn every_framing_and_format_gives_the_same_figures() {
    let ethernet = |tags: &[u8]| [&[0; 12], tags, &[0x86, 0xdd]].concat();
    let links = [
        (LinkType::RAW_IP, Vec::new()),
        (
            LinkType::ETHERNET,
            [&[0; 12][..], &[0x88, 0x47, 0, 1, 0, 9, 0, 6, 0x41, 9]].concat(),
        ),
        (LinkType::PPP, vec![0xff, 3, 0, 0x57]),
        (LinkType::PPP, vec![0x57]),
        (
            LinkType::NFLOG,
            vec![10, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 0, 0, 1, 9, 0],
        ),
        (
            LinkType::NFLOG,
            vec![10, 0, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 1, 0, 0, 9],
        ),
        (LinkType::ETHERNET, ethernet(&[])),
        (
            LinkType::ETHERNET,
            ethernet(&[0x88, 0xa8, 0, 5, 0x81, 0, 0, 7]),
        ),
        (
            LinkType::LINUX_COOKED,
            [&[0; 14][..], &[0x86, 0xdd]].concat(),
        ),
        (
            LinkType::LINUX_COOKED_2,
            [&[0x86, 0xdd][..], &[0; 18]].concat(),
        ),
    ];
    for (link_type, header) in links {
        for format in [Format::Pcap, Format::Pcapng] {
            let plain = upload(u16::MAX).file(format, link_type, &header);
            let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
            packed.write_all(&plain).unwrap();
            let halves = plain.chunks(plain.len() / 2);
            let zstd = halves.flat_map(|it| compress_to_vec(it, CompressionLevel::Fastest));
            for bytes in [packed.finish().unwrap(), zstd.collect(), plain] {
                let (observation, flaw) = observe(&bytes, Options::default());
                let [path] = &observation.paths[..] else {
                    panic!("{link_type:?} in {format:?}: {observation:?}");
                };
                assert!(flaw.is_none());
                assert_eq!(path.prefix.to_string(), "2001:db8::/48");
                assert_eq!(path.min_rtt(), Some(RTT));
                assert_eq!(
                    path.outbound.tcp_bytes,
                    u64::from((ROUNDS * FLIGHT + 2) * MSS)
                );
                assert_eq!(path.outbound.retransmissions, 2);
                assert!((path.loss().unwrap().get() - 0.01).abs() < 0.001);
                assert_eq!(path.verdict(), Verdict::Limited(Limit::Network));
            }
        }
    }
}

#[test]
fn a_full_window_is_the_receivers_limit() {
    let bytes = upload((FLIGHT * MSS) as u16).to_pcap();
    let (observation, _) = observe(&bytes, Options::default());
    assert_eq!(
        observation.paths[0].verdict(),
        Verdict::Limited(Limit::Receiver)
    );
}

#[test]
fn naming_the_lan_overrides_the_distances() {
    let bytes = upload(u16::MAX).to_pcap();
    let seen = |lan: &[&str]| {
        let options = Options {
            lan: lan.iter().map(|it| it.parse().unwrap()).collect(),
            prefix_lengths: (32, 128),
            ..Options::default()
        };
        let path = observe(&bytes, options).0.paths.remove(0);
        (path.prefix.to_string(), path.verdict() == Verdict::Inbound)
    };
    assert_eq!(seen(&[]), ("2001:db8::2/128".into(), false));
    assert_eq!(seen(&["2001:db8::2/128"]), ("2001:db8::1/128".into(), true));
}

#[test]
fn a_file_cut_anywhere_gives_the_frames_before_the_cut() {
    for format in [Format::Pcap, Format::Pcapng] {
        let bytes = upload(u16::MAX).file(format, LinkType::RAW_IP, &[]);
        let (mut frames, mut clean_cuts) = (0, 0);
        for length in (100..bytes.len()).step_by(7) {
            let (observation, flaw) = observe(&bytes[..length], Options::default());
            assert!(observation.totals.frames >= frames);
            frames = observation.totals.frames;
            match flaw {
                None => clean_cuts += 1,
                Some(flaw) => assert!(matches!(flaw, Flaw::CutShort), "{flaw} at {length}"),
            }
        }
        assert_eq!(frames + 1, upload(u16::MAX).0.len() as u64);
        assert!(clean_cuts < frames / 3);
    }
}

#[test]
fn what_is_no_capture_is_refused() {
    let read = |bytes: &[u8]| file::read(bytes, |_| panic!("a frame")).unwrap_err();
    assert!(matches!(read(b""), Unreadable::Empty));
    assert!(matches!(
        read(&b"interface = 'wan0'\n".repeat(9)),
        Unreadable::Format
    ));
    assert!(read(b"\xfd7zXZ\0").to_string().contains("xz -dc"));
}

/// Packets as seen beside the LAN host.
struct Trace(Vec<(Instant, Packet)>);

/// One flight in each round trip, to a receiver with this `window`. Two of them lose a segment.
fn upload(window: u16) -> Trace {
    let (mut trace, mut now) = Trace::opened(window);
    for round in 0..ROUNDS {
        let (start, end) = (round * FLIGHT * MSS, (round + 1) * FLIGHT * MSS);
        trace.add(now, Lan, &format!(". {start}:{end} ack 0"));
        now += RTT;
        if round % 10 == 5 {
            let hole = start + MSS;
            trace.add(
                now,
                Wan,
                &format!(". 0 ack {start} win {window} sack {hole}:{end}"),
            );
            trace.add(now, Lan, &format!(". {start}:{hole} ack 0"));
            now += RTT;
        }
        trace.add(now, Wan, &format!(". 0 ack {end} win {window}"));
    }
    trace
}

impl Trace {
    /// A handshake, and the time of its end.
    fn opened(window: u16) -> (Self, Instant) {
        let mut trace = Self(Vec::new());
        trace.add(START, Lan, "S -1");
        trace.add(START + RTT, Wan, &format!("S. -1 ack 0 win {window}"));
        trace.add(START + RTT, Lan, ". 0 ack 0");
        (trace, START + RTT)
    }

    fn to_pcap(&self) -> Vec<u8> {
        self.file(Format::Pcap, LinkType::RAW_IP, &[])
    }

    fn add(&mut self, at: Instant, from: Side, text: &str) {
        // The LAN host's numbers wrap.
        let origins = Origins {
            own: u32::MAX - 50_000,
            opposite: 77,
        };
        let segment = if from == Lan {
            origins
        } else {
            origins.reversed()
        }
        .read(text);
        let mut packet = Packet::new(
            IpVersion::Ipv6,
            from,
            segment,
            vec![0; segment.len as usize],
        );
        if segment.flags.syn {
            packet.offer = Offer {
                mss: Some(MSS as u16),
                scale: None,
                sack: true,
            };
        }
        self.0.push((at, packet));
    }

    /// With a snap length of 128.
    fn file(&self, format: Format, link_type: LinkType, header: &[u8]) -> Vec<u8> {
        let mut writer = Writer::new(format, link_type);
        for (at, packet) in &self.0 {
            let frame = [header, &packet.to_bytes()].concat();
            writer.frame(*at, &frame[..frame.len().min(128)], frame.len());
        }
        writer.bytes
    }
}

fn observe(bytes: &[u8], options: Options) -> (Observation, Option<Flaw>) {
    let mut observer = Observer::new(options);
    let flaw = file::read(bytes, |frame| observer.on_frame(frame)).expect("a capture");
    (observer.finish(), flaw)
}

/// What `longhaul observe` makes of a capture, as JSON.
fn report(capture: &[u8], flags: &[&str]) -> Value {
    let mut command = Command::new(env!("CARGO_BIN_EXE_longhaul"));
    command
        .args(["observe", "--read", "-", "--format", "json"])
        .args(flags);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(capture).unwrap();
    serde_json::from_slice(&child.wait_with_output().unwrap().stdout).expect("a report")
}

/// Fails unless there is one warning, and it has these `words`.
#[track_caller]
fn assert_warns(report: &Value, words: &str) {
    let warnings = report["warnings"].as_array().unwrap();
    assert!(
        matches!(&warnings[..], [it] if it.as_str().unwrap().contains(words)),
        "{warnings:?}"
    );
}

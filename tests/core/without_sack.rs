//! Downloads from a source without SACK, for which each lost segment costs a round trip.

use crate::common::frames::Packet;
use crate::support::gateway::Gateway;
use longhaul::wire::Framing;
use longhaul::wire::Side::{Lan, Wan};
use smoltcp::time::Duration;

/// A WAN host that sends segments of 1000 bytes, and a LAN host that reads them at once.
struct Download {
    gateway: Gateway,
    lan_window: u32,
    /// In segments.
    read: u64,
    /// The latest ACK to the WAN host, in segments, and its window in bytes.
    acked: u64,
    window: u64,
}

impl Download {
    /// Over a WAN of 100 ms. Windows count in units of 8 bytes.
    fn new(sack: bool, lan_window: u32) -> Self {
        let mut gateway = Gateway::new(Framing::Ip);
        gateway.offers.lan.sack = sack;
        gateway.offers.wan.sack = sack;
        (gateway.offers.lan.scale, gateway.offers.wan.scale) = (Some(3), Some(3));
        gateway.passes(Lan, "S -1 win 16000").wait(100);
        gateway.passes(Wan, "S. -1 ack 0").wait(1);
        gateway.takes(Lan, &format!(". 0 ack 0 win {}", lan_window / 8));
        let mut download = Self {
            gateway,
            lan_window,
            read: 0,
            acked: 0,
            window: 0,
        };
        download.pass(0);
        download
    }

    fn arrives(&mut self, segment: u64) -> &mut Self {
        let start = segment * 1000;
        let text = format!(". {start}:{} ack 0", start + 1000);
        self.gateway.sees(Wan, &text);
        self.pass(0)
    }

    fn pass(&mut self, millis: u64) -> &mut Self {
        self.gateway.now += Duration::from_millis(millis);
        let first = self.gateway.packet(Wan, ". 0").segment.seq;
        while let Some(sent) = Some(self.gateway.poll()).filter(|it| !it.is_empty()) {
            for (to, parcel) in sent {
                let segment = Packet::parse(&parcel.bytes).expect("a sound frame").segment;
                if to == Wan {
                    self.acked = (segment.ack - first) as u64 / 1000;
                    self.window = u64::from(segment.window) * 8;
                } else if segment.len > 0 {
                    self.read = ((segment.seq - first) as u64 + u64::from(segment.len)) / 1000;
                    let text = format!(". 0 ack {}000 win {}", self.read, self.lan_window / 8);
                    self.gateway.sees(Lan, &text);
                }
            }
        }
        self
    }

    /// Segments arrive 2 ms apart for this many milliseconds: 50 kB in each round trip.
    fn flows_for(&mut self, millis: u64) -> &mut Self {
        for _ in 0..millis / 2 {
            let next = self.read;
            self.arrives(next).pass(2);
        }
        self
    }

    /// After segment 99, every second one is lost so many times, and the first two are repaired.
    fn after_losses(sack: bool, losses: u64, repair_millis: u64) -> Self {
        let mut download = Self::new(sack, 200_000);
        download.flows_for(200);
        for index in 0..losses {
            download.arrives(101 + 2 * index);
        }
        download.pass(100).arrives(100);
        download
            .pass(repair_millis)
            .arrives(102)
            .pass(repair_millis);
        assert_eq!(download.acked, 104);
        download
    }
}

#[test]
fn a_small_window_is_lifted_only_a_little_above_what_the_path_holds() {
    let window = |sack, lan_window| Download::new(sack, lan_window).flows_for(2000).window;
    assert_eq!(Download::new(false, 16_000).flows_for(20).window, 16_000);
    let cautious = window(false, 16_000);
    assert!((55_000..75_000).contains(&cautious), "{cautious}");
    assert!(window(false, 65_536) < 75_000);
    // With SACK an overflow is soon repaired, and a host with a large window would cause one too.
    assert!(window(true, 16_000) > 150_000);
    assert!(window(false, 100_000) > 150_000);
}

#[test]
fn a_burst_after_a_pause_opens_no_wide_window() {
    let mut download = Download::new(false, 64_000);
    download.flows_for(200).pass(1000).flows_for(100);
    assert!(download.window < 75_000, "{}", download.window);
}

#[test]
fn a_source_that_repairs_many_losses_one_by_one_is_left_to_time_out_once() {
    let mut download = Download::after_losses(false, 30, 100);
    download.arrives(104).pass(300);
    assert_eq!((download.acked, download.read), (104, 106));
    assert_eq!(download.arrives(104).acked, 106);
    for hole in (106..160).step_by(2) {
        assert_eq!(download.pass(100).arrives(hole).acked, hole + 2);
    }
}

#[test]
fn no_ack_is_withheld_where_a_timeout_would_gain_nothing() {
    // Few losses, repairs in slow start, a link too slow to carry more, and SACK.
    for (sack, losses, repair_millis) in [
        (false, 12, 100),
        (false, 30, 10),
        (false, 30, 200),
        (true, 30, 100),
    ] {
        let mut download = Download::after_losses(sack, losses, repair_millis);
        assert_eq!(
            download.arrives(104).acked,
            106,
            "{sack} {losses} {repair_millis}"
        );
    }
}

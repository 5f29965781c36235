//! The window that a sender on the WAN is offered when it does not use slow start.

use crate::common::frames::Packet;
use crate::support::gateway::Gateway;
use longhaul::wire::Framing;
use longhaul::wire::Side::{Lan, Wan};

const SCALE: u8 = 8;
/// What any WAN sender is offered, and far more than that.
const USUAL: u32 = 512 << 10;
const WIDE: u32 = 8 << 20;

#[test]
fn a_full_first_window_opens_it_at_once_and_an_initial_window_does_not() {
    assert!(window_after(&mut scaled(), 0..60, true) >= WIDE);
    assert!(window_after(&mut scaled(), 0..10, true) <= USUAL);
}

#[test]
fn slow_start_never_does() {
    let (mut g, mut sent) = (scaled(), 0);
    for segments in [10, 20, 40, 80, 160] {
        assert!(window_after(&mut g, sent..sent + segments, true) < WIDE);
        sent += segments;
        g.listen(Wan, 100);
    }
}

#[test]
fn it_closes_again_when_the_receiver_does_not_keep_up() {
    let mut g = scaled();
    assert!(window_after(&mut g, 0..60, false) >= WIDE);
    assert!(window_after(&mut g, 60..400, false) <= USUAL);
}

/// Over a WAN of 100 ms.
fn scaled() -> Gateway {
    let mut g = Gateway::new(Framing::Ip);
    (g.offers.lan.scale, g.offers.wan.scale) = (Some(SCALE), Some(SCALE));
    g.open();
    g
}

/// The WAN host sends these `segments` at once. Returns the window of the last ACK that it gets.
fn window_after(g: &mut Gateway, segments: std::ops::Range<u32>, is_read: bool) -> u32 {
    let mut window = 0;
    for start in segments.map(|segment| segment * 1000) {
        g.takes(Wan, &format!(". {start}:{} ack 0", start + 1000));
        for (_, frame) in g.poll().iter().filter(|(to, _)| *to == Wan) {
            window = Packet::parse(&frame.bytes)
                .expect("a sound frame")
                .segment
                .window;
        }
        if is_read {
            g.listen(Lan, 1);
            g.takes(Lan, &format!(". 0 ack {}", start + 1000));
        }
    }
    u32::from(window) << SCALE
}

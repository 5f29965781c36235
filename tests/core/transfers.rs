//! Whole connections over wires that lose, reorder, duplicate and corrupt.

use fastrand::Rng;
use smoltcp::time::{Duration, Instant};

use crate::common::frames::Offer;
use crate::support::case::{Case, for_each_seed};
use crate::support::ended;
use crate::support::host::Reader;
use crate::support::network::Wire;
use longhaul::relay::End;
use longhaul::units::Size;
use longhaul::wire::{Side, Sides};

#[test]
fn a_clean_path_is_spliced_and_needs_no_timeout() {
    for_each_seed(|case| {
        case.wires
            .iter_mut()
            .for_each(|wire| *wire = Wire::clean(1000, wire.delay));
        for relay in case.complete().relays {
            let stats = relay.stats();
            let legs = stats.destinations[0].legs;
            assert_eq!(ended(&relay, End::Closed), 1);
            // A second relay holds the ACK of a FIN for longer than the first one waits.
            assert!(legs.wan.timeouts + legs.lan.timeouts == 0 || case.wires.len() > 2);
            assert_eq!(
                legs.wan.delivered_bytes + legs.lan.delivered_bytes,
                case.hosts.lan.writes + case.hosts.wan.writes
            );
        }
    });
}

#[test]
fn bytes_out_equal_bytes_in() {
    for_each_seed(|case| assert_eq!(case.complete().resets, 0));
}

#[test]
fn smoltcp_is_a_peer_on_either_side_or_both() {
    for_each_seed(|case| {
        let choice = case.seed % 3;
        case.smoltcp = Sides {
            lan: choice != 0,
            wan: choice != 1,
        };
        case.complete();
    });
}

#[test]
fn draining_at_any_moment_leaves_the_transfer_intact() {
    for_each_seed(|case| {
        let mut rng = Rng::with_seed(!case.seed);
        let mut network = case.network();
        for index in 0..network.relays.len() {
            network.run_until(network.now + case.wires[1].delay * rng.u32(..400) / 10);
            network.relays[index].drain();
        }
        case.finish(&mut network);
        assert_eq!(network.resets, 0);
    });
}

#[test]
fn scarce_memory_slows_a_transfer_and_does_not_harm_it() {
    for_each_seed(|case| {
        case.settings.limits.memory = Size::from_bytes(16 << 10 << (case.seed % 4));
        assert_eq!(case.complete().resets, 0);
    });
}

#[test]
fn a_fast_lan_sender_is_held_back_by_its_window() {
    let mut case = Case::draw(0);
    case.wires = vec![
        Wire::clean(10_000, Duration::from_micros(100)),
        Wire::clean(10, Duration::from_millis(20)),
    ];
    for side in Side::BOTH {
        let host = &mut case.hosts[side];
        host.offer = Offer {
            mss: Some(1440),
            scale: Some(7),
            sack: true,
        };
        (host.buffer, host.reader) = (4 << 20, Reader::Prompt);
    }
    (case.hosts.lan.writes, case.hosts.wan.writes) = (5_000_000, 0);
    let mut network = case.network();
    for millis in (0..3000).step_by(10) {
        network.run_until(Instant::from_millis(millis));
        let held = network.relays[0].stats().buffer_bytes;
        assert!(held < 500_000, "{held} bytes are over 0.4 s of the WAN");
    }
    let delivered = network.relays[0].stats().destinations[0]
        .legs
        .wan
        .delivered_bytes;
    assert!(delivered > 3_000_000, "only {delivered} bytes in 3 s");
    case.finish(&mut network);
}

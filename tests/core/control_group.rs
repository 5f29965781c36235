//! A rule's `control`: which connections are left alone, and how both groups are timed.

use std::sync::Arc;

use smoltcp::time::Duration;

use crate::support::gateway::Gateway;
use longhaul::relay::{Bypass, Group, Policy, Settings};
use longhaul::units::Fraction;
use longhaul::wire::Side::{Lan, Wan};
use longhaul::wire::{Framing, Verdict};

#[test]
fn about_the_named_share_is_left_alone() {
    let (mut g, mut rng) = (with_control(0.2), fastrand::Rng::with_seed(1));
    for connection in 0..1000 {
        g.connection = connection;
        let first = rng.u32(1..1 << 30);
        g.passes(Lan, &format!("S {}", first - 1));
        g.passes(Wan, &format!("S. -1 ack {first}"));
        g.sees(Lan, &format!(". {first} ack 0"));
    }
    let left_alone = g.relay.stats().bypassed.get(Bypass::Control);
    assert!((160..240).contains(&left_alone), "{left_alone}");
    assert_eq!(g.relay.flows() as u64, 1000 - left_alone);
}

/// The gateway's own ACK comes at once, and must not stop the clock.
#[test]
fn both_groups_are_timed_until_the_far_host_has_acknowledged_the_last_byte() {
    for (share, group, verdict) in [
        (1.0, Group::Control, Verdict::Pass),
        (1e-12, Group::Accelerated, Verdict::Consumed),
    ] {
        let mut g = with_control(share);
        g.passes(Lan, "S -1").wait(100).passes(Wan, "S. -1 ack 0");
        let script = [
            (0, Lan, ". 0 ack 0"),
            (500, Lan, ". 0:2000 ack 0"),
            (100, Wan, ". 0 ack 1000"),
            (50, Wan, ". 0 ack 2000"),
            (5000, Lan, ". 2000:3000 ack 0"),
            (100, Wan, ". 0 ack 3000"),
        ];
        for (millis, from, text) in script {
            g.now += Duration::from_millis(millis);
            assert_eq!(g.show(from, g.packet(from, text).to_bytes()), verdict);
            g.poll();
        }
        g.now += Duration::from_secs(1);
        g.poll();
        let stats = g.relay.stats();
        let [(timed, "16KiB", times)] =
            Vec::from_iter(stats.destinations[0].transfers.lan.iter())[..]
        else {
            panic!("{stats:?}");
        };
        assert_eq!(
            (timed, times.bytes, times.seconds.count()),
            (group, 3000, 2)
        );
        assert!((times.seconds.sum - 0.25).abs() < 1e-9);
    }
}

/// The silence between two flights of slow start is longer than the pause that ends an upload.
#[test]
fn a_download_is_timed_from_a_round_trip_before_its_first_byte_across_its_flights() {
    for (share, group) in [(1.0, Group::Control), (1e-12, Group::Accelerated)] {
        let mut g = with_control(share);
        g.passes(Lan, "S -1").wait(600).passes(Wan, "S. -1 ack 0");
        let script = [
            (0, Lan, ". 0 ack 0"),
            (600, Wan, ". 0:1000 ack 0"),
            (1, Lan, ". 0 ack 1000"),
            (599, Wan, "F. 1000:3000 ack 0"),
            (50, Lan, ". 0 ack 3001"),
        ];
        for (millis, from, text) in script {
            g.now += Duration::from_millis(millis);
            g.poll();
            g.sees(from, text);
            g.poll();
        }
        let transfers = g.relay.stats().destinations.remove(0).transfers;
        let [(timed, _, times)] = Vec::from_iter(transfers.wan.iter())[..] else {
            panic!("{transfers:?}");
        };
        assert_eq!(
            (timed, times.bytes, times.seconds.count()),
            (group, 3000, 1)
        );
        assert!((times.seconds.sum - 1.25).abs() < 1e-9);
        assert_eq!(transfers.lan.iter().count(), 0);
    }
}

#[test]
fn without_a_control_group_nothing_is_timed() {
    let mut g = Gateway::spliced();
    g.takes(Lan, ". 0:1000 ack 0").poll();
    g.takes(Wan, "F. 0:10 ack 1000").listen(Lan, 1000);
    assert_eq!(
        g.relay.stats().destinations[0].transfers.lan.iter().count(),
        0
    );
}

fn with_control(share: f64) -> Gateway {
    let (mut gateway, mut settings) = (Gateway::new(Framing::Ip), Settings::default());
    settings.default.control = Fraction::new(share);
    gateway.relay.reload(Arc::new(Policy::new(settings)));
    gateway
}

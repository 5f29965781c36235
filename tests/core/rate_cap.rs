//! Flows that share a rule's `max_rate`. Each has a network and a relay of its own, and the
//! relays have one policy.

use std::sync::Arc;

use smoltcp::time::{Duration, Instant};

use crate::support::bulk::{AMPLE, MSS, transfer};
use crate::support::network::{Network, Wire};
use longhaul::relay::{Policy, Settings};
use longhaul::units::Rate;
use longhaul::wire::Side;

/// The share of a capped rate that is left after the headers.
const PAYLOAD: f64 = MSS as f64 / (MSS + 66) as f64;

#[test]
fn flows_share_the_cap_evenly_whatever_their_rtt() {
    let mut flows = [4, 20, 80].map(|rtt| flow(rtt, AMPLE));
    for mbit in [6, 3, 12] {
        let fair = mbit as f64 * PAYLOAD / 3.0;
        let rates = rates_under(mbit, &mut flows);
        for rate in rates {
            assert!(
                (rate / fair - 1.0).abs() < 0.05,
                "{rates:?} where {fair} is fair"
            );
        }
    }
}

#[test]
fn what_one_flow_cannot_use_goes_to_the_other() {
    let [held, free] = rates_under(6, &mut [flow(80, 8000), flow(20, AMPLE)]);
    assert!((0.4..1.0).contains(&held), "{held}");
    let used = (held + free) / (6.0 * PAYLOAD);
    assert!((0.97..1.01).contains(&used), "{held} and {free}");
}

#[test]
fn a_cap_goes_when_a_reload_takes_its_shared_link_away() {
    let mut settings = Settings::default();
    (
        settings.default.shared_bottleneck,
        settings.default.max_rate,
    ) = (true, Some(Rate::from_mbit(1)));
    let mut flows = [flow_under(&settings, 20, AMPLE)];
    let [capped] = rates_with(settings, &mut flows);
    let before = flows[0].relays[0].stats().destinations[0]
        .legs
        .wan
        .delivered_bytes;
    flows[0].relays[0].reload(Arc::new(Policy::new(Settings::default())));
    let end = flows[0].now + Duration::from_secs(1);
    flows[0].run_until(end);
    let after = flows[0].relays[0].stats().destinations[0]
        .legs
        .wan
        .delivered_bytes;
    assert!(
        capped < 1.0 && after - before > 5_000_000,
        "{capped} {before} {after}"
    );
}

#[test]
fn a_slow_upload_keeps_only_a_few_segments_waiting() {
    let mut flows = [flow(20, AMPLE)];
    rates_under(1, &mut flows);
    let held = flows[0].relays[0].stats().buffer_bytes;
    assert!(held <= 24 << 10, "{held}");
}

/// Sets the cap, lets the flows settle, and returns each one's goodput in Mbit/s.
fn rates_under<const N: usize>(mbit: u64, flows: &mut [Network; N]) -> [f64; N] {
    let mut settings = Settings::default();
    settings.default.max_rate = Some(Rate::from_mbit(mbit));
    rates_with(settings, flows)
}

fn rates_with<const N: usize>(settings: Settings, flows: &mut [Network; N]) -> [f64; N] {
    let policy = Arc::new(Policy::new(settings));
    for flow in flows.iter_mut() {
        flow.relays[0].reload(Arc::clone(&policy));
    }
    let mut now = flows
        .iter()
        .map(|flow| flow.now)
        .fold(Instant::ZERO, Ord::max);
    let mut run_two_seconds = || {
        for _ in 0..4000 {
            now += Duration::from_micros(500);
            flows.iter_mut().for_each(|flow| flow.run_until(now));
        }
        let stats = flows.each_ref().map(|flow| flow.relays[0].stats());
        stats.map(|stats| stats.destinations[0].legs.wan.delivered_bytes)
    };
    let (before, after) = (run_two_seconds(), run_two_seconds());
    std::array::from_fn(|index| (after[index] - before[index]) as f64 * 8.0 / 2e6)
}

/// An upload that outlasts the test, to a host with a receive buffer of `buffer` bytes.
fn flow(rtt_millis: u64, buffer: u64) -> Network {
    flow_under(&Settings::default(), rtt_millis, buffer)
}

fn flow_under(settings: &Settings, rtt_millis: u64, buffer: u64) -> Network {
    let wires = [
        Wire::clean(1000, Duration::from_micros(100)),
        Wire::clean(100, Duration::from_millis(rtt_millis / 2)),
    ];
    transfer(settings, Side::Lan, &wires, buffer)
}

//! Flows that share a rule's `max_rate`. Each has a network and a relay of its own, and the
//! relays have one policy.

use std::sync::Arc;

use longhaul::lab::frames::Offer;
use longhaul::relay::{Framing, Link, Policy, Settings, Side, Sides};
use longhaul::units::Rate;
use smoltcp::time::{Duration, Instant};
use smoltcp::wire::IpVersion;

use crate::support::host::{Host, Profile, Reader};
use crate::support::leg_host::LegHost;
use crate::support::network::{Network, Wire};

const MSS: u16 = 1440;
/// The share of a capped rate that is left after the headers.
const PAYLOAD: f64 = MSS as f64 / (MSS + 66) as f64;
const AMPLE: u64 = 1 << 20;

#[test]
fn flows_share_the_cap_evenly_whatever_their_rtt() {
    let mut flows = [4, 20, 80].map(|rtt| flow(rtt, AMPLE));
    for mbit in [6, 3, 12] {
        let fair = mbit as f64 * PAYLOAD / 3.0;
        for rate in rates_under(mbit, &mut flows) {
            assert!(
                (rate / fair - 1.0).abs() < 0.05,
                "{rate} where {fair} is fair"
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

/// Sets the cap, lets the flows settle, and returns each one's goodput in Mbit/s.
fn rates_under<const N: usize>(mbit: u64, flows: &mut [Network; N]) -> [f64; N] {
    let mut settings = Settings::default();
    settings.default.max_rate = Some(Rate::from_mbit(mbit));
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
    let hosts = Sides::from_fn(|side| -> Box<dyn Host> {
        let sends = side == Side::Lan;
        Box::new(LegHost::new(Profile {
            side,
            version: IpVersion::Ipv4,
            opens: sends,
            isn: 1,
            offer: Offer {
                mss: Some(MSS),
                scale: Some(7),
                sack: true,
            },
            clock: None,
            offload: false,
            forgets: false,
            writes: if sends { 20_000_000 } else { 0 },
            buffer: if sends { AMPLE } else { buffer },
            reader: Reader::Prompt,
        }))
    });
    let wires = [
        Wire::clean(1000, Duration::from_micros(100)),
        Wire::clean(100, Duration::from_millis(rtt_millis / 2)),
    ];
    let link = Link {
        framing: Framing::Ip,
        mtu: 1500,
        offload: false,
    };
    Network::new(0, hosts, &wires, &Settings::default(), link)
}

use std::net::SocketAddr;

use smoltcp::time::Duration;

use longhaul::daemon::flows::*;
use longhaul::daemon::ranking::{Listing, Ranking};
use longhaul::relay::{FlowInfo, LegInfo, Settings, Side};
use longhaul::tcp::Reading;
use longhaul::wire::Sides;

fn flow(number: u32) -> FlowInfo {
    let leg = LegInfo {
        sender: Reading {
            smoothed_rtt: Duration::ZERO,
            min_rtt: Duration::ZERO,
            window: 10.0,
            mss: 1460,
            in_flight: 0,
            peer_window: 0,
            limit: None,
            internals: Default::default(),
        },
        delivered_bytes: number.into(),
        retransmitted_segments: 0,
        owed_bytes: 0,
    };
    FlowInfo {
        hosts: Sides {
            lan: SocketAddr::from((number.to_be_bytes(), 1)),
            wan: "[2001:db8::1]:443".parse().unwrap(),
        },
        server: Side::Wan,
        destination: "a\"\n&b".into(),
        algorithm: "mr-aimd",
        state: "spliced",
        age: Duration::ZERO,
        idle: Duration::ZERO,
        legs: Sides::from_fn(|_| leg),
        download: Default::default(),
        is_background: false,
    }
}

fn list(parameters: &str, flows: u32) -> Listing<Flow> {
    let mut selection = Ranking::<Query>::new(parameters).unwrap();
    for number in 0..flows {
        selection.offer(flow(number * 7 % flows));
    }
    serde_json::from_str(&selection.finish(&Settings::default()).1.collect::<String>()).unwrap()
}

#[test]
fn the_largest_of_a_full_table_are_found() {
    let listing = list("limit=3", 200_000);
    let bytes = listing.items.iter().map(|flow| flow.wan.delivered_bytes);
    assert_eq!(Vec::from_iter(bytes), [199_999, 199_998, 199_997]);
    assert_eq!(listing.items[0].destination, "a\"\n&b");
}

#[test]
fn a_name_that_neither_a_rule_nor_a_flow_has_draws_a_warning() {
    let warning = |parameters| list(parameters, 3).warning;
    let expected = "no destination is named \"x\"; the settings have \"default\"";
    assert_eq!(warning("destination=x").as_deref(), Some(expected));
    assert_eq!(warning("destination=Default"), None);
    assert_eq!(warning("destination=a%22%0A%26b"), None);
}

#[test]
fn a_flow_has_to_pass_every_filter() {
    for (parameters, matched) in [
        ("host=0.0.1.0/24&port=443", 256),
        ("host=0.0.0.9&algorithm=MR_AIMD", 1),
        ("host=2001:db8::/32&destination=A%22%0A%26b&limit=0", 1000),
        ("host=0.0.0.9&port=80", 0),
        ("destination=a", 0),
    ] {
        let listing = list(parameters, 1000);
        assert_eq!(
            (listing.total, listing.matched),
            (1000, matched),
            "{parameters}"
        );
    }
}

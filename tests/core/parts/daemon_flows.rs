use std::net::SocketAddr;

use serde_json::json;

use longhaul::daemon::flows::*;
use longhaul::daemon::ranking::{Listing, Ranking};
use longhaul::relay::{FlowInfo, Settings};

fn template() -> FlowInfo {
    let leg = |host: &str| {
        json!({
            "host": host, "delivered_bytes": 0, "owed_bytes": 0, "in_flight_bytes": 0,
            "bits_per_second": 0, "rtt_seconds": 0, "min_rtt_seconds": 0, "window_segments": 10,
            "mss": 1460, "receive_window_bytes": 0, "retransmitted_segments": 0,
        })
    };
    let flow = json!({
        "destination": "a\"\n&b", "algorithm": "mr-aimd", "state": "spliced", "server": "wan",
        "age_seconds": 0, "idle_seconds": 0,
        "lan": leg("0.0.0.0:1"),
        "wan": leg("[2001:db8::1]:443"),
    });
    serde_json::from_value(flow).unwrap()
}

fn list(parameters: &str, flows: u32) -> Listing<FlowInfo> {
    let mut selection = Ranking::<Query>::new(parameters).unwrap();
    let mut flow = template();
    for number in (0..flows).map(|it| it * 7 % flows) {
        flow.lan.host = SocketAddr::from((number.to_be_bytes(), 1));
        flow.wan.delivered_bytes = number.into();
        selection.offer(flow.clone());
    }
    serde_json::from_str(&selection.finish(&Settings::default()).1.collect::<String>()).unwrap()
}

#[test]
fn the_largest_of_a_full_table_are_found() {
    let listing = list("limit=3", 200_000);
    let bytes = listing.items.iter().map(|flow| flow.wan.delivered_bytes);
    assert_eq!(Vec::from_iter(bytes), [199_999, 199_998, 199_997]);
    assert_eq!(&*listing.items[0].destination, "a\"\n&b");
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

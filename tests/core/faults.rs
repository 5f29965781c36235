//! Failures of the gateway itself: a panic while one flow is served, and a stall.

use smoltcp::wire::IpVersion;

use crate::common::frames::{Outbox, Packet};
use crate::support::ended;
use crate::support::gateway::Gateway;
use longhaul::relay::End;
use longhaul::wire::Side::{Lan, Wan};
use longhaul::wire::{Outgoing, Side, Sink};

/// Fails on IPv6 frames with a payload.
#[derive(Default)]
struct Faulty(Outbox);

impl Sink for Faulty {
    fn send(&mut self, to: Side, frame: Outgoing<'_>) {
        assert!(frame.headers[0] >> 4 != 6 || frame.payload.is_empty());
        self.0.send(to, frame);
    }
}

#[test]
fn the_faulty_flow_is_reset_at_both_ends_and_its_neighbour_goes_on() {
    let mut g = Gateway::spliced();
    g.version = IpVersion::Ipv6;
    g.open();
    g.takes(Lan, ". 0:1000 ack 0")
        .expect(&[". 0 ack 1000"], &[". 0:1000 ack 0"])
        .takes(Lan, ". 1000:1500 ack 0");
    g.version = IpVersion::Ipv4;
    g.takes(Lan, ". 0:1000 ack 0");

    let mut sink = Faulty::default();
    g.relay.poll(g.now, &mut sink);

    assert_eq!((ended(&g.relay, End::Fault), g.relay.flows()), (1, 1));
    let was_sent = |side, version, reset: bool, len| {
        sink.0.0.iter().any(|(to, parcel)| {
            let segment = Packet::parse(&parcel.bytes).unwrap().segment;
            (*to, parcel.bytes[0] >> 4, segment.flags.rst, segment.len)
                == (side, version, reset, len)
        })
    };
    assert!(was_sent(Lan, 6, true, 0) && was_sent(Wan, 6, true, 0));
    assert!(was_sent(Wan, 4, false, 1000));

    g.takes(Wan, ". 0 ack 1000");
    g.relay.poll(g.now, &mut sink);
    assert_eq!((g.relay.flows(), g.relay.stats().buffer_bytes), (1, 0));
}

#[test]
fn after_a_stall_acks_count_though_their_host_has_moved_on() {
    let mut g = Gateway::spliced();
    g.takes(Wan, ". 0 ack 0")
        .takes(Lan, ". 0:1000 ack 0")
        .takes(Lan, ". 1000:2000 ack 0")
        .poll();
    g.thaw().passes(Lan, ". 2000 ack 90000000").listen(Wan, 100);
    g.passes(Wan, ". 90000000 ack 1000").listen(Wan, 5000);
    g.passes(Lan, ". 2000 ack 90000000")
        .passes(Wan, ". 90000000 ack 1000");
    let resent = g.listen(Wan, 100);
    assert!(
        resent[0].1.contains(" 1000:2000 ack 90000000"),
        "{resent:?}"
    );
    g.takes(Wan, ". 90000000 ack 2000").poll();
    g.has_ended(End::Rerouted);
}

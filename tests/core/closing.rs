//! The ways in which a spliced connection ends.

use crate::common::frames::Packet;
use crate::support::gateway::Gateway;
use longhaul::relay::End;
use longhaul::wire::Side;
use longhaul::wire::Side::{Lan, Wan};

/// The LAN host believes that 1000 bytes have arrived, which are still on their way.
fn in_debt() -> Gateway {
    let mut g = Gateway::spliced();
    g.takes(Lan, ". 0:1000 ack 0")
        .expect(&[". 0 ack 1000"], &[". 0:1000 ack 0"]);
    g
}

#[test]
fn data_flows_back_after_a_half_close() {
    let mut g = Gateway::spliced();
    g.takes(Lan, "F. 0 ack 0")
        .expect(&[], &["F. 0 ack 0"])
        .wait(100);
    g.takes(Wan, ". 0 ack 1")
        .expect(&[". 0 ack 1"], &[])
        .wait(600_000);
    g.takes(Wan, "F. 0:1000 ack 1")
        .expect(&["F. 0:1000 ack 1"], &[". 1 ack 1000"]);
    g.takes(Lan, ". 1 ack 1001")
        .expect(&[], &[". 1 ack 1001"])
        .has_ended(End::Closed);
    g.passes(Wan, "F. 1000 ack 1");
}

#[test]
fn the_ack_of_a_fin_waits_two_seconds_at_most() {
    let heard = in_debt().takes(Lan, "F. 1000 ack 0").listen(Lan, 2_200);
    assert!(
        matches!(&heard[..], [.., (1000..=2101, ack)] if ack == ". 0 ack 1001"),
        "{heard:?}"
    );
}

#[test]
fn a_reset_goes_on_at_once_when_nothing_is_owed() {
    Gateway::spliced()
        .takes(Wan, "R 0")
        .expect(&["R. 0 ack 0"], &[])
        .has_ended(End::Reset);
}

#[test]
fn a_reset_does_not_overtake_owed_data() {
    let mut g = in_debt();
    g.takes(Lan, "R 1000")
        .wait(300)
        .expect(&[], &[". 0:1000 ack 0"])
        .wait(100);
    g.takes(Wan, ". 0 ack 1000")
        .expect(&[], &["R. 1000 ack 0"])
        .has_ended(End::Reset);
}

#[test]
fn a_reset_does_not_wait_for_ever() {
    let mut g = in_debt();
    let heard = g.takes(Lan, "R 1000").listen(Wan, 180_000);
    assert!(
        heard.iter().any(|(_, text)| text == "R. 0 ack 0"),
        "{heard:?}"
    );
    g.has_ended(End::Reset);
}

#[test]
fn a_reset_waits_less_for_a_host_that_wants_its_ports_again() {
    let mut g = in_debt();
    g.takes(Lan, "R 1000").takes(Lan, "S 5000");
    g.listen(Wan, 11_000);
    g.has_ended(End::Reset);
}

#[test]
fn a_blind_reset_or_syn_is_challenged_and_ends_nothing() {
    for text in ["R 5", "S 5"] {
        let mut g = in_debt();
        g.takes(Wan, text).expect(&[], &[". 1000 ack 0"]);
        assert_eq!(g.relay.flows(), 1);
    }
}

#[test]
fn a_host_that_vanishes_with_data_owed_gets_the_other_reset() {
    let mut g = in_debt();
    let mut heard = g.listen(Lan, 3_600_000);
    // Keepalives look for a new next hop in the first minutes.
    heard.retain(|(at, segment)| !(*at < 300_000 && segment == ". -1 ack 1000"));
    // RFC 9293, 3.8.3: not before 100 seconds.
    assert!(
        matches!(&heard[..], [(100_000.., reset)] if reset == "R. 0 ack 1000"),
        "{heard:?}"
    );
    g.has_ended(End::TimedOut);
}

#[test]
fn a_keepalive_reaches_the_far_host_only_when_nothing_is_owed() {
    let mut g = in_debt();
    g.takes(Lan, ". 999:1000 ack 0")
        .expect(&[". 0 ack 1000"], &[])
        .wait(100);
    g.takes(Wan, ". 0 ack 1000")
        .wait(60_000)
        .passes(Lan, ". 999:1000 ack 0")
        .wait(100);
    g.takes(Wan, ". 0 ack 1000").expect(&[". 0 ack 1000"], &[]);
}

#[test]
fn a_keepalive_that_must_pass_a_debt_loses_its_garbage_byte() {
    let mut g = in_debt();
    g.thaw();
    g.takes(Lan, ". 999:1000 ack 0")
        .expect(&[], &[". 999 ack 0"]);
}

#[test]
fn a_drained_flow_steps_aside_once_its_debt_is_paid() {
    let mut g = in_debt();
    g.relay.drain();
    g.listen(Lan, 100);
    assert_eq!(g.relay.flows(), 1);
    g.takes(Wan, ". 0 ack 1000").poll();
    g.passes(Lan, ". 1000:2000 ack 0").has_ended(End::Shutdown);
}

/// The host opposite `reader` has sent 2000 bytes and closed, and `reader` has room for half.
fn closed_before_a_slow(reader: Side) -> Gateway {
    let mut g = Gateway::spliced();
    g.takes(reader, ". 0 ack 0 win 1000")
        .takes(reader.other(), ". 0:1000 ack 0")
        .takes(reader.other(), "F. 1000:2000 ack 0")
        .poll();
    g.takes(reader, ". 0 ack 1000 win 0").listen(reader, 2000);
    g
}

/// The reader makes room, and acknowledges the rest with the FIN.
fn read_to_the_end(g: &mut Gateway, reader: Side) {
    g.takes(reader, ". 0 ack 1000 win 5000").listen(reader, 100);
    g.takes(reader, ". 0 ack 2001").poll();
}

#[test]
fn a_slow_readers_keepalives_are_answered_for_as_long_as_its_peer_would_have() {
    for reader in Side::BOTH {
        let mut g = closed_before_a_slow(reader);
        let heard = g.takes(reader, ". -1 ack 1000 win 0").listen(reader, 0);
        assert_eq!(heard.len(), 1);
        read_to_the_end(&mut g, reader);
        g.wait(59_000).takes(reader, ". -1 ack 2001").poll();
        g.wait(2000).passes(reader, ". -1 ack 2001");
        g.takes(reader.other(), "R 2001").has_ended(End::Reset);
    }
}

#[test]
fn a_reset_that_our_own_probe_drew_from_a_closed_host_goes_no_further() {
    for reader in Side::BOTH {
        let mut g = closed_before_a_slow(reader);
        g.takes(reader.other(), "R 2001");
        read_to_the_end(&mut g, reader);
        g.wait(1000).takes(reader, "F. 0 ack 2001").poll();
        let sent = g.takes(reader.other(), "R 2001").poll();
        let is_reset = |bytes| Packet::parse(bytes).unwrap().segment.flags.rst;
        assert!(matches!(&sent[..], [(to, ack)] if *to == reader && !is_reset(&ack.bytes)));
        g.has_ended(End::Closed);
    }
}

#[test]
fn an_abort_after_a_fin_still_reaches_the_other_host() {
    for reader in Side::BOTH {
        let mut g = closed_before_a_slow(reader);
        g.takes(reader.other(), "R. 2001 ack 0");
        read_to_the_end(&mut g, reader);
        g.has_ended(End::Reset);
    }
}

#[test]
fn a_host_may_refuse_a_fin_for_as_long_as_its_window_is_closed() {
    for reader in Side::BOTH {
        let mut g = Gateway::spliced();
        g.takes(reader, ". 0 ack 0 win 0")
            .takes(reader.other(), "F. 0 ack 0");
        for _ in 0..3600 {
            if !g.listen(reader, 1000).is_empty() {
                g.takes(reader, ". 0 ack 0 win 0");
            }
        }
        let heard = g.takes(reader, ". 0 ack 0 win 5000").listen(reader, 0);
        assert!(matches!(&heard[..], [(_, fin)] if fin == "F. 0 ack 0"));
    }
}

//! How a connection comes to be spliced, and what each leg takes over from its hosts.

use crate::support::gateway::Gateway;
use longhaul::relay::Bypass;
use longhaul::wire::Side::{Lan, Wan};
use longhaul::wire::{Framing, Side, Verdict};

#[test]
fn the_handshake_is_end_to_end_from_either_side() {
    for client in Side::BOTH {
        let mut g = Gateway::new(Framing::Ip);
        g.passes(client, "S -1")
            .wait(100)
            .passes(client.other(), "S. -1 ack 0")
            .wait(100);
        assert_eq!(g.relay.flows(), 0);
        assert_eq!(
            g.takes(client, ". 0 ack 0").listen(client.other(), 5000),
            [(200, ". 0 ack 0".into())]
        );
        g.takes(Lan, ". 0:1000 ack 0")
            .expect(&[". 0 ack 1000"], &[". 0:1000 ack 0"]);
        assert_eq!(g.relay.stats().destinations[0].flows, 1);
    }
}

#[test]
fn nothing_is_spliced_without_both_syns() {
    for seen in [
        &[(Lan, "S -1")][..],
        &[(Wan, "S. -1 ack 0")],
        &[(Lan, "S -1"), (Wan, "S. -1 ack 1")],
        &[(Lan, "S -1"), (Wan, "R. 0 ack 0")],
    ] {
        let mut g = Gateway::new(Framing::Ip);
        for &(from, text) in seen {
            g.passes(from, text);
        }
        g.passes(Lan, ". 0 ack 0")
            .passes(Lan, ". 0:1000 ack 0")
            .wait(60_000);
        let stats = g.relay.stats();
        assert_eq!(
            (
                g.relay.flows(),
                stats.pending_handshakes,
                stats.unspliced_bytes.wan
            ),
            (0, 0, 1000)
        );
    }
}

#[test]
fn a_repeated_syn_ack_gets_the_lost_ack_again() {
    Gateway::spliced()
        .wait(1000)
        .passes(Wan, "S. -1 ack 0")
        .expect(&[], &[". 0 ack 0"]);
}

#[test]
fn options_that_a_splice_would_break_leave_the_connection_alone() {
    for (kind, reason) in [
        (19, Bypass::Signed),
        (30, Bypass::Multipath),
        (200, Bypass::UnknownOption),
    ] {
        let mut g = Gateway::new(Framing::Ip);
        for (from, text) in [(Lan, "S -1"), (Wan, "S. -1 ack 0"), (Lan, ". 0 ack 0")] {
            let bytes = g.packet(from, text).with_options(&[kind, 4, 0, 0]);
            assert_eq!(g.show(from, bytes), Verdict::Pass);
        }
        assert_eq!(g.wait(60_000).relay.stats().bypassed.get(reason), 1);
    }
}

#[test]
fn windows_are_scaled_only_if_both_hosts_offer_it() {
    // RFC 7323, 2.2.
    for (lan, sent) in [
        (Some(2), &[". 0:1000 ack 0", ". 1000:2000 ack 0"][..]),
        (None, &[". 0:1000 ack 0"]),
    ] {
        let mut g = Gateway::new(Framing::Ip);
        (g.offers.lan.scale, g.offers.wan.scale) = (lan, Some(1));
        g.open();
        g.takes(Wan, ". 0 ack 0 win 1000");
        for text in [". 0:1000 ack 0", ". 1000:2000 ack 0", ". 2000:3000 ack 0"] {
            g.takes(Lan, text);
        }
        g.expect(&[". 0 ack 3000"], sent);
    }
}

#[test]
fn each_leg_borrows_the_other_hosts_latest_timestamp() {
    let mut g = Gateway::new(Framing::Ip);
    g.passes(Lan, "S -1 ts 100 0")
        .wait(100)
        .passes(Wan, "S. -1 ack 0 ts 900 100")
        .wait(1);
    g.takes(Lan, ". 0 ack 0 ts 201 900")
        .expect(&[], &[". 0 ack 0 ts 201 900"])
        .wait(50);
    g.takes(Wan, ". 0 ack 0 ts 900 201")
        .takes(Lan, ". 0:500 ack 0 ts 251 900");
    g.expect(&[". 0 ack 500 ts 900 251"], &[". 0:500 ack 0 ts 251 900"])
        .wait(100);
    g.takes(Wan, ". 0:300 ack 500 ts 1100 251");
    g.expect(
        &[". 0:300 ack 500 ts 1100 251"],
        &[". 500 ack 300 ts 251 1100"],
    );
}

#[test]
fn the_answer_decides_on_ecn_when_a_repeated_syn_no_longer_asks() {
    // After ten seconds the first SYN has been forgotten.
    for (client, pause) in Side::BOTH.into_iter().zip([1000, 16_000]) {
        let (mut g, server) = (Gateway::new(Framing::Ip), client.other());
        g.passes(client, "SEW -1")
            .passes(server, "SE. -1 ack 0")
            .wait(pause)
            .passes(client, "S -1")
            .passes(server, "SE. -1 ack 0")
            .takes(client, ". 0 ack 0")
            .poll();
        for (host, text) in [(client, ". 0:1000 ack 0 ce"), (server, ". 0:1000 ack 0 ce")] {
            let heard = g.takes(host, text).listen(host, 0);
            assert!(heard[0].1.starts_with("E."), "{heard:?}");
        }
    }
}

//! What the gateway says to a host unasked, and in whose name it answers.

use crate::support::gateway::Gateway;
use longhaul::relay::End;
use longhaul::wire::Side::{Lan, Wan};
use longhaul::wire::{Framing, Side};

#[test]
fn a_server_that_may_have_sent_a_cookie_hears_only_the_first_number() {
    for client in Side::BOTH {
        let mut g = opened_by(client);
        let heard = g
            .takes(client, ". 0:300 ack 0")
            .listen(client.other(), 60_000);
        assert!(heard.len() > 3);
        assert!(
            heard.iter().all(|(_, it)| it == ". 0:300 ack 0"),
            "{heard:?}"
        );
    }
}

#[test]
fn a_short_first_request_is_acknowledged_when_the_server_has_it() {
    for client in Side::BOTH {
        let mut g = opened_by(client);
        let heard = g.takes(client, ". 0:900 ack 0").listen(client, 100);
        assert!(
            heard.iter().all(|(_, it)| it.ends_with("ack 0")),
            "{heard:?}"
        );
        let heard = g.takes(client.other(), ". 0 ack 900").listen(client, 0);
        assert!(matches!(&heard[..], [(_, ack)] if ack == ". 0 ack 900"));
    }
}

#[test]
fn keepalives_go_unanswered_while_the_far_host_is_silent() {
    for source in Side::BOTH {
        let mut g = in_debt(source);
        let is_answered =
            |g: &mut Gateway| !g.takes(source, ". 999 ack 0").listen(source, 0).is_empty();
        assert!(is_answered(&mut g));
        g.listen(source, 5000);
        assert!(!is_answered(&mut g));
        g.takes(source.other(), ". 0 ack 500").poll();
        assert!(is_answered(&mut g));
    }
}

#[test]
fn after_the_link_was_down_the_lan_host_is_told_nothing_until_it_speaks() {
    for has_gap in [false, true] {
        let mut g = in_debt(Lan);
        g.relay.lose_link();
        if has_gap {
            g.thaw();
        }
        for ack in [0, 0, 0, 500] {
            assert_eq!(g.listen(Lan, 3000), []);
            g.takes(Wan, &format!(". 0 ack {ack}"));
        }
        let resent = g.listen(Wan, 3000);
        assert!(
            resent.iter().any(|(_, it)| it.contains(":1000")),
            "{resent:?}"
        );
        assert_eq!(g.takes(Wan, ". 0 ack 1000").listen(Lan, 60_000), []);
    }
}

#[test]
fn a_reset_that_only_our_keepalive_has_drawn_ends_nothing() {
    for source in Side::BOTH {
        let mut g = in_debt(source);
        assert!(!g.listen(source, 5000).is_empty());
        g.takes(source, "R 1000")
            .takes(source.other(), ". 0 ack 1000");
        g.wait(60_000).takes(source, ". 1000:2000 ack 0");
        assert!(!g.listen(source, 30).is_empty());
        g.takes(source.other(), ". 0 ack 2000")
            .takes(source, "R 2000");
        g.has_ended(End::Reset);
    }
}

#[test]
fn a_host_that_wants_its_ports_again_is_believed_during_an_outage() {
    for source in Side::BOTH {
        let mut g = in_debt(source);
        g.listen(source, 5000);
        g.takes(source, "S 5000").poll();
        g.takes(source, "R 1000")
            .takes(source, "S 5000")
            .listen(source, 11_000);
        g.has_ended(End::Reset);
    }
}

fn opened_by(client: Side) -> Gateway {
    let mut g = Gateway::new(Framing::Ip);
    g.passes(client, "S -1").wait(50);
    g.passes(client.other(), "S. -1 ack 0").wait(50);
    g.takes(client, ". 0 ack 0").poll();
    g
}

/// It has acknowledged 1,000 bytes from `source`, which the other host has not.
fn in_debt(source: Side) -> Gateway {
    let mut g = opened_by(source);
    g.takes(source.other(), ". 0 ack 0");
    g.takes(source, ". 0:1000 ack 0").listen(source, 30);
    g
}

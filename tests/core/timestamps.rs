//! Borrowed timestamps across long silences, and the receive window without any.

use crate::common::frames::Packet;
use crate::support::exchange::Exchange;
use crate::support::gateway::Gateway;
use longhaul::relay::{Policy, Settings};
use longhaul::units::Size;
use longhaul::wire::Side::{Lan, Wan};
use longhaul::wire::{Framing, Side};

const FIRST: &str = ". 0:500 ack 0";

/// The `quiet` host's clock stands at `clock`, and the other's at 900.
fn spliced(quiet: Side, clock: u32) -> Gateway {
    let mut g = Gateway::new(Framing::Ip);
    g.passes(quiet, &format!("S -1 ts {clock} 0"))
        .passes(quiet.other(), &format!("S. -1 ack 0 ts 900 {clock}"))
        .takes(quiet, &format!(". 0 ack 0 ts {clock} 900"))
        .poll();
    g.takes(quiet.other(), &format!(". 0 ack 0 ts 900 {clock}"));
    g
}

/// Expects `text` to go to `side`, and an ACK to the other host.
#[track_caller]
fn expect_data(g: &mut Gateway, side: Side, text: &str, ack: &str) {
    match side {
        Lan => g.expect(&[text], &[ack]),
        Wan => g.expect(&[ack], &[text]),
    };
}

#[test]
fn a_clock_that_has_run_past_half_its_range_is_followed_in_two_steps() {
    for quiet in Side::BOTH {
        let (mut g, other) = (spliced(quiet, 1000), quiet.other());
        // Our ACK has the quiet host's last TSval, which the other host takes for a fresh one.
        g.wait(50 * 60_000)
            .takes(other, ". 0:500 ack 0 ts 901 1000");
        expect_data(&mut g, quiet, FIRST, ". 0 ack 500 ts 1000 901");
        g.takes(quiet, ". 0:500 ack 500 ts 3000001000 901");
        let half_way = ". 0:500 ack 500 ts 1500001000 901";
        expect_data(&mut g, other, half_way, ". 500 ack 500");
        g.takes(other, ". 500 ack 500 ts 902 1500001000");
        g.takes(quiet, ". 500:1000 ack 500 ts 3000001001 901");
        let caught_up = ". 500:1000 ack 500 ts 3000001001 902";
        expect_data(&mut g, other, caught_up, ". 500 ack 1000");
    }
}

#[test]
fn any_timestamp_may_follow_a_zero_in_the_handshake() {
    for host in Side::BOTH {
        let mut g = spliced(host, 0);
        g.takes(host, ". 0:500 ack 0 ts 4000000000 900");
        expect_data(&mut g, host.other(), FIRST, ". 0 ack 500 ts 900 4000000000");
    }
}

/// Linux takes only its SYN-ACK's TSval as the echo of a segment that completes a handshake.
#[test]
fn a_server_behind_a_syn_proxy_gets_the_echo_of_its_syn_ack_until_it_has_taken_something() {
    for client in Side::BOTH {
        let (mut g, server) = (Gateway::new(Framing::Ip), client.other());
        g.passes(client, "S -1 ts 100 0")
            .passes(server, "S. -1 ack 0 win 0 ts 900 100");
        g.takes(client, ". 0 ack 0 ts 100 900").poll();
        g.takes(server, ". 0 ack 0 ts 900 100")
            .takes(server, ". 0 ack 0 ts 901 100");
        g.takes(client, ". 0:500 ack 0 ts 100 900");
        expect_data(&mut g, server, ". 0:500 ack 0 ts 100 900", ". 0 ack 500");
        g.takes(server, ". 0 ack 500 ts 902 100");
        g.takes(client, ". 500:1000 ack 0 ts 101 901");
        expect_data(
            &mut g,
            server,
            ". 500:1000 ack 0 ts 101 902",
            ". 0 ack 1000",
        );
    }
}

#[test]
fn an_ack_that_has_waited_for_memory_gives_no_rtt_sample() {
    for source in Side::BOTH {
        let mut g = spliced(source, 100);
        g.takes(source.other(), ". 0 ack 0 win 0 ts 900 100");
        let set_memory = |g: &mut Gateway, bytes| {
            let mut settings = Settings::default();
            settings.limits.memory = Size::from_bytes(bytes);
            g.relay.reload(Policy::new(settings).into());
        };
        set_memory(&mut g, 64 << 10);
        for start in (0..60_000).step_by(900) {
            g.takes(
                source,
                &format!(". {start}:{} ack 0 ts 101 900", start + 900),
            )
            .poll();
        }
        g.listen(source, 100);
        set_memory(&mut g, 64 << 20);
        let sent = g.takes(source.other(), ". 0 ack 0 win 0 ts 901 100").poll();
        let (_, ack) = sent.iter().find(|(to, _)| *to == source).expect("an ACK");
        let option = Packet::parse(&ack.bytes).unwrap().segment.timestamp;
        assert_eq!(option.map(|it| it.echo), Some(0));
    }
}

#[test]
fn without_timestamps_the_receiver_times_its_window() {
    let mut t = Exchange::new(|setup| setup.receive_window = 4000);
    for round in 0..30 {
        let (start, end) = (round * 4000, round * 4000 + 4000);
        for at in (start..end).step_by(1000) {
            t.feed(&format!(". {at}:{} ack 0", at + 1000));
        }
        let edge = t.leg.receiver.next() + 4000;
        t.leg.receiver.set_edge(t.now, edge);
        t.poll();
        t.wait(400);
    }
    // The handshake took 100 ms.
    assert!((390..=400).contains(&t.leg.receive_rtt().total_millis()));
}

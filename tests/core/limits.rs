//! The relay's tables when they are full, and segments from someone who knows only the ports.

use crate::common::frames::{Packet, sole_relay};
use crate::support::ended;
use crate::support::gateway::Gateway;
use longhaul::relay::{Bypass, Discard, End, Limits, Policy, Settings};
use longhaul::units::Size;
use longhaul::wire::Side::{self, Lan, Wan};
use longhaul::wire::{Framing, Link};

fn limited(adjust: impl FnOnce(&mut Limits)) -> Gateway {
    let mut settings = Settings::default();
    adjust(&mut settings.limits);
    with_settings(settings)
}

fn with_settings(settings: Settings) -> Gateway {
    let link = Link {
        framing: Framing::Ip,
        mtu: 1500,
        offload: false,
    };
    let mut g = Gateway::new(link.framing);
    g.relay = sole_relay(settings, link);
    g
}

/// A handshake on other ports. It says nothing of whether that is spliced.
fn shake_hands(g: &mut Gateway, connection: u16) {
    g.connection = connection;
    g.passes(Lan, "S -1").passes(Wan, "S. -1 ack 0");
    g.sees(Lan, ". 0 ack 0");
    g.poll();
}

#[test]
fn only_an_idle_flow_makes_way_for_a_new_one() {
    let mut g = limited(|limits| limits.max_flows = 1);
    g.open();
    shake_hands(g.wait(29_000), 1);
    g.passes(Lan, ". 0:1000 ack 0");
    assert_eq!(g.relay.stats().bypassed.get(Bypass::MaxFlows), 1);

    shake_hands(g.wait(2000), 2);
    assert_eq!(ended(&g.relay, End::Evicted), 1);
    g.takes(Lan, ". 0:1000 ack 0").listen(Wan, 60_000);

    // The flow is as silent as the first was, but it owes.
    shake_hands(&mut g, 3);
    assert_eq!(g.relay.stats().bypassed.get(Bypass::MaxFlows), 2);
    g.connection = 0;
    g.passes(Lan, ". 0:1000 ack 0");
}

/// The only place is held by a flow with added ECN, whose hosts have just been sent keepalives.
fn asked_to_make_way() -> Gateway {
    let mut settings = Settings::default();
    (settings.limits.max_flows, settings.default.ecn) = (1, Some(true));
    let mut g = with_settings(settings);
    g.takes(Lan, "S -1").takes(Wan, "SE. -1 ack 0");
    g.takes(Lan, ". 0 ack 0").poll();
    g.wait(31_000).connection = 1;
    g.passes(Lan, "S -1").passes(Wan, "S. -1 ack 0");
    g.passes(Lan, ". 0 ack 0")
        .expect(&[". -1 ack 0"], &[". -1 ack 0"]);
    g.connection = 0;
    g
}

#[test]
fn a_flow_with_added_ecn_makes_way_only_if_one_of_its_hosts_is_gone() {
    for (answering, evicted) in [(&[][..], 1), (&[Lan], 1), (&[Wan], 1), (&[Lan, Wan], 0)] {
        let mut g = asked_to_make_way();
        for &host in answering {
            g.takes(host, ". 0 ack 0");
        }
        shake_hands(g.wait(4000), 2);
        assert_eq!(ended(&g.relay, End::Evicted), evicted, "{answering:?}");
    }
    for forgetful in Side::BOTH {
        let mut g = asked_to_make_way();
        g.takes(forgetful, "R 0").expect(&[], &[]);
        shake_hands(&mut g, 2);
        assert_eq!(ended(&g.relay, End::Evicted), 1);
    }
}

#[test]
fn a_flood_of_syns_is_capped_and_its_memory_given_back() {
    let mut g = Gateway::new(Framing::Ip);
    let cap = Limits::default().max_handshakes as u64;
    let heap = allocation_counter::measure(|| {
        for connection in 0..20_000 {
            g.connection = connection;
            g.passes(Wan, "S -1");
        }
        let stats = g.relay.stats();
        assert_eq!(stats.pending_handshakes, cap);
        assert_eq!(stats.bypassed.get(Bypass::MaxHandshakes), 20_000 - cap);
        g.wait(11_000);
    });
    println!("{heap:?}");
    assert!(heap.bytes_max < 10 << 20 && heap.bytes_current < 1 << 20);
    g.open();
}

#[test]
fn flows_are_small_and_their_table_shrinks_when_they_go() {
    const FLOWS: u16 = 5000;
    let mut g = Gateway::new(Framing::Ip);
    let heap = allocation_counter::measure(|| {
        (0..FLOWS).for_each(|connection| shake_hands(&mut g, connection));
        assert_eq!(g.relay.flows(), usize::from(FLOWS));
        for connection in 0..FLOWS {
            g.connection = connection;
            g.takes(Lan, "R 0").poll();
        }
    });
    println!("{heap:?}");
    assert!(heap.bytes_max < u64::from(FLOWS) * 4096 && heap.bytes_current < 400 << 10);
}

#[test]
fn a_tiny_mss_is_not_spliced() {
    let mut g = Gateway::new(Framing::Ip);
    g.offers.wan.mss = Some(48);
    shake_hands(&mut g, 0);
    assert_eq!(g.relay.stats().bypassed.get(Bypass::TinyMss), 1);
    g.passes(Lan, ". 0:48 ack 0");
}

#[test]
fn more_flows_than_the_memory_covers_are_promised_only_what_their_readers_take() {
    for source in Side::BOTH {
        let mut g = limited(|limits| limits.memory = Size::from_bytes(512 << 10));
        let promises = [0, 1, 2, 3, 4, 5].map(|connection| {
            g.connection = connection;
            g.passes(Lan, "S -1 win 3000")
                .passes(Wan, "S. -1 ack 0 win 3000");
            g.sees(Lan, ". 0 ack 0 win 3000");
            g.takes(source, ". 0:1000 ack 0 win 3000");
            let (_, frame) = g.poll().into_iter().rfind(|(to, _)| *to == source).unwrap();
            Packet::parse(&frame.bytes).unwrap().segment.window
        });
        assert!(promises[3] > 30_000 && promises[4] < 6000, "{promises:?}");
    }
}

#[test]
fn data_that_finds_no_room_is_answered_with_a_window_that_is_closed_until_a_probe() {
    for source in Side::BOTH {
        let mut g = limited(|limits| limits.memory = Size::from_bytes(96 << 10));
        g.open();
        g.takes(source.other(), ". 0 ack 0 win 0");
        let answer = |g: &mut Gateway| {
            let (_, frame) = g.poll().into_iter().rfind(|(to, _)| *to == source)?;
            Some(Packet::parse(&frame.bytes)?.segment)
        };
        // A second connection leaves less room than the first has been promised.
        shake_hands(&mut g, 1);
        g.takes(source.other(), ". 0 ack 0 win 0");
        for (connection, start) in (0..2).flat_map(|it| (0..60).map(move |n| (it, n * 1000))) {
            g.connection = connection;
            g.takes(source, &format!(". {start}:{} ack 0", start + 1000))
                .poll();
        }
        let closed = answer(g.takes(source, ". 60000:61000 ack 0")).expect("an answer");
        assert_eq!(closed.window, 0);
        assert!(g.relay.stats().discarded.get(Discard::Memory) > 0);
        g.connection = 0;
        g.takes(source, "R 60000")
            .takes(source.other(), "R 0")
            .poll();
        g.connection = 1;
        let restart = answer(g.takes(source.other(), ". 0 ack 0")).expect("an update");
        assert_eq!((restart.window, restart.ack), (0, closed.ack + 1000));
        let next = 60_000 - (g.packet(source, ". 60000").segment.seq - restart.ack);
        g.takes(source, &format!(". {next}:{} ack 0", next + 1000));
        g.now += smoltcp::time::Duration::from_millis(30);
        assert_eq!(answer(&mut g).expect("an ACK").window, 0);
        let probe = format!(". {} ack 0", next + 999);
        assert!(answer(g.takes(source, &probe)).expect("an answer").window > 0);
    }
}

#[test]
fn data_above_a_hole_is_not_kept_for_ever() {
    let mut g = Gateway::spliced();
    g.takes(Wan, ". 5000:6000 ack 0").poll();
    g.wait(600_000).listen(Wan, 3_600_000);
    g.has_ended(End::Memory);
}

#[test]
fn nor_does_it_keep_a_flow_from_stepping_aside_for_ever() {
    let mut g = Gateway::spliced();
    g.takes(Wan, ". 5000:6000 ack 0").poll();
    g.relay.drain();
    g.listen(Wan, 3_600_000);
    g.has_ended(End::Shutdown);
}

#[test]
fn a_flow_that_steps_aside_does_not_wait_for_a_hole_that_it_has_no_room_to_fill() {
    let mut g = Gateway::spliced();
    g.takes(Lan, ". 9000:10000 ack 0").poll();
    let mut settings = Settings::default();
    settings.limits.memory = Size::from_bytes(8192);
    g.relay.reload(Policy::new(settings).into());
    g.relay.drain();
    g.poll();
    g.passes(Lan, ". 0:1000 ack 0").has_ended(End::Shutdown);
}

#[test]
fn a_forged_handshake_that_fails_does_not_end_the_real_connection() {
    let mut g = Gateway::spliced();
    g.passes(Wan, "S 123456");
    g.takes(Lan, ". 0:1000 ack 0").poll();
    for text in ["SR 123457", "R 123457"] {
        g.takes(Wan, text).expect(&[], &[]);
    }
    g.wait(300).expect(&[], &[". 0:1000 ack 0"]);
}

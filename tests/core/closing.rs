//! The ways in which a spliced connection ends.

use longhaul::relay::End;
use longhaul::relay::Side::{Lan, Wan};

use crate::support::gateway::Gateway;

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
    g.relay.missed_frames();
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

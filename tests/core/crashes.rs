//! Whole connections through a relay that keeps state, and is killed, restarted or frozen.

use fastrand::Rng;
use smoltcp::time::Duration;

use crate::support::case::{Case, for_each_seed};
use crate::support::network::{Network, Wire};
use crate::support::supervisor::{Crash, Supervisor};
use longhaul::relay::PAGE;
use longhaul::units::Size;
use longhaul::wire::Side;

const DOWNTIMES: [Duration; 4] = [
    Duration::ZERO,
    Duration::from_millis(7),
    Duration::from_millis(300),
    Duration::from_secs(10),
];

#[test]
fn a_crash_at_any_step_of_an_exchange_loses_nothing() {
    let mut rescued = 0;
    for seed in 0..12 {
        let mut case = Case::draw(seed);
        (case.hosts.lan.writes, case.hosts.wan.writes) = (14_000, 6000);
        let steps = survive(&mut case, [])
            .supervisor
            .unwrap()
            .storage
            .content()
            .steps;
        for after in 0..steps {
            let downtime = DOWNTIMES[(after + seed) as usize % DOWNTIMES.len()];
            println!("seed {seed}, step {after}");
            let network = survive(&mut case, [Crash { after, downtime }]);
            rescued += network.relays[0].stats().rescued_bytes;
        }
    }
    assert!(rescued > 1_000_000, "{rescued}");
}

#[test]
fn crash_upon_crash_loses_nothing() {
    for_each_seed(|case| {
        let mut rng = Rng::with_seed(!case.seed);
        let crash = |_| Crash {
            after: (rng.f64() * 11.0).exp2() as u64,
            downtime: DOWNTIMES[rng.usize(..DOWNTIMES.len())],
        };
        survive(case, Vec::from_iter((0..8).map(crash)));
    });
}

#[test]
fn a_full_directory_or_scarce_memory_costs_no_byte_in_a_crash() {
    for_each_seed(|case| {
        let mut rng = Rng::with_seed(!case.seed);
        if rng.bool() {
            case.settings.limits.memory = Size::from_bytes(32 << 10 << rng.u8(..3));
        }
        let crash = Crash {
            after: rng.u64(..1500),
            downtime: DOWNTIMES[rng.usize(..DOWNTIMES.len())],
        };
        let mut network = supervised(case, [crash]);
        storage(&network).content().room = Some(PAGE * rng.usize(1..8));
        case.finish(&mut network);
    });
}

#[test]
fn a_stop_may_leave_its_bytes_to_a_successor_at_any_moment() {
    for_each_seed(|case| {
        let mut rng = Rng::with_seed(!case.seed);
        let mut network = supervised(case, []);
        for _ in 0..3 {
            pass_time(&mut network, case.wires[1].delay * rng.u32(1..200) / 10);
            network.with_relay(1, |relay, _, _| relay.drain());
            pass_time(&mut network, case.wires[1].delay * rng.u32(..30) / 10);
            network.with_relay(1, |relay, now, sink| {
                relay.hand_over(now, sink);
                relay.abort(now, sink);
                relay.close();
            });
            let successor = network.now + DOWNTIMES[rng.usize(..3)];
            network
                .supervisor
                .as_mut()
                .unwrap()
                .bury(&network.relays[0], successor);
            network.run_until(successor);
        }
        case.finish(&mut network);
    });
}

#[test]
fn a_busy_flow_is_spliced_again_after_a_crash_and_after_frames_have_gone_around() {
    for_each_seed(|case| {
        let (source, is_crash) = (Side::BOTH[case.seed as usize % 2], case.seed % 4 < 2);
        case.wires.truncate(2);
        case.wires = Vec::from_iter(
            case.wires
                .iter()
                .zip([1000, 5])
                .map(|(wire, mbit)| Wire::clean(mbit, wire.delay)),
        );
        (case.hosts[source].writes, case.hosts[source.other()].writes) = (400_000, 0);
        let mut network = supervised(case, []);
        pass_time(
            &mut network,
            case.wires[1].delay * 6 + Duration::from_millis(50),
        );
        let now = network.now;
        match is_crash {
            true => network
                .supervisor
                .as_mut()
                .unwrap()
                .bury(&network.relays[0], now),
            false => drop(network.with_relay(1, |relay, now, sink| relay.missed_frames(now, sink))),
        }
        case.finish(&mut network);
        let stats = network.relays[0].stats();
        assert_eq!(stats.taken_up, 1);
        assert!(stats.unspliced_bytes[source.other()] < 350_000, "{stats:?}");
    });
}

fn supervised(case: &mut Case, crashes: impl IntoIterator<Item = Crash>) -> Network {
    (case.hosts.lan.forgets, case.hosts.wan.forgets) = (true, true);
    let mut network = case.network();
    network.supervisor = Some(Supervisor::new(crashes, &case.settings, case.link));
    network
}

fn survive(case: &mut Case, crashes: impl IntoIterator<Item = Crash>) -> Network {
    let mut network = supervised(case, crashes);
    case.finish(&mut network);
    network
}

fn storage(network: &Network) -> &crate::support::storage::Storage {
    &network.supervisor.as_ref().unwrap().storage
}

fn pass_time(network: &mut Network, span: Duration) {
    let end = network.now + span;
    network.run_until(end);
    network.now = end;
}

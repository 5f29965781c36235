//! The metrics of the gateway as a whole.

use prometheus::proto::MetricFamily;

use super::family::Family;
use crate::daemon::logging;
use crate::daemon::snapshot::Snapshot;
use crate::port::Phase;
use crate::port::kernel::conntrack;
use crate::relay::{ReasonCounts, Side};

pub fn families(snapshot: &Snapshot) -> Vec<MetricFamily> {
    [relay, state, port, workers, daemon]
        .iter()
        .flat_map(|part| part(snapshot))
        .collect()
}

fn relay(snapshot: &Snapshot) -> Vec<MetricFamily> {
    let Snapshot { relay, limits, .. } = snapshot;
    vec![
        by_reason(
            "longhaul_flows_bypassed_total",
            "Connections that passed without being spliced.",
            &relay.bypassed,
        ),
        by_reason(
            "longhaul_discarded_segments_total",
            "Segments of spliced connections that were thrown away.",
            &relay.discarded,
        ),
        by_leg(
            "longhaul_unspliced_bytes_total",
            "TCP payload that was captured and passed on to a leg unchanged.",
            |side| relay.unspliced_bytes[side],
        ),
        gauge(
            "longhaul_flows_limit",
            "The most connections that may be spliced at one time.",
            limits.max_flows as f64,
        ),
        gauge(
            "longhaul_pending_handshakes",
            "Handshakes that have begun and not finished.",
            relay.pending_handshakes as f64,
        ),
        gauge(
            "longhaul_buffer_bytes",
            "Memory that the flows' buffers hold.",
            relay.buffer_bytes as f64,
        ),
        gauge(
            "longhaul_buffer_limit_bytes",
            "The most memory that the flows' buffers may hold.",
            limits.memory.bytes() as f64,
        ),
    ]
}

fn state(snapshot: &Snapshot) -> Vec<MetricFamily> {
    let relay = &snapshot.relay;
    vec![
        counter(
            "longhaul_flows_taken_up_total",
            "Connections that were spliced in mid-stream.",
            relay.taken_up as f64,
        ),
        counter(
            "longhaul_rescued_bytes_total",
            "Bytes that an earlier process had acknowledged, and that their destination still lacked.",
            relay.rescued_bytes as f64,
        ),
        gauge(
            "longhaul_dormant_connections",
            "Connections that pass unspliced, and whose terms are kept.",
            relay.dormant as f64,
        ),
        gauge(
            "longhaul_state_bytes",
            "Memory that the state directory holds for connections and owed bytes.",
            relay.journal_bytes as f64,
        ),
        counter(
            "longhaul_state_shortages_total",
            "Times that the state directory had no room.",
            relay.journal_shortages as f64,
        ),
        counter(
            "longhaul_conntrack_update_failures_total",
            "Times that conntrack's window check could not be turned off for a connection.",
            conntrack::failed_updates().count as f64,
        ),
        gauge(
            "longhaul_state_unusable",
            "1 if state.directory is set, and the gateway runs without it.",
            relay.lacks_journal.into(),
        ),
    ]
}

fn port(snapshot: &Snapshot) -> Vec<MetricFamily> {
    let traffic = &snapshot.traffic;
    let mut dropped = Family::new(
        "longhaul_port_dropped_frames_total",
        "Frames lost between the kernel and the gateway.",
    );
    for side in Side::BOTH {
        for (reason, count) in [
            ("queue_full", snapshot.overflows[side]),
            ("read_failed", traffic[side].unreadable),
            ("write_failed", traffic[side].refused),
            ("handover_full", traffic[side].crowded_out),
        ] {
            dropped.counter(&[("leg", side.label()), ("reason", reason)], count as f64);
        }
    }
    let mut uncaptured = Family::new(
        "longhaul_uncaptured_bytes_total",
        "Bytes that went to a leg without leaving the kernel, with their headers.",
    );
    for ((to, protocol), &bytes) in &snapshot.uncaptured {
        uncaptured.counter(
            &[("leg", to.label()), ("protocol", protocol.label())],
            bytes as f64,
        );
    }
    vec![
        dropped.finish(),
        uncaptured.finish(),
        gauge(
            "longhaul_ready",
            "1 while /readyz answers 200.",
            (snapshot.phase == Phase::Capturing).into(),
        ),
        by_leg(
            "longhaul_port_received_frames_total",
            "Frames captured from a leg.",
            |side| traffic[side].received_frames,
        ),
        by_leg(
            "longhaul_port_sent_frames_total",
            "Frames sent to a leg.",
            |side| traffic[side].sent_frames,
        ),
        counter(
            "longhaul_port_capture_lapses_total",
            "Times that the capture ran out because the gateway stalled.",
            snapshot.lapses as f64,
        ),
        Family::new(
            "longhaul_loop_lag_seconds",
            "The time of each turn of the packet loop, less the sleep that it asked for.",
        )
        .histogram(&[], &snapshot.lag)
        .finish(),
    ]
}

fn workers(snapshot: &Snapshot) -> Vec<MetricFamily> {
    let mut flows = Family::new(
        "longhaul_worker_flows_active",
        "Connections that a worker has spliced now.",
    );
    let mut received = Family::new(
        "longhaul_worker_received_frames_total",
        "Frames that a worker took from its queues.",
    );
    let mut handed = Family::new(
        "longhaul_worker_handed_over_frames_total",
        "Frames that a worker sent on to another.",
    );
    for (worker, load) in snapshot.workers.iter().enumerate() {
        let (worker, mut both) = (worker.to_string(), load.traffic.lan);
        both += load.traffic.wan;
        let labels = [("worker", &*worker)];
        flows.gauge(&labels, load.flows as f64);
        received.counter(&labels, both.received_frames as f64);
        handed.counter(&labels, both.handed_over as f64);
    }
    vec![flows.finish(), received.finish(), handed.finish()]
}

fn daemon(snapshot: &Snapshot) -> Vec<MetricFamily> {
    let reloads = snapshot.reloads;
    vec![
        Family::new(
            "longhaul_build_info",
            "Always 1; the label has the version.",
        )
        .gauge(&[("version", env!("CARGO_PKG_VERSION"))], 1.0)
        .finish(),
        Family::new(
            "longhaul_config_reloads_total",
            "Times that the settings were read again.",
        )
        .counter(&[("result", "applied")], reloads.applied as f64)
        .counter(&[("result", "rejected")], reloads.rejected as f64)
        .finish(),
        gauge(
            "longhaul_config_rejected",
            "1 from a rejected reload until the next one that is applied.",
            reloads.last_was_rejected.into(),
        ),
        counter(
            "longhaul_log_lines_dropped_total",
            "Log lines that came too often, or found no reader.",
            logging::dropped_lines() as f64,
        ),
    ]
}

fn by_reason<R: Copy + PartialEq + std::fmt::Display, const N: usize>(
    name: &str,
    help: &str,
    tally: &ReasonCounts<R, N>,
) -> MetricFamily {
    let mut family = Family::new(name, help);
    for (reason, count) in tally.iter() {
        family.counter(&[("reason", &reason.to_string())], count as f64);
    }
    family.finish()
}

fn by_leg(name: &str, help: &str, value: impl Fn(Side) -> u64) -> MetricFamily {
    let mut family = Family::new(name, help);
    for side in Side::BOTH {
        family.counter(&[("leg", side.label())], value(side) as f64);
    }
    family.finish()
}

fn counter(name: &str, help: &str, value: f64) -> MetricFamily {
    Family::new(name, help).counter(&[], value).finish()
}

fn gauge(name: &str, help: &str, value: f64) -> MetricFamily {
    Family::new(name, help).gauge(&[], value).finish()
}

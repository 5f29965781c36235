//! The metrics of the gateway as a whole.

use std::iter::zip;

use super::family::{By, Series, by_leg, metrics};
use crate::daemon::logging;
use crate::daemon::snapshot::{Snapshot, WorkerStats};
use crate::port::kernel::conntrack;
use crate::port::{Phase, Protocol};

metrics! {
    GATEWAY of it: Snapshot;
    /// Connections that passed without being spliced.
    longhaul_flows_bypassed_total: By("reason", it.relay.bypassed.iter()),
    /// Segments of spliced connections that were thrown away.
    longhaul_discarded_segments_total: By("reason", it.relay.discarded.iter()),
    /// TCP payload that was captured and passed on to a leg unchanged.
    longhaul_unspliced_bytes_total: by_leg(|to| it.relay.unspliced_bytes[to]),
    /// The most connections that may be spliced at one time.
    longhaul_flows_limit: it.limits.max_flows as f64,
    /// Handshakes that have begun and not finished.
    longhaul_pending_handshakes: it.relay.pending_handshakes,
    /// Memory that the flows' buffers hold.
    longhaul_buffer_bytes: it.relay.buffer_bytes,
    /// The most memory that the flows' buffers may hold.
    longhaul_buffer_limit_bytes: it.limits.memory.bytes(),
    /// Connections that were spliced in mid-stream.
    longhaul_flows_taken_up_total: it.relay.taken_up,
    /// Bytes that an earlier process had acknowledged, and that their destination still lacked.
    longhaul_rescued_bytes_total: it.relay.rescued_bytes,
    /// Connections that pass unspliced, and whose terms are kept.
    longhaul_dormant_connections: it.relay.dormant,
    /// Memory that the state directory holds for connections and owed bytes.
    longhaul_state_bytes: it.relay.journal_bytes,
    /// Times that the state directory had no room.
    longhaul_state_shortages_total: it.relay.journal_shortages,
    /// Times that conntrack's window check could not be turned off for a connection.
    longhaul_conntrack_update_failures_total: conntrack::failed_updates().count,
    /// 1 if state.directory is set, and the gateway runs without it.
    longhaul_state_unusable: f64::from(it.relay.lacks_journal),
    /// Frames lost between the kernel and the gateway.
    longhaul_port_dropped_frames_total: by_leg(|side| By("reason", it.dropped_frames(side))),
    /// Bytes that went to a leg without leaving the kernel, with their headers.
    longhaul_uncaptured_bytes_total: by_leg(|to| By("protocol", zip(Protocol::ALL, it.uncaptured[to]))),
    /// 1 while /readyz answers 200.
    longhaul_ready: f64::from(it.phase == Phase::Capturing),
    /// Frames captured from a leg.
    longhaul_port_received_frames_total: by_leg(|side| it.traffic[side].received_frames),
    /// Frames sent to a leg.
    longhaul_port_sent_frames_total: by_leg(|side| it.traffic[side].sent_frames),
    /// Times that the capture ran out because the gateway stalled.
    longhaul_port_capture_lapses_total: it.lapses,
    /// The time of each turn of the packet loop, less the sleep that it asked for.
    longhaul_loop_lag_seconds: &it.lag,
    /// Connections that a worker has spliced now.
    longhaul_worker_flows_active: by_worker(it, |worker| worker.flows),
    /// Frames that a worker took from its queues.
    longhaul_worker_received_frames_total: by_worker(it, |worker| worker.traffic.received_frames),
    /// Frames that a worker sent on to another.
    longhaul_worker_handed_over_frames_total: by_worker(it, |worker| worker.traffic.handed_over),
    /// Always 1; the label has the version.
    longhaul_build_info: By("version", [(env!("CARGO_PKG_VERSION"), 1.0)]),
    /// Times that the settings were read again.
    longhaul_config_reloads_total:
        By("result", [("applied", it.reloads.applied), ("rejected", it.reloads.rejected)]),
    /// 1 from a rejected reload until the next one that is applied.
    longhaul_config_rejected: f64::from(it.reloads.last_was_rejected),
    /// Log lines that came too often, or found no reader.
    longhaul_log_lines_dropped_total: logging::dropped_lines(),
}

fn by_worker(snapshot: &Snapshot, count: fn(&WorkerStats) -> u64) -> impl Series {
    By("worker", snapshot.workers.iter().map(count).enumerate())
}

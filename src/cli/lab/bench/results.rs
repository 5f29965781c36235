//! What `longhaul bench` prints.

use crate::cli::lab::workload;
use crate::cli::report::{Field, fields};
use crate::lab::case::{Case, Sharing, Workload};
use crate::lab::figures::Summary;
use crate::lab::link::Queue;
use crate::lab::path::Path;
use crate::lab::sender::Sender;
use crate::units::seconds;

pub fn legend(cases: &[Case]) -> String {
    let line = |it: &Case| format!("{}: {}, {}\n", it.path_name, it.path, queue(&it.path));
    let mut lines = Vec::from_iter(cases.iter().map(line));
    lines.dedup();
    let workload = cases.first().map(|it| workload::legend(&it.workload));
    lines.concat() + "\n" + &workload.unwrap_or_default()
}

pub fn rows(case: &Case, summary: &Summary) -> Vec<Vec<Field>> {
    let (run, path) = (&summary.medians, &case.path);
    let (runs, note) = (summary.runs as u64, run.is_late().then_some("late"));
    let name = fields! { "path" "Path": case.path_name, };
    let conditions = fields! {
        "rate_mbit" "": (path.rate.mbit(), 0),
        "rtt_ms" "": (seconds(path.rtt) * 1e3, 0),
        "loss" "": (path.outbound_loss.get(), 0),
        "buffer_bytes" "": path.outbound().buffer.bytes(),
        "queue" "": queue(path),
    };
    let Workload::Bulk { flows, .. } = case.workload else {
        let duration = fields! { "duration_s" "": (seconds(case.duration), 0), };
        let head = [name, workload::sender_fields(case), conditions, duration].concat();
        let tail = fields! { "runs" "Runs": runs, "note" "Note": note, };
        let rows = workload::rows(case, summary).into_iter();
        return rows.map(|it| [&head[..], &it, &tail].concat()).collect();
    };
    let senders = fields! {
        "sender" "Sender": case.sender.to_string(),
        "rival" "Rival": case.rival.map(|it| Sender::Direct(it).to_string()),
    };
    let outcome = fields! {
        "flows" "": flows,
        "duration_s" "": (seconds(case.duration), 0),
        "goodput_mbit" "Mbit/s": (run.goodput_mbit, 2),
        "goodput_min_mbit" "": (summary.goodput_range[0], 2),
        "goodput_max_mbit" "": (summary.goodput_range[1], 2),
        "rival_mbit" "Rival's": (run.rival_mbit, 2),
        "rival_percent" "Rival %": (run.rival_share().map(|share| 100.0 * share), 1),
        "retransmissions" "Resent": (run.retransmissions, 0),
        "queue_drops" "Dropped": (run.queue_drops, 0),
        "marks" "Marked": (run.marks, 0),
        "queueing_ms" "Queue ms": (run.queueing_ms, 1),
        "jain_index" "Jain": (run.jain, 3),
        "goodput_cov" "CoV": (run.goodput_variation, 3),
        "arrival_cov" "Wire CoV": (run.variation, 3),
        "completion_s" "Then s": (run.completion_s, 2),
        "runs" "Runs": runs,
        "late_percent" "": (100.0 * run.late, 1),
        "note" "Note": note,
        "bottleneck" "Bottleneck": (case.sharing != Sharing::None).then_some("shared"),
    };
    vec![[name, senders, conditions, outcome].concat()]
}

fn queue(path: &Path) -> &'static str {
    match path.queue {
        Queue::DropTail => "drop-tail",
        Queue::Red(_) => "red",
        Queue::MarkOnly(_) => "mark-only",
    }
}

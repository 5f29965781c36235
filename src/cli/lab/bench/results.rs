//! What `longhaul bench` prints.

use crate::cli::lab::workload;
use crate::cli::report::{Cell, Field};
use crate::lab::case::{Case, Sharing, Workload};
use crate::lab::emulator::LATE;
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

pub fn lateness(late: usize, runs: usize) -> String {
    format!(
        "warning: in {late} of {runs} runs this machine could not keep up, and the emulator \
         delivered many packets over {} ms late. Such runs count only where a case has no others, \
         and its row then says so. Use fewer --jobs, a slower path or an idle machine.",
        LATE.total_millis()
    )
}

pub fn rows(case: &Case, summary: &Summary) -> Vec<Vec<Field>> {
    let (name, path) = (
        vec![("path", "Path", Cell::text(case.path_name))],
        path_fields(&case.path),
    );
    let duration = ("duration_s", "", Cell::number(seconds(case.duration), 0));
    let runs = ("runs", "Runs", Cell::Count(summary.runs as u64));
    let note = summary.medians.is_late().then(|| Cell::text("late"));
    let note = ("note", "Note", note.unwrap_or(Cell::Empty));
    let Workload::Bulk { flows, .. } = case.workload else {
        let (head, tail) = (
            [name, workload::sender_fields(case), path, vec![duration]].concat(),
            [runs, note],
        );
        return workload::rows(case, summary)
            .iter()
            .map(|row| [&head, row, &tail[..]].concat())
            .collect();
    };
    let rival = case
        .rival
        .map(Sender::Direct)
        .map_or(Cell::Empty, Cell::text);
    let senders = vec![
        ("sender", "Sender", Cell::text(&case.sender)),
        ("rival", "Rival", rival),
    ];
    let load = vec![("flows", "", Cell::Count(flows.into())), duration];
    let late = (
        "late_percent",
        "",
        Cell::number(100.0 * summary.medians.late, 1),
    );
    let tail = vec![
        runs,
        late,
        note,
        workload::bottleneck_field(case.sharing != Sharing::None),
    ];
    vec![[name, senders, path, load, outcome(summary), tail].concat()]
}

fn path_fields(path: &Path) -> Vec<Field> {
    let exact = |value: f64| Cell::number(value, 0);
    vec![
        ("rate_mbit", "", exact(path.rate.mbit())),
        ("rtt_ms", "", exact(seconds(path.rtt) * 1e3)),
        ("loss", "", exact(path.outbound_loss.get())),
        (
            "buffer_bytes",
            "",
            Cell::Count(path.outbound().buffer.bytes()),
        ),
        ("queue", "", Cell::text(queue(path))),
    ]
}

fn outcome(summary: &Summary) -> Vec<Field> {
    let (run, [least, most]) = (&summary.medians, summary.goodput_range);
    let share = run.rival_share().map(|share| 100.0 * share);
    vec![
        ("goodput_mbit", "Mbit/s", Cell::number(run.goodput_mbit, 2)),
        ("goodput_min_mbit", "", Cell::number(least, 2)),
        ("goodput_max_mbit", "", Cell::number(most, 2)),
        ("rival_mbit", "Rival's", Cell::number(run.rival_mbit, 2)),
        ("rival_percent", "Rival %", Cell::number(share, 1)),
        (
            "retransmissions",
            "Resent",
            Cell::number(run.retransmissions, 0),
        ),
        ("queue_drops", "Dropped", Cell::number(run.queue_drops, 0)),
        ("marks", "Marked", Cell::number(run.marks, 0)),
        ("queueing_ms", "Queue ms", Cell::number(run.queueing_ms, 1)),
        ("jain_index", "Jain", Cell::number(run.jain, 3)),
        ("goodput_cov", "CoV", Cell::number(run.goodput_variation, 3)),
        ("arrival_cov", "Wire CoV", Cell::number(run.variation, 3)),
        ("completion_s", "Then s", Cell::number(run.completion_s, 2)),
    ]
}

fn queue(path: &Path) -> &'static str {
    match path.queue {
        Queue::DropTail => "drop-tail",
        Queue::Red(_) => "red",
        Queue::MarkOnly(_) => "mark-only",
    }
}

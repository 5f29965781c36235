//! What `longhaul bench` prints.

use crate::cli::lab::bottleneck_field;
use crate::cli::report::{Cell, Field, Report};
use crate::lab::bench::{Case, Sender, Summary};
use crate::lab::emulator::LATE;
use crate::lab::link::Queue;
use crate::lab::path::Path;
use crate::units::seconds;

pub fn name(case: &Case) -> String {
    let beside = rival(case).map(|rival| format!(" beside {rival}"));
    let (sender, path) = (&case.sender, case.path_name);
    format!("{sender}{} on {path}", beside.unwrap_or_default())
}

pub fn legend(paths: &[(&str, Path)]) -> String {
    let line = |(name, path): &(&str, Path)| format!("{name}: {path}, {}\n", queue(path));
    paths.iter().map(line).collect::<String>() + "\n"
}

pub fn lateness(late: usize, runs: usize) -> String {
    format!(
        "warning: in {late} of {runs} runs this machine could not keep up, and the emulator \
         delivered many packets over {} ms late. Such runs count only where a case has no others, \
         and its row then says so. Use fewer --jobs, a slower path or an idle machine.",
        LATE.total_millis()
    )
}

pub fn report(rows: &[(&Case, Summary)]) -> Report {
    let row = |(case, summary): &(&Case, Summary)| {
        let sharing = vec![bottleneck_field(case.shared_bottleneck)];
        [setting(case), outcome(summary), sharing].concat()
    };
    rows.iter().map(row).collect()
}

fn setting(case: &Case) -> Vec<Field> {
    let rival = rival(case).map_or(Cell::Empty, Cell::text);
    let mut fields = vec![
        ("path", "Path", Cell::text(case.path_name)),
        ("sender", "Sender", Cell::text(&case.sender)),
        ("rival", "Rival", rival),
    ];
    fields.extend(path_fields(&case.path));
    fields.push(("flows", "", Cell::Count(case.workload.flows.into())));
    fields.push(duration_field(case));
    fields
}

pub fn duration_field(case: &Case) -> Field {
    let duration = case.workload.duration.as_secs_f64();
    ("duration_s", "", Cell::number(duration, 0))
}

pub fn run_fields(runs: usize, is_late: bool) -> [Field; 2] {
    let note = is_late.then(|| Cell::text("late"));
    [
        ("runs", "Runs", Cell::Count(runs as u64)),
        ("note", "Note", note.unwrap_or(Cell::Empty)),
    ]
}

pub fn path_fields(path: &Path) -> Vec<Field> {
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
    let note = run.is_late().then(|| Cell::text("late"));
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
        ("jain_index", "Jain", Cell::number(run.jain_index, 3)),
        ("goodput_cov", "CoV", Cell::number(run.goodput_variation, 3)),
        (
            "arrival_cov",
            "Wire CoV",
            Cell::number(run.arrival_variation, 3),
        ),
        ("completion_s", "Then s", Cell::number(run.completion_s, 2)),
        ("runs", "Runs", Cell::Count(summary.runs as u64)),
        ("late_percent", "", Cell::number(100.0 * run.late, 1)),
        ("note", "Note", note.unwrap_or(Cell::Empty)),
    ]
}

fn rival(case: &Case) -> Option<Sender> {
    case.rival.map(Sender::Direct)
}

fn queue(path: &Path) -> &'static str {
    match path.queue {
        Queue::DropTail => "drop-tail",
        Queue::Red(_) => "red",
        Queue::MarkOnly(_) => "mark-only",
    }
}

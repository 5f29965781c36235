//! The report, as a table with a sentence for each path, or as JSON or CSV.

use anyhow::Result;
use serde::Serialize;

use super::advice::Finding;
use crate::cli::report::{Cell, Field, Format, Report};
use crate::observe::{DirectionReport, Limit, Observation};
use crate::units::{Fraction, seconds};

const MOST_ROWS: usize = 20;

#[derive(Serialize)]
struct Document<'a> {
    paths: Report,
    frames: u64,
    duration_seconds: f64,
    warnings: &'a [String],
}

pub fn render(
    observation: &Observation,
    findings: &[Finding<'_>],
    warnings: &[String],
    format: Format,
) -> Result<String> {
    match format {
        Format::Table => table(observation, findings),
        Format::Csv => Report::from_iter(findings.iter().map(record)).render(format),
        Format::Json => {
            let document = Document {
                paths: findings.iter().map(record).collect(),
                frames: observation.totals.frames,
                duration_seconds: seconds(observation.duration),
                warnings,
            };
            Ok(serde_json::to_string_pretty(&document)? + "\n")
        }
    }
}

fn table(observation: &Observation, findings: &[Finding<'_>]) -> Result<String> {
    let (frames, time) = (observation.totals.frames, seconds(observation.duration));
    if findings.is_empty() {
        return Ok(format!("There is no TCP or UDP in the {frames} frames.\n"));
    }
    let shown = &findings[..findings.len().min(MOST_ROWS)];
    let mut text = format!("{frames} frames in {time:.1} s\n\n");
    text += &Report::from_iter(shown.iter().map(row)).render(Format::Table)?;
    if findings.len() > shown.len() {
        let rest = findings.len() - shown.len();
        text += &format!("and {rest} quieter prefixes, which --format json or csv lists\n");
    }
    text += "\n";
    for finding in shown {
        text += &format!("{}: {}\n", finding.path.prefix, finding.sentence());
    }
    Ok(text)
}

fn row(finding: &Finding<'_>) -> Vec<Field> {
    let path = finding.path;
    let megabytes = |way: &DirectionReport| Cell::number(way.bytes() as f64 / 1e6, 1);
    let millis = |rtt: Option<_>| Cell::number(rtt.map(|rtt| seconds(rtt) * 1e3), 1);
    let busy_rate = path.busier().transfers.rate().map(|rate| rate.mbit());
    vec![
        ("", "Prefix", Cell::text(path.prefix)),
        ("", "Out MB", megabytes(&path.outbound)),
        ("", "In MB", megabytes(&path.inbound)),
        ("", "Least RTT ms", millis(path.min_rtt())),
        ("", "Typical", millis(path.typical_rtt())),
        ("", "Loss %", percent(path.loss())),
        ("", "Busy Mbit/s", Cell::number(busy_rate, 2)),
        ("", "Limit", limit(path.busier())),
    ]
}

fn record(finding: &Finding<'_>) -> Vec<Field> {
    let path = finding.path;
    let (outbound, inbound) = (&path.outbound, &path.inbound);
    let rtt = |rtt: Option<_>| Cell::number(rtt.map(seconds), 0);
    let rate = |way: &DirectionReport| {
        way.transfers
            .rate()
            .map_or(Cell::Empty, |it| Cell::Count(it.bits_per_second()))
    };
    let share = |limit| percent(path.busier().limits.share(limit).map(Fraction::new));
    let cells = [
        ("prefix", Cell::text(path.prefix)),
        ("min_rtt_seconds", rtt(path.min_rtt())),
        ("typical_rtt_seconds", rtt(path.typical_rtt())),
        ("loss_percent", percent(path.loss())),
        ("loss_out_percent", percent(outbound.loss())),
        ("loss_in_percent", percent(inbound.loss())),
        ("connections", Cell::Count(path.connections)),
        ("packets_out", Cell::Count(outbound.packets)),
        ("packets_in", Cell::Count(inbound.packets)),
        ("bytes_out", Cell::Count(outbound.bytes())),
        ("bytes_in", Cell::Count(inbound.bytes())),
        (
            "udp_bytes",
            Cell::Count(outbound.udp_bytes + inbound.udp_bytes),
        ),
        (
            "retransmissions",
            Cell::Count(outbound.retransmissions + inbound.retransmissions),
        ),
        ("busy_out_bits_per_second", rate(outbound)),
        ("busy_in_bits_per_second", rate(inbound)),
        ("limit", limit(path.busier())),
        ("network_percent", share(Limit::Network)),
        ("receiver_percent", share(Limit::Receiver)),
        ("application_percent", share(Limit::Application)),
        (
            "least_gain",
            Cell::number(finding.gain.map(|gain| gain.least), 0),
        ),
        (
            "most_gain",
            Cell::number(finding.gain.and_then(|gain| gain.most), 0),
        ),
        ("verdict", Cell::text(finding.label())),
        ("advice", Cell::Text(finding.sentence())),
    ];
    cells
        .into_iter()
        .map(|(key, cell)| (key, "", cell))
        .collect()
}

fn percent(fraction: Option<Fraction>) -> Cell {
    Cell::number(fraction.map(|it| 100.0 * it.get()), 2)
}

fn limit(way: &DirectionReport) -> Cell {
    way.limits
        .longest()
        .map_or(Cell::Empty, |limit| Cell::text(limit.label()))
}

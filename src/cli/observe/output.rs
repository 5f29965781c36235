//! The report, as a table with a sentence for each path, or as JSON or CSV.

use anyhow::Result;
use serde::Serialize;

use super::advice::Finding;
use crate::cli::report::{self, Field, Format, Object, fields, millions};
use crate::observe::{Limit, Observation};
use crate::units::{Fraction, Rate, seconds};

const MOST_ROWS: usize = 20;

#[derive(Serialize)]
struct Document<'a> {
    paths: Vec<Object>,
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
        Format::Table => Ok(table(observation, findings)),
        Format::Csv => report::render(findings.iter().map(record), format),
        Format::Json => {
            let document = Document {
                paths: findings.iter().map(record).map(Object).collect(),
                frames: observation.totals.frames,
                duration_seconds: seconds(observation.duration),
                warnings,
            };
            Ok(serde_json::to_string_pretty(&document)? + "\n")
        }
    }
}

fn table(observation: &Observation, findings: &[Finding<'_>]) -> String {
    let (frames, time) = (observation.totals.frames, seconds(observation.duration));
    if findings.is_empty() {
        return format!("There is no TCP or UDP in the {frames} frames.\n");
    }
    let shown = &findings[..findings.len().min(MOST_ROWS)];
    let mut text = format!("{frames} frames in {time:.1} s\n\n");
    text += &report::table(shown.iter().map(row));
    if findings.len() > shown.len() {
        let rest = findings.len() - shown.len();
        text += &format!("and {rest} quieter prefixes, which --format json or csv lists\n");
    }
    text += "\n";
    for finding in shown {
        text += &format!("{}: {}\n", finding.path.prefix, finding.sentence());
    }
    text
}

fn row(Finding { path, .. }: &Finding<'_>) -> Vec<Field> {
    let millis = |rtt: Option<_>| (rtt.map(|rtt| seconds(rtt) * 1e3), 1);
    fields! {
        "Prefix": path.prefix.to_string(),
        "Out MB": (millions(path.outbound.bytes()), 1),
        "In MB": (millions(path.inbound.bytes()), 1),
        "Least RTT ms": millis(path.min_rtt()),
        "Typical": millis(path.typical_rtt()),
        "Loss %": percent(path.loss()),
        "Busy Mbit/s": (path.busier().transfers.rate().map(Rate::mbit), 2),
        "Limit": path.busier().limits.longest().map(Limit::label),
    }
}

fn record(finding: &Finding<'_>) -> Vec<Field> {
    let path = finding.path;
    let (outbound, inbound) = (&path.outbound, &path.inbound);
    let share = |limit| percent(path.busier().limits.share(limit).map(Fraction::new));
    fields! {
        "prefix": path.prefix.to_string(),
        "min_rtt_seconds": (path.min_rtt().map(seconds), 0),
        "typical_rtt_seconds": (path.typical_rtt().map(seconds), 0),
        "loss_percent": percent(path.loss()),
        "loss_out_percent": percent(outbound.loss()),
        "loss_in_percent": percent(inbound.loss()),
        "connections": path.connections,
        "packets_out": outbound.packets,
        "packets_in": inbound.packets,
        "bytes_out": outbound.bytes(),
        "bytes_in": inbound.bytes(),
        "udp_bytes": outbound.udp_bytes + inbound.udp_bytes,
        "retransmissions": outbound.retransmissions + inbound.retransmissions,
        "busy_out_bits_per_second": outbound.transfers.rate().map(Rate::bits_per_second),
        "busy_in_bits_per_second": inbound.transfers.rate().map(Rate::bits_per_second),
        "limit": path.busier().limits.longest().map(Limit::label),
        "network_percent": share(Limit::Network),
        "receiver_percent": share(Limit::Receiver),
        "application_percent": share(Limit::Application),
        "least_gain": (finding.gain.map(|gain| gain.least), 0),
        "most_gain": (finding.gain.and_then(|gain| gain.most), 0),
        "verdict": finding.label(),
        "advice": finding.sentence(),
    }
}

fn percent(fraction: Option<Fraction>) -> (Option<f64>, usize) {
    (fraction.map(|it| 100.0 * it.get()), 2)
}

//! `longhaul status`.

use std::time::Duration;

use anyhow::Result;

use super::report::{self, Field, fields, millions};
use super::watch::WatchFlags;
use crate::daemon::links::Link;
use crate::daemon::logging::printable;
use crate::daemon::status::{Answer, Destination, Direction, Part, Status, Traffic};
use crate::relay::FlowInfo;

/// The lines of a screen, its columns, and those before an answer.
const HEIGHT: usize = 24;
const WIDTH: usize = 80;
const INDENT: usize = 10;
/// The rows of each table, if the screen has room. `flows` and `links` list the rest.
const MOST_ROWS: usize = 3;

pub fn run(flags: &WatchFlags) -> Result<()> {
    flags.show(("/status", "did not give its status"), screen, |_| None)
}

fn screen(status: &Status) -> String {
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let (version, interface) = (&status.version, &status.interface);
    let mut text = printable(&format!("Longhaul {version} on {interface}, up {uptime}")) + "\n\n";
    let answer = |it: &Answer| format!("{}. {}", it.headline, it.details.join(" "));
    text += &paragraph("Well?", &answer(&status.health));
    text += &paragraph("Helping?", &answer(&status.gain));
    let advice = status.advice.iter();
    let advice = advice.map(|it| format!("{} {}", it.finding, it.remedy));
    let nothing = status.advice.is_empty().then(|| "Nothing.".to_owned());
    for (index, advice) in advice.chain(nothing).enumerate() {
        text += &paragraph(if index == 0 { "Change?" } else { "" }, &advice);
    }
    text += &paragraph("Traffic", &shares(&status.traffic));
    let mut choices = (2..=MOST_ROWS).rev().map(|rows| tables(status, rows));
    let fitting = choices.find(|it| text.lines().count() + it.lines().count() < HEIGHT);
    text + &fitting.unwrap_or_else(|| tables(status, 1))
}

fn tables(status: &Status, most_rows: usize) -> String {
    let directions = [("Download", &status.download), ("Upload", &status.upload)];
    let tops: [Vec<_>; 3] = [
        status.destinations.rows.iter().map(destination).collect(),
        status.links.rows.iter().map(link).collect(),
        status.flows.rows.iter().map(flow).collect(),
    ];
    let tops = tops.into_iter().filter(|rows| !rows.is_empty());
    let tops = tops.map(|rows| format!("\n{}", report::table(rows.into_iter().take(most_rows))));
    format!("\n{}", report::table(directions.map(direction))) + &String::from_iter(tops)
}

/// The words of `text`, in lines beside the `label`.
fn paragraph(label: &str, text: &str) -> String {
    let mut lines = vec![format!("{label:<0$}", INDENT - 1)];
    for word in printable(text).split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < WIDTH => *line += &format!(" {word}"),
            _ => lines.push(format!("{:INDENT$}{word}", "")),
        }
    }
    lines.join("\n") + "\n"
}

fn shares(traffic: &Traffic) -> String {
    let all: f64 = traffic.bytes.iter().map(|it| it.count as f64).sum();
    let share = |it: &Part| {
        let share = 100.0 * it.count as f64 / all;
        (share >= 0.5).then(|| format!("{share:.0}% {}", it.id))
    };
    let shares = Vec::from_iter(traffic.bytes.iter().filter_map(share));
    let reasons = traffic.connections.iter().take(MOST_ROWS);
    let reasons = Vec::from_iter(reasons.map(|it| format!("{} {}", it.count, it.id)));
    match (shares.join(", "), reasons.join(", ")) {
        (shares, _) if shares.is_empty() => "None yet.".into(),
        (shares, reasons) if reasons.is_empty() => shares + ".",
        (shares, reasons) => format!("{shares}. Connections left alone: {reasons}."),
    }
}

fn direction((name, Direction { now, speed_up }): (&str, &Direction)) -> Vec<Field> {
    fields! {
        "Now": name,
        "Mbit/s": (millions(now.bits_per_second), 1),
        "RTT ms": (now.rtt_seconds.map(|it| f64::from(it) * 1e3), 0),
        "Loss %": (now.loss.map(|it| f64::from(it) * 100.0), 2),
        "Speed-up": (speed_up.map(|it| it.ratio), 1),
        "Transfers": speed_up.map(|it| format!("{} against {}", it.accelerated, it.control)),
    }
}

fn destination(it: &Destination) -> Vec<Field> {
    fields! {
        "Destination": printable(&it.name),
        "Algorithm": printable(&it.algorithm),
        "Flows": it.flows,
        "In Mbit/s": (millions(it.download.bits_per_second), 1),
        "Speed-up": (it.download.speed_up.map(|it| it.ratio), 1),
        "Out Mbit/s": (millions(it.upload.bits_per_second), 1),
        "Speed-up": (it.upload.speed_up.map(|it| it.ratio), 1),
    }
}

fn link(it: &Link) -> Vec<Field> {
    fields! {
        "Link": printable(it.prefix.as_ref().unwrap_or(&it.destination)),
        "Out Mbit/s": (millions(it.bits_per_second), 1),
        "Queue ms": (it.queue_seconds * 1e3, 0),
        "In queue ms": (it.download.as_ref().map(|it| it.queue_seconds * 1e3), 0),
        "Downloads": it.download.as_ref().map(|it| printable(&it.state)),
    }
}

fn flow(it: &FlowInfo) -> Vec<Field> {
    fields! {
        "LAN host": it.lan.host.to_string(),
        "WAN host": it.wan.host.to_string(),
        "In Mbit/s": (millions(it.download.bits_per_second), 1),
        "Out Mbit/s": (millions(it.wan.bits_per_second), 1),
    }
}

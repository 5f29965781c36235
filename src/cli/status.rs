//! `longhaul status`.

use std::time::Duration;

use anyhow::Result;

use super::report::{Cell, Field, Format, Report};
use super::watch::WatchFlags;
use crate::daemon::flows::Flow;
use crate::daemon::links::Link;
use crate::daemon::logging::printable;
use crate::daemon::status::{Answer, Destination, Direction, SpeedUp, Status, Traffic};

/// The lines of a screen, its columns, and those before an answer.
const HEIGHT: usize = 24;
const WIDTH: usize = 80;
const INDENT: usize = 10;
/// The rows of each table, if the screen has room. `flows` and `links` list the rest.
const MOST_ROWS: usize = 3;

pub fn run(flags: &WatchFlags) -> Result<()> {
    flags.show(("/status", "did not give its status"), screen, |_| None)
}

fn screen(status: &Status) -> Result<String> {
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let mut text = printable(&format!(
        "Longhaul {} on {}, up {uptime}",
        status.version, status.interface
    )) + "\n\n";
    let answer = |it: &Answer| format!("{}. {}", it.headline, it.details.join(" "));
    text += &paragraph("Well?", &answer(&status.health));
    text += &paragraph("Helping?", &answer(&status.gain));
    let advice = status
        .advice
        .iter()
        .map(|it| format!("{} {}", it.finding, it.remedy));
    let nothing = status.advice.is_empty().then(|| "Nothing.".to_owned());
    for (index, advice) in advice.chain(nothing).enumerate() {
        text += &paragraph(if index == 0 { "Change?" } else { "" }, &advice);
    }
    text += &paragraph("Traffic", &shares(&status.traffic));
    let mut lower = String::new();
    for rows in (1..=MOST_ROWS).rev() {
        lower = tables(status, rows)?;
        if text.lines().count() + lower.lines().count() < HEIGHT {
            break;
        }
    }
    Ok(text + &lower)
}

fn tables(status: &Status, most_rows: usize) -> Result<String> {
    let tables = [
        vec![
            direction("Download", &status.download),
            direction("Upload", &status.upload),
        ],
        status
            .destinations
            .rows
            .iter()
            .map(destination)
            .take(most_rows)
            .collect(),
        status.links.rows.iter().map(link).take(most_rows).collect(),
        status.flows.rows.iter().map(flow).take(most_rows).collect(),
    ];
    let render = |rows: Vec<_>| {
        Ok(format!(
            "\n{}",
            Report::from_iter(rows).render(Format::Table)?
        ))
    };
    tables
        .into_iter()
        .filter(|rows| !rows.is_empty())
        .map(render)
        .collect()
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
    let shares = traffic
        .bytes
        .iter()
        .map(|it| (it, 100.0 * it.count as f64 / all));
    let shares = shares
        .filter(|&(_, share)| share >= 0.5)
        .map(|(it, share)| format!("{share:.0}% {}", it.id));
    let (shares, reasons) = (
        Vec::from_iter(shares),
        traffic.connections.iter().take(MOST_ROWS),
    );
    let reasons = Vec::from_iter(reasons.map(|it| format!("{} {}", it.count, it.id)));
    match (shares.join(", "), reasons.join(", ")) {
        (shares, _) if shares.is_empty() => "None yet.".into(),
        (shares, reasons) if reasons.is_empty() => shares + ".",
        (shares, reasons) => format!("{shares}. Connections left alone: {reasons}."),
    }
}

fn direction(name: &str, direction: &Direction) -> Vec<Field> {
    let (now, speed_up) = (direction.now, direction.speed_up);
    let transfers =
        speed_up.map(|it| Cell::text(format!("{} against {}", it.accelerated, it.control)));
    fields([
        ("Now", Cell::text(name)),
        ("Mbit/s", megabits(now.bits_per_second)),
        (
            "RTT ms",
            Cell::number(now.rtt_seconds.map(|it| f64::from(it) * 1e3), 0),
        ),
        (
            "Loss %",
            Cell::number(now.loss.map(|it| f64::from(it) * 100.0), 2),
        ),
        ("Speed-up", ratio(speed_up)),
        ("Transfers", transfers.unwrap_or(Cell::Empty)),
    ])
}

fn destination(it: &Destination) -> Vec<Field> {
    fields([
        ("Destination", Cell::Text(printable(&it.name))),
        ("Algorithm", Cell::Text(printable(&it.algorithm))),
        ("Flows", Cell::Count(it.flows)),
        ("In Mbit/s", megabits(it.download.bits_per_second)),
        ("Speed-up", ratio(it.download.speed_up)),
        ("Out Mbit/s", megabits(it.upload.bits_per_second)),
        ("Speed-up", ratio(it.upload.speed_up)),
    ])
}

fn link(it: &Link) -> Vec<Field> {
    let inward = it.download.as_ref();
    fields([
        (
            "Link",
            Cell::Text(printable(it.prefix.as_ref().unwrap_or(&it.destination))),
        ),
        ("Out Mbit/s", megabits(it.bits_per_second)),
        ("Queue ms", Cell::number(it.queue_seconds * 1e3, 0)),
        (
            "In queue ms",
            Cell::number(inward.map(|it| it.queue_seconds * 1e3), 0),
        ),
        (
            "Downloads",
            inward.map_or(Cell::Empty, |it| Cell::Text(printable(&it.state))),
        ),
    ])
}

fn flow(it: &Flow) -> Vec<Field> {
    fields([
        ("LAN host", Cell::text(it.lan.host)),
        ("WAN host", Cell::text(it.wan.host)),
        ("In Mbit/s", megabits(it.download.bits_per_second)),
        ("Out Mbit/s", megabits(it.wan.bits_per_second)),
    ])
}

fn fields<const N: usize>(columns: [(&'static str, Cell); N]) -> Vec<Field> {
    columns
        .map(|(heading, cell)| (heading, heading, cell))
        .into()
}

fn megabits(bits_per_second: u64) -> Cell {
    Cell::number(bits_per_second as f64 / 1e6, 1)
}

fn ratio(speed_up: Option<SpeedUp>) -> Cell {
    Cell::number(speed_up.map(|it| it.ratio), 1)
}

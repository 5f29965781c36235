//! The section on the gateway's own cost.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::meter::Meter;
use super::page::Page;
use super::plot::Bars;

const FLAGS: &str = "bench --data-path --duration 1s --repeats 5 --format json --through";
const CONTENDERS: [(&str, &str); 4] = [
    ("forwarding", "Forwarding"),
    ("haproxy", "HAProxy"),
    ("haproxy-splice", "HAProxy, splice(2)"),
    ("gateway", "Longhaul"),
];
/// Each row's work, the unit of its figure, and its label.
const ROWS: [(&str, &str, &str); 9] = [
    ("up", "Mbit/s", "One upload"),
    ("down", "Mbit/s", "One download"),
    ("up-64", "Mbit/s", "64 uploads"),
    ("down-64", "Mbit/s", "64 downloads"),
    ("up-packets", "Mbit/s", "Upload, no offloads"),
    ("down-packets", "Mbit/s", "Download, no offloads"),
    ("short", "connections/s", "Short connections"),
    ("latency", "us p50", "A request and its reply"),
    ("udp", "datagrams/s", "UDP, which stays in the kernel"),
];

#[derive(Serialize, Deserialize)]
struct Row {
    work: String,
    through: String,
    unit: String,
    median: f64,
}

pub fn section(meter: &mut Meter, page: &mut Page) -> Result<()> {
    let (through, works) = (
        CONTENDERS.map(|it| it.0).join(","),
        ROWS.map(|it| it.0).join(","),
    );
    let flags = format!("{FLAGS} {through} --work {works},idle");
    let measured: Vec<Row> = meter.keep(flags.clone(), || {
        let output = Command::new(super::BINARY)
            .args(flags.split(' '))
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(output.status.success(), "longhaul {flags} failed");
        Ok(serde_json::from_slice(&output.stdout)?)
    })?;
    let figure = |work: &str, through: &str, unit: &str| {
        let is_wanted = |it: &&Row| [&it.work, &it.through, &it.unit] == [work, through, unit];
        measured.iter().find(is_wanted).map(|it| it.median)
    };
    page.say("## The data path");
    page.say(
        "Here virtual cables take the place of the emulated path, so the processor is the limit. The hosts share the cores with the proxy, \
         and Longhaul has one worker. HAProxy runs in `mode tcp` with its default threads and buffers. The proxies take turns, and each figure \
         is the median of five samples of 1 s, which can differ by a third. A short connection and a request each carry 1 KiB both ways.",
    );
    page.say("Longhaul seldom keeps up with the kernel's own forwarding. Its figure is bold where it is behind the better HAProxy.");
    let (mut rows, mut groups) = (Vec::new(), Vec::new());
    for (work, unit, label) in ROWS {
        let figures = CONTENDERS.map(|(through, _)| figure(work, through, unit));
        let own = figures[3].with_context(|| format!("there is no figure for {work}"))?;
        let speed = |figure: f64| {
            if work == "latency" {
                1.0 / figure
            } else {
                figure
            }
        };
        let best = figures[1..3]
            .iter()
            .flatten()
            .map(|&it| speed(it))
            .fold(0.0, f64::max);
        let mut row = vec![label.to_owned(), unit.replace("us p50", "µs")];
        row.extend(
            figures[..3]
                .iter()
                .map(|it| it.map_or(String::new(), |it| format!("{it:.0}"))),
        );
        row.push(page.judge(format!("{own:.0}"), (speed(own), best), || {
            format!(
                "{label} on the data path: Longhaul has {:.0}% of the better HAProxy's speed.",
                100.0 * speed(own) / best
            )
        }));
        rows.push(row);
        groups.extend((unit == "Mbit/s").then(|| {
            (
                label.to_owned(),
                figures.iter().flatten().map(|it| it / 1e3).collect(),
            )
        }));
    }
    let names = CONTENDERS.map(|it| it.1);
    page.plot(
        "data-path",
        &Bars {
            title: "Goodput over virtual cables, in Gbit/s",
            series: &names,
            groups,
            decimals: 1,
        },
    );
    page.table(&[&["Work", "Unit"], &names[..]].concat(), 2, rows);
    let idle =
        figure("idle", "gateway", "bytes/flow").context("there is no figure for idle flows")?;
    page.say(&format!(
        "Among 100,000 idle flows, each takes {:.1} KiB of the gateway's memory.",
        idle / 1024.0
    ));
    Ok(())
}

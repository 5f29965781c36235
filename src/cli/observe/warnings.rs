//! What makes a capture's figures less sure.

use std::cmp::Reverse;

use anyhow::{Result, bail};

use crate::observe::{DirectionReport, Observation, PathReport, Skipped, Totals};
use crate::units::{Rate, seconds};

/// A connection may seem this much faster than its link, by a burst or a rounded figure.
const RATE_TOLERANCE: f64 = 1.1;
/// A flaw is worth a warning if it touches one in this many frames or bytes.
const NOTABLE: u64 = 20;
const MOST_NAMED: usize = 8;

/// Fails if nothing at all could be read.
pub fn of(observation: &Observation, link_rate: Option<Rate>) -> Result<Vec<String>> {
    let Observation { paths, totals, .. } = observation;
    if let Some((cause @ Skipped::LinkType(_), count)) = totals.skipped.first_key_value()
        && *count == totals.frames
    {
        bail!(
            "the capture's link type is not supported: it has {cause}; capture on an interface \
             with Ethernet, PPP, Linux cooked, NFLOG, loopback or raw IP framing"
        );
    }
    let all = [
        unread(totals),
        copies(totals),
        timing(totals),
        missing_acks(paths),
        early_acks(paths),
        link_rate.and_then(|rate| contradicted_rate(paths, rate)),
    ];
    Ok(all.into_iter().flatten().collect())
}

fn unread(totals: &Totals) -> Option<String> {
    let mut kinds = Vec::from_iter(&totals.skipped);
    kinds.retain(|(it, _)| !it.is_housekeeping());
    kinds.sort_by_key(|&(_, count)| Reverse(count));
    let all: u64 = kinds.iter().map(|&(_, count)| count).sum();
    let named = kinds.iter().take(MOST_NAMED);
    let named = named.map(|(cause, count)| format!("{count} of {cause}"));
    let cure = match kinds.first()?.0 {
        Skipped::Short => "; capture with a snap length of 128 or more",
        Skipped::Headless => "",
        _ => "; if that carries TCP, capture on the interface where it is unwrapped",
    };
    let named = Vec::from_iter(named).join(", ");
    Some(format!(
        "{all} frames could not be read, and were left out: {named}{cure}"
    ))
}

fn copies(totals: &Totals) -> Option<String> {
    let count = totals.copied_frames;
    (count * NOTABLE > totals.frames).then(|| {
        format!(
            "{count} frames were duplicates, as a mirror port or `-i any` gives them, and were \
             left out; each packet counts once"
        )
    })
}

fn timing(totals: &Totals) -> Option<String> {
    match (totals.untimed_frames, totals.disorders) {
        (0, 0) => None,
        (0, count) => Some(format!(
            "the frames are too far out of time order to be sorted, so they count as {} captures; \
             if those overlap in time, sort them with reordercap",
            count + 1
        )),
        (count, _) => Some(format!(
            "{count} frames have no time, being simple packet blocks, so no RTT or rate comes from them"
        )),
    }
}

fn missing_acks(paths: &[PathReport]) -> Option<String> {
    let sum = |bytes: fn(&DirectionReport) -> u64| -> u64 {
        let ways = paths.iter().flat_map(|it| [&it.outbound, &it.inbound]);
        ways.map(bytes).sum()
    };
    let (lacking, all) = (sum(|it| it.bytes_without_acks), sum(|it| it.tcp_bytes));
    (lacking > all / NOTABLE).then(|| {
        format!(
            "most ACKs are missing for {:.0}% of the TCP data, so its RTTs and limits cannot be \
             trusted; capture both directions, at a place that all packets pass",
            100.0 * lacking as f64 / all as f64
        )
    })
}

fn early_acks(paths: &[PathReport]) -> Option<String> {
    let (path, hidden) = paths.iter().find_map(|it| Some((it, it.hidden_rtt()?)))?;
    let [near, far] = [path.min_rtt()?, hidden].map(|it| seconds(it) * 1e3);
    Some(format!(
        "something nearby acknowledges early, as a satellite modem's proxy does: data for {} is \
         acknowledged within {near:.1} ms, though the far host takes {far:.0} ms to answer",
        path.prefix
    ))
}

fn contradicted_rate(paths: &[PathReport], rate: Rate) -> Option<String> {
    let peak = paths.iter().map(|path| path.outbound.peak).max()?;
    (peak > rate * RATE_TOLERANCE)
        .then(|| format!("a connection sent {peak}, so --link-rate {rate} is too low"))
}

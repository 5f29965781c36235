//! `longhaul flows` and `longhaul links`.

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::report::{self, Field, fields, millions};
use super::watch::WatchFlags;
use crate::daemon::links::Link;
use crate::daemon::logging::printable;
use crate::daemon::ranking::{Filter, Listing};
use crate::relay::FlowInfo;

#[derive(Debug, clap::Args)]
pub struct Args<Q: clap::Args> {
    #[command(flatten)]
    query: Q,
    #[command(flatten)]
    watch: WatchFlags,
}

impl<Q: clap::Args + Filter<Shown: DeserializeOwned> + Serialize> Args<Q> {
    /// Prints a `row` for each item, and a line that says how many there are that are `counted`.
    pub fn show(&self, counted: &str, row: fn(&Q::Shown) -> Vec<Field>) -> Result<()> {
        let page = format!(
            "/{}?{}",
            Q::PLURAL,
            serde_urlencoded::to_string(&self.query)?
        );
        let failed = format!("did not list its {}", Q::PLURAL);
        let lay_out = |it: &Listing<_>| {
            let (total, matched, shown) = (it.total, it.matched, it.items.len());
            let table = (shown > 0).then(|| report::table(it.items.iter().map(row)));
            let summary = format!("{total} {counted}, {matched} matching, {shown} shown\n");
            table.unwrap_or_default() + &summary
        };
        self.watch
            .show((&page, &failed), lay_out, |it| it.warning.as_deref())
    }
}

/// What holds the upload back, or else what is being done about the download.
fn limit(flow: &FlowInfo) -> &str {
    let is_downloading = flow.download.bits_per_second > 0 && flow.idle_seconds < 1.0;
    let download = is_downloading.then(|| flow.download.state.as_deref().unwrap_or("download"));
    let upload = flow.wan.limited_by.as_deref();
    upload.or(download).unwrap_or("idle")
}

/// The RTT, the window and the retransmissions are those of the WAN leg.
pub fn flow(flow: &FlowInfo) -> Vec<Field> {
    let (lan, wan, download) = (&flow.lan, &flow.wan, &flow.download);
    fields! {
        "State": printable(&flow.state),
        "LAN host": lan.host.to_string(),
        "WAN host": wan.host.to_string(),
        "Destination": printable(&flow.destination),
        "Algorithm": printable(&flow.algorithm),
        "Age s": (flow.age_seconds, 0),
        "Idle s": (flow.idle_seconds, 0),
        "Out MB": (millions(wan.delivered_bytes), 2),
        "In MB": (millions(lan.delivered_bytes), 2),
        "Owed MB": (millions(lan.owed_bytes.saturating_add(wan.owed_bytes)), 2),
        "Mbit/s": (millions(wan.bits_per_second), 1),
        "In Mbit/s": (millions(download.bits_per_second), 1),
        "In queue ms": (download.queue_seconds.map(|it| it * 1e3), 1),
        "RTT ms": (wan.rtt_seconds * 1e3, 1),
        "Window": (wan.window_segments, 0),
        "Retrans": wan.retransmitted_segments,
        "Limit": printable(limit(flow)),
    }
}

pub fn link(link: &Link) -> Vec<Field> {
    let inward = link.download.as_ref();
    fields! {
        "Destination": printable(&link.destination),
        "Prefix": printable(link.prefix.as_deref().unwrap_or("-")),
        "Flows": link.flows,
        "Mbit/s": (millions(link.bits_per_second), 1),
        "RTT ms": (link.rtt_seconds * 1e3, 1),
        "Queue ms": (link.queue_seconds * 1e3, 1),
        "Loss %": (link.loss * 100.0, 2),
        "Out MB": (millions(link.delivered_bytes), 2),
        "In MB": (inward.map(|it| millions(it.delivered_bytes)), 2),
        "In Mbit/s": (inward.map(|it| millions(it.bits_per_second)), 1),
        "In queue ms": (inward.map(|it| it.queue_seconds * 1e3), 1),
        "Downloads": printable(inward.map_or("-", |it| &it.state)),
    }
}

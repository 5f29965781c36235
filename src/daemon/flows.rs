//! `/flows`: its query parameters, the selection of flows, and its JSON.

use std::net::SocketAddr;

use anyhow::{Result, bail};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::ranking::{self, Filter, is_named};
use crate::config::Choice;
use crate::relay::{FlowInfo, LegInfo, Rule, Side};
use crate::units::{Rate, seconds};
use crate::wire::Sides;

/// The parameters in the URL, which are also the flags of `longhaul flows`. Each filter narrows the others.
#[derive(Debug, Clone, Default, Serialize, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
pub struct Query {
    /// Only flows with a host at this address, or in this prefix
    #[arg(long, value_name = "PREFIX", value_parser = ranking::prefix)]
    pub host: Option<String>,
    /// Only flows with this port at either end
    #[arg(short, long)]
    pub port: Option<u16>,
    /// Only the flows of the rule with this name
    #[arg(short, long, value_name = "NAME")]
    pub destination: Option<String>,
    /// Only flows that run this algorithm
    #[arg(short, long, value_name = "NAME", value_parser = algorithm)]
    pub algorithm: Option<String>,
    /// What to sort by, largest first
    #[arg(short, long, value_name = "KEY", default_value = "bytes")]
    #[arg(ignore_case = true)]
    pub sort: Sort,
    #[arg(skip)]
    pub limit: Option<usize>,
}

/// The largest comes first.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Sort {
    #[default]
    Bytes,
    Rate,
    Rtt,
    Window,
    Retransmitted,
    Owed,
    Age,
    Idle,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Flow {
    pub destination: String,
    pub algorithm: String,
    pub state: String,
    /// The side whose host accepted the connection.
    pub server: String,
    pub age_seconds: f64,
    pub idle_seconds: f64,
    pub lan: Leg,
    pub wan: Leg,
    #[serde(default)]
    pub download: Download,
    #[serde(default)]
    pub background: bool,
}

/// What comes in from the WAN host.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Download {
    /// A mean over the last second or so.
    pub bits_per_second: u64,
    /// These are its link's, if that manages downloads.
    pub queue_seconds: Option<f64>,
    pub state: Option<String>,
}

/// What the gateway sends to one host.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Leg {
    pub host: SocketAddr,
    pub delivered_bytes: u64,
    pub owed_bytes: u64,
    pub in_flight_bytes: u64,
    /// What is in flight, over the RTT.
    pub bits_per_second: u64,
    pub rtt_seconds: f64,
    pub min_rtt_seconds: f64,
    pub window_segments: f64,
    pub mss: u32,
    pub receive_window_bytes: u64,
    pub retransmitted_segments: u64,
    pub limited_by: Option<String>,
    pub congestion_level: Option<f64>,
    pub increase_segments: Option<f64>,
    pub fair_share_segments: Option<f64>,
}

impl Filter for Query {
    type Item = FlowInfo;
    type Shown = Flow;
    const PLURAL: &str = "flows";
    const NAMED: &str = "destination";

    fn common(&self) -> (Option<&str>, Option<&str>, Option<usize>) {
        let destination = self.destination.as_deref();
        (self.host.as_deref(), destination, self.limit)
    }

    fn name_of(rule: &Rule) -> Option<&str> {
        Some(&rule.name)
    }

    fn key(&self, net: Option<IpNet>, flow: &FlowInfo) -> Option<u64> {
        let (hosts, Sides { lan, wan }) = ([flow.hosts.lan, flow.hosts.wan], &flow.legs);
        let has_port = |port| hosts.iter().any(|it| it.port() == port);
        let passes = net.is_none_or(|net| hosts.iter().any(|it| net.contains(&it.ip())))
            && self.port.is_none_or(has_port)
            && is_named(self.destination.as_deref(), &flow.destination)
            && is_named(self.algorithm.as_deref(), flow.algorithm);
        passes.then(|| match self.sort {
            Sort::Bytes => lan.delivered_bytes + wan.delivered_bytes,
            Sort::Rate => rate(wan) + flow.download.rate.bits_per_second(),
            Sort::Rtt => wan.sender.smoothed_rtt.total_micros(),
            Sort::Window => wan.sender.window as u64,
            Sort::Retransmitted => wan.retransmitted_segments,
            Sort::Owed => lan.owed_bytes + wan.owed_bytes,
            Sort::Age => flow.age.total_micros(),
            Sort::Idle => flow.idle.total_micros(),
        })
    }
}

impl From<&FlowInfo> for Flow {
    fn from(flow: &FlowInfo) -> Self {
        let leg = |side: Side| Leg::new(flow.hosts[side], &flow.legs[side]);
        let managed = flow.download.link.and_then(|it| Some((it.queue, it.hold?)));
        Self {
            download: Download {
                bits_per_second: flow.download.rate.bits_per_second(),
                queue_seconds: managed.map(|(queue, _)| seconds(queue)),
                state: managed.map(|(_, state)| state.label().into()),
            },
            background: flow.is_background,
            destination: flow.destination.to_string(),
            algorithm: flow.algorithm.into(),
            state: flow.state.into(),
            server: flow.server.label().into(),
            age_seconds: seconds(flow.age),
            idle_seconds: seconds(flow.idle),
            lan: leg(Side::Lan),
            wan: leg(Side::Wan),
        }
    }
}

impl Leg {
    fn new(host: SocketAddr, leg: &LegInfo) -> Self {
        let sender = &leg.sender;
        Self {
            host,
            delivered_bytes: leg.delivered_bytes,
            owed_bytes: leg.owed_bytes,
            in_flight_bytes: sender.in_flight,
            bits_per_second: rate(leg),
            rtt_seconds: seconds(sender.smoothed_rtt),
            min_rtt_seconds: seconds(sender.min_rtt),
            window_segments: sender.window,
            mss: sender.mss,
            receive_window_bytes: sender.peer_window,
            retransmitted_segments: leg.retransmitted_segments,
            limited_by: sender.limit.map(|limit| limit.label().into()),
            congestion_level: sender.internals.level,
            increase_segments: sender.internals.increase,
            fair_share_segments: sender.internals.fair_share,
        }
    }
}

fn rate(leg: &LegInfo) -> u64 {
    Rate::of(leg.sender.in_flight as f64, leg.sender.smoothed_rtt).bits_per_second()
}

fn algorithm(text: &str) -> Result<String> {
    match text.parse()? {
        Choice::Accelerate(name) => Ok(name.into()),
        Choice::Bypass => bail!("bypassed connections are not tracked, so none can be listed"),
    }
}

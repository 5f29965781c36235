//! `/flows`: its query parameters, the selection of flows, and its JSON.

use std::net::SocketAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::ranking::{Ranking, is_named, unknown_name};
use crate::config::values;
use crate::relay::{FlowInfo, LegInfo, Settings, Side};
use crate::units::{Rate, seconds};

/// The parameters in the URL. A flow has to pass every filter that is given.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Query {
    /// An address or a prefix, for either host.
    pub host: Option<String>,
    pub port: Option<u16>,
    pub destination: Option<String>,
    pub algorithm: Option<String>,
    pub sort: Sort,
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

#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    pub total: u64,
    /// Those that passed the filters, of which `flows` has the first.
    pub matched: u64,
    /// Why nothing can match.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    pub flows: Vec<Flow>,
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

pub struct Selection {
    query: Query,
    hosts: Option<IpNet>,
    ranking: Ranking<FlowInfo>,
}

impl Selection {
    /// The error tells the client what is wrong with its parameters.
    pub fn new(parameters: &str) -> anyhow::Result<Self> {
        let query: Query = serde_urlencoded::from_str(parameters)?;
        Ok(Self {
            ranking: Ranking::new("flows", query.limit)?,
            hosts: query.host.as_deref().map(values::prefix).transpose()?,
            query,
        })
    }

    pub fn offer(&mut self, flow: FlowInfo) {
        let key = self.admits(&flow).then(|| self.query.sort.key(&flow));
        self.ranking.offer(key, flow);
    }

    /// The number of flows in the answer, and the JSON of a [`Listing`].
    pub fn finish(
        self,
        settings: &Settings,
    ) -> (usize, impl Iterator<Item = String> + Send + use<>) {
        let wanted = self.query.destination.as_deref();
        let doubt = unknown_name("destination", wanted, settings, |rule| Some(&rule.name));
        self.ranking.finish(|it| Flow::from(it), doubt)
    }

    /// The number of flows that it was offered, and the first.
    pub fn into_best(self) -> (u64, Vec<Flow>) {
        let (total, best) = self.ranking.into_best();
        (total, best.map(|it| Flow::from(&it)).collect())
    }

    fn admits(&self, flow: &FlowInfo) -> bool {
        let hosts = [flow.hosts.lan, flow.hosts.wan];
        self.hosts
            .is_none_or(|net| hosts.iter().any(|host| net.contains(&host.ip())))
            && self
                .query
                .port
                .is_none_or(|port| hosts.iter().any(|host| host.port() == port))
            && is_named(self.query.destination.as_deref(), &flow.destination)
            && is_named(self.query.algorithm.as_deref(), flow.algorithm)
    }
}

impl Sort {
    fn key(self, flow: &FlowInfo) -> u64 {
        let (lan, wan) = (&flow.legs.lan, &flow.legs.wan);
        match self {
            Self::Bytes => lan.delivered_bytes + wan.delivered_bytes,
            Self::Rate => rate(wan) + flow.download.rate.bits_per_second(),
            Self::Rtt => wan.sender.smoothed_rtt.total_micros(),
            Self::Window => wan.sender.window as u64,
            Self::Retransmitted => wan.retransmitted_segments,
            Self::Owed => lan.owed_bytes + wan.owed_bytes,
            Self::Age => flow.age.total_micros(),
            Self::Idle => flow.idle.total_micros(),
        }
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

#[cfg(test)]
#[path = "../../tests/unit/daemon/flows.rs"]
mod tests;

//! `/links`: its query parameters, the selection of links, and its JSON.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use super::ranking::{self, DEFAULT_LIMIT, Filter, is_named};
use crate::relay::{LinkInfo, Rule};
use crate::tcp::LinkReport;
use crate::units::seconds;
use crate::wire::Side;

/// The parameters in the URL, which are also the flags of `longhaul links`. Each filter narrows the others.
#[derive(Debug, Clone, SmartDefault, Serialize, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
pub struct Query {
    /// Only the links of prefixes that hold this address, or overlap this prefix
    #[arg(long, value_name = "PREFIX", value_parser = ranking::prefix)]
    pub host: Option<String>,
    /// Only the links of the rule with this name, or those that rules share under it
    #[arg(short, long, value_name = "NAME")]
    pub destination: Option<String>,
    /// What to sort by, largest first
    #[arg(short, long, value_name = "KEY", default_value = "bytes")]
    #[arg(ignore_case = true)]
    pub sort: Sort,
    /// Show at most this many
    #[arg(short = 'n', long, value_name = "COUNT", default_value_t = DEFAULT_LIMIT)]
    #[default(DEFAULT_LIMIT)]
    pub limit: usize,
}

/// The largest comes first. All but the bytes and the flows are those of the way out.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Sort {
    #[default]
    Bytes,
    Rate,
    Rtt,
    Queue,
    Loss,
    Flows,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Link {
    pub destination: String,
    /// Only a link that `link_per_prefix` has made has one.
    pub prefix: Option<String>,
    pub flows: u64,
    /// These are of the way out. The rate is the one that the link is taken to carry.
    pub bits_per_second: u64,
    pub rtt_seconds: f64,
    pub queue_seconds: f64,
    pub wait_seconds: f64,
    /// The share of the bytes that has been lost since the link was made.
    pub loss: f64,
    /// All bytes count their headers.
    pub delivered_bytes: u64,
    pub lost_bytes: u64,
    pub circuit_breaker_tripped: bool,
    /// Only a link that manages downloads measures them.
    pub download: Option<Download>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Download {
    /// What has arrived lately.
    pub bits_per_second: u64,
    pub queue_seconds: f64,
    pub delivered_bytes: u64,
    pub state: String,
}

impl Filter for Query {
    type Item = LinkInfo;
    type Shown = Link;
    const PLURAL: &str = "links";
    const NAMED: &str = "link";

    fn common(&self) -> (Option<&str>, Option<&str>, usize) {
        let destination = self.destination.as_deref();
        (self.host.as_deref(), destination, self.limit)
    }

    fn name_of(rule: &Rule) -> Option<&str> {
        Side::any(|source| rule.pacing(source).is_some()).then(|| &**rule.link_name())
    }

    fn key(&self, net: Option<IpNet>, link: &LinkInfo) -> Option<u64> {
        let overlaps = |(one, other): (IpNet, IpNet)| one.contains(&other) || other.contains(&one);
        let passes = (net.is_none() || net.zip(link.id.prefix).is_some_and(overlaps))
            && is_named(self.destination.as_deref(), &link.id.name);
        let [out, inward] = Side::BOTH.map(|it| link.directions[it].unwrap_or_default());
        passes.then(|| match self.sort {
            Sort::Bytes => out.counts.delivered + inward.counts.delivered,
            Sort::Rate => out.rate.bits_per_second(),
            Sort::Rtt => out.rtt.total_micros(),
            Sort::Queue => out.queue.total_micros(),
            // The bits of a positive number sort as it does.
            Sort::Loss => out.counts.lost_share().to_bits(),
            Sort::Flows => link.flows as u64,
        })
    }
}

impl From<LinkInfo> for Link {
    fn from(link: LinkInfo) -> Self {
        let out = link.directions.lan.unwrap_or_default();
        Self {
            destination: link.id.name.to_string(),
            prefix: link.id.prefix.map(|it| it.to_string()),
            flows: link.flows as u64,
            bits_per_second: out.rate.bits_per_second(),
            rtt_seconds: seconds(out.rtt),
            queue_seconds: seconds(out.queue),
            wait_seconds: seconds(out.wait),
            loss: out.counts.lost_share(),
            delivered_bytes: out.counts.delivered,
            lost_bytes: out.counts.lost,
            circuit_breaker_tripped: out.is_tripped,
            download: link.directions.wan.and_then(Download::of),
        }
    }
}

impl Download {
    fn of(inward: LinkReport) -> Option<Self> {
        Some(Self {
            bits_per_second: inward.rate.bits_per_second(),
            queue_seconds: seconds(inward.queue),
            delivered_bytes: inward.counts.delivered,
            state: inward.hold?.label().into(),
        })
    }
}

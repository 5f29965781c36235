//! `/links`: its query parameters, the selection of links, and its JSON.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::ranking::{Ranking, is_named, unknown_name};
use crate::config::values;
use crate::relay::{LinkInfo, Settings, Side};
use crate::tcp::LinkReport;
use crate::units::seconds;

/// The parameters in the URL. A link has to pass every filter that is given.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Query {
    /// An address or a prefix that overlaps the link's.
    pub host: Option<String>,
    /// The name of the link, which is its rule's unless that names another.
    pub destination: Option<String>,
    pub sort: Sort,
    pub limit: Option<usize>,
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

#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    pub total: u64,
    /// Those that passed the filters, of which `links` has the first.
    pub matched: u64,
    /// Why nothing can match.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    pub links: Vec<Link>,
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

pub struct Selection {
    query: Query,
    hosts: Option<IpNet>,
    ranking: Ranking<LinkInfo>,
}

impl Selection {
    /// The error tells the client what is wrong with its parameters.
    pub fn new(parameters: &str) -> anyhow::Result<Self> {
        let query: Query = serde_urlencoded::from_str(parameters)?;
        Ok(Self {
            ranking: Ranking::new("links", query.limit)?,
            hosts: query.host.as_deref().map(values::prefix).transpose()?,
            query,
        })
    }

    pub fn offer(&mut self, link: LinkInfo) {
        let overlaps = |net: IpNet| {
            let prefix = link.id.prefix;
            prefix.is_some_and(|it| it.contains(&net) || net.contains(&it))
        };
        let is_wanted = self.hosts.is_none_or(overlaps)
            && is_named(self.query.destination.as_deref(), &link.id.name);
        let key = is_wanted.then(|| self.query.sort.key(&link));
        self.ranking.offer(key, link);
    }

    /// The number of links in the answer, and the JSON of a [`Listing`].
    pub fn finish(
        self,
        settings: &Settings,
    ) -> (usize, impl Iterator<Item = String> + Send + use<>) {
        let wanted = self.query.destination.as_deref();
        let doubt = unknown_name("link", wanted, settings, |rule| {
            rule.pacing(Side::Lan)
                .or(rule.pacing(Side::Wan))
                .map(|_| &**rule.link_name())
        });
        self.ranking.finish(|it| Link::from(it), doubt)
    }

    /// The number of links that it was offered, and the first.
    pub fn into_best(self) -> (u64, Vec<Link>) {
        let (total, best) = self.ranking.into_best();
        (total, best.map(|it| Link::from(&it)).collect())
    }
}

impl Sort {
    fn key(self, link: &LinkInfo) -> u64 {
        let [out, inward] =
            [link.directions.lan, link.directions.wan].map(Option::unwrap_or_default);
        match self {
            Self::Bytes => out.counts.delivered + inward.counts.delivered,
            Self::Rate => out.rate.bits_per_second(),
            Self::Rtt => out.rtt.total_micros(),
            Self::Queue => out.queue.total_micros(),
            // The bits of a positive number sort as it does.
            Self::Loss => out.counts.lost_share().to_bits(),
            Self::Flows => link.flows as u64,
        }
    }
}

impl From<&LinkInfo> for Link {
    fn from(link: &LinkInfo) -> Self {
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

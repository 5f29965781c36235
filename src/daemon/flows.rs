//! `/flows`: its query parameters, and the selection of flows.

use anyhow::{Result, bail};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use super::ranking::{self, DEFAULT_LIMIT, Filter, is_named};
use crate::config::Choice;
use crate::relay::{FlowInfo, Rule};

/// The parameters in the URL, which are also the flags of `longhaul flows`. Each filter narrows the others.
#[derive(Debug, Clone, SmartDefault, Serialize, Deserialize, clap::Args)]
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
    /// Show at most this many
    #[arg(short = 'n', long, value_name = "COUNT", default_value_t = DEFAULT_LIMIT)]
    #[default(DEFAULT_LIMIT)]
    pub limit: usize,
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

impl Filter for Query {
    type Item = FlowInfo;
    type Shown = FlowInfo;
    const PLURAL: &str = "flows";
    const NAMED: &str = "destination";

    fn common(&self) -> (Option<&str>, Option<&str>, usize) {
        let destination = self.destination.as_deref();
        (self.host.as_deref(), destination, self.limit)
    }

    fn name_of(rule: &Rule) -> Option<&str> {
        Some(&rule.name)
    }

    fn key(&self, net: Option<IpNet>, flow: &FlowInfo) -> Option<u64> {
        let (hosts, FlowInfo { lan, wan, .. }) = ([flow.lan.host, flow.wan.host], flow);
        let has_port = |port| hosts.iter().any(|it| it.port() == port);
        let passes = net.is_none_or(|net| hosts.iter().any(|it| net.contains(&it.ip())))
            && self.port.is_none_or(has_port)
            && is_named(self.destination.as_deref(), &flow.destination)
            && is_named(self.algorithm.as_deref(), &flow.algorithm);
        // The bits of a positive number sort as it does.
        passes.then(|| match self.sort {
            Sort::Bytes => lan.delivered_bytes + wan.delivered_bytes,
            Sort::Rate => wan.bits_per_second + flow.download.bits_per_second,
            Sort::Rtt => wan.rtt_seconds.to_bits(),
            Sort::Window => wan.window_segments.to_bits(),
            Sort::Retransmitted => wan.retransmitted_segments,
            Sort::Owed => lan.owed_bytes + wan.owed_bytes,
            Sort::Age => flow.age_seconds.to_bits(),
            Sort::Idle => flow.idle_seconds.to_bits(),
        })
    }
}

fn algorithm(text: &str) -> Result<String> {
    match text.parse()? {
        Choice::Accelerate(name) => Ok(name.into()),
        Choice::Bypass => bail!("bypassed connections are not tracked, so none can be listed"),
    }
}

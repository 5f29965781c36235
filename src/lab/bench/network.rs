//! A trial's network, with the gateways that its sender has, and what they count.

use std::{path, thread};

use anyhow::{Result, ensure};

use crate::congestion::Algorithm;
use crate::lab::case::{Case, Sharing, Workload};
use crate::lab::emulator::Traffic;
use crate::lab::gateway::Gateway;
use crate::lab::host::{Connection, Family, Host};
use crate::lab::joined;
use crate::lab::path::Path;
use crate::lab::sender::Sender;
use crate::lab::testbed::{NIC, Role, Testbed, Wan};

const SITE: &str = include_str!("../../../config/site.toml");
const HUB: &str = include_str!("../../../config/hub.toml");

pub struct Network<'a> {
    pub case: &'a Case,
    pub bed: Testbed,
    /// A cable has none.
    wan: Option<Wan>,
    /// The sender's comes first. A pair's second runs on the far host's own interface.
    gateways: Vec<Gateway>,
}

/// Counted since the network was built.
pub struct Totals {
    pub traffic: Traffic,
    pub retransmissions: u64,
}

impl<'a> Network<'a> {
    pub fn build(case: &'a Case, seed: u64, binary: &path::Path) -> Result<Self> {
        let (bed, wan) = match &case.path {
            path if *path == Path::CABLE => (Testbed::cabled(Role::Router)?, None),
            path => {
                Testbed::emulated(Role::Router, path, seed).map(|(bed, wan)| (bed, Some(wan)))?
            }
        };
        let senders = wan.iter().map(|it| &it.rival).chain([&bed.client]);
        senders
            .filter(|_| case.ecn)
            .try_for_each(Host::ask_for_ecn)?;
        let gateways = match &case.sender {
            Sender::Direct(_) => Vec::new(),
            Sender::Gateway(algorithm) => vec![bed.start_gateway(binary, &rule(case, algorithm))?],
            Sender::Pair(_) => vec![
                bed.start_gateway(binary, tables(HUB))?,
                Gateway::start(binary, &bed.server.namespace, NIC, tables(SITE))?,
            ],
        };
        Ok(Self {
            case,
            bed,
            wan,
            gateways,
        })
    }

    /// The sender's connections and then the rival's, each with its sending end as the opener. They
    /// are opened together, to wait for one round trip only.
    pub fn connect(&self) -> Result<Vec<Connection>> {
        let (case, [client, server]) = (self.case, &self.hosts());
        if let Workload::Browsing = case.workload {
            let mut ends = server.connect_to(client, Family::V4)?;
            std::mem::swap(&mut ends.opener, &mut ends.acceptor);
            return Ok(vec![ends]);
        }
        let rival = case.rival.zip(self.wan.as_ref());
        let rival = rival.map(|(linux, wan)| wan.rival.using(linux.label()));
        let hosts = [Some(client), rival.as_ref()].into_iter().flatten();
        let openers = hosts.flat_map(|host| std::iter::repeat_n(host, case.workload.count()));
        thread::scope(|scope| {
            let open = |host| scope.spawn(move || Host::connect_to(host, server, Family::V4));
            let opening: Vec<_> = openers.map(open).collect();
            opening.into_iter().map(|it| joined(it.join())).collect()
        })
    }

    /// The sending host and the far one.
    pub fn hosts(&self) -> [Host; 2] {
        [&self.bed.client, &self.bed.server].map(|it| it.using(self.case.sender.on_host().label()))
    }

    pub fn totals(&self) -> Result<Totals> {
        let traffic = self.wan.as_ref().map(|it| it.emulator.report());
        let name = "longhaul_retransmitted_segments_total";
        let retransmissions = match self.gateways.first() {
            None => self.bed.client.counter("TcpRetransSegs")?,
            Some(gateway) => gateway.metrics()?.total(name, &[("leg", "wan")])?,
        };
        Ok(Totals {
            traffic: traffic.transpose()?.unwrap_or_default(),
            retransmissions,
        })
    }

    /// Returns how often they have stalled. One that died or spliced fewer `flows` would make the
    /// comparison one of the host with itself.
    pub fn check_gateways(&mut self, flows: u64) -> Result<u64> {
        let check = |gateway: &mut Gateway| {
            gateway.process.ensure_running()?;
            let metrics = gateway.metrics()?;
            let (spliced, log) = (metrics.flows(), gateway.process.log());
            ensure!(
                spliced >= flows,
                "the gateway spliced {spliced} of {flows} transfers. Its log:\n{log}"
            );
            metrics.total("longhaul_port_capture_lapses_total", &[])
        };
        self.gateways.iter_mut().map(check).sum()
    }
}

/// Only `fixed` is told the path's rate.
fn rule(case: &Case, algorithm: &Algorithm) -> String {
    let (name, rate) = (algorithm.name(), case.path.rate.bits_per_second());
    let cap = algorithm.is_fixed().then(|| format!("{rate}bit"));
    let cap = cap.as_deref().unwrap_or("off");
    let shares = case.sharing != Sharing::None;
    let manages = case.sharing == Sharing::Managed;
    format!(
        "[default]\nalgorithm = {name:?}\nmax_rate = {cap:?}\nshared_bottleneck = {shares}\nmanage_downloads = {manages}\n"
    )
}

/// A file of settings without its interface.
fn tables(file: &str) -> &str {
    file.find("\n[default]")
        .map_or(file, |start| &file[start..])
}

//! A trial's network, with a gateway if the sender has one, and what they count.

use std::time::{Duration, Instant};
use std::{path, thread};

use anyhow::{Context, Result, ensure};

use super::{Case, Sender};
use crate::lab::emulator::Traffic;
use crate::lab::gateway::Gateway;
use crate::lab::host::{Connection, Family, Host};
use crate::lab::rule::DefaultRule;
use crate::lab::testbed::{Role, Testbed, Wan};
use crate::lab::traffic::{Load, Transfer};
use crate::units::Size;

/// Long enough for the flows before to have left the path.
const PAUSE_RTTS: u32 = 6;

pub struct Network {
    pub bed: Testbed,
    wan: Wan,
    gateway: Option<Gateway>,
}

/// Counted since the network was built.
pub struct Totals {
    pub traffic: Traffic,
    pub retransmissions: u64,
}

impl Network {
    pub fn build(case: &Case, seed: u64, binary: &path::Path) -> Result<Self> {
        let (bed, wan) = Testbed::emulated(Role::Router, &case.path, seed)?;
        if case.ecn {
            bed.client.ask_for_ecn()?;
            wan.rival.ask_for_ecn()?;
        }
        let gateway = match &case.sender {
            Sender::Direct(_) => None,
            Sender::Gateway(algorithm) => {
                let rule = DefaultRule {
                    algorithm,
                    shared_bottleneck: case.shared_bottleneck,
                    manage_downloads: case.manage_downloads,
                    link_rate: Some(case.path.rate),
                };
                Some(bed.start_gateway(binary, &rule.to_string())?)
            }
        };
        Ok(Self { bed, wan, gateway })
    }

    /// The sender's connections, then the rival's. They are opened together, to wait for one
    /// round trip only.
    pub fn connect(&self, case: &Case) -> Result<Vec<Connection>> {
        let client = self.client(case);
        let rival = case.rival.map(|linux| self.wan.rival.using(linux.name()));
        let hosts = [Some(&client), rival.as_ref()].into_iter().flatten();
        let openers =
            hosts.flat_map(|host| std::iter::repeat_n(host, case.workload.flows as usize));
        let server = &self.bed.server.using(case.sender.on_host().name());
        thread::scope(|scope| {
            let open = |host| scope.spawn(move || Host::connect_to(host, server, Family::V4));
            let opening: Vec<_> = openers.map(open).collect();
            let opened = opening.into_iter().map(|thread| thread.join().ok());
            opened
                .map(|ends| ends.context("a thread panicked")?)
                .collect()
        })
    }

    pub fn time_transfer(&self, case: &Case, size: Size) -> Result<Duration> {
        thread::sleep((case.path.rtt * PAUSE_RTTS).into());
        let began = Instant::now();
        let ends = self.client(case).connect_to(&self.bed.server, Family::V4)?;
        Transfer::start(&ends.opener, &ends.acceptor, Load::Bytes(size), 0)?.finish()?;
        Ok(began.elapsed())
    }

    fn client(&self, case: &Case) -> Host {
        self.bed.client.using(case.sender.on_host().name())
    }

    pub fn totals(&self) -> Result<Totals> {
        let traffic = self.wan.emulator.report()?;
        let retransmissions = match &self.gateway {
            None => self.bed.client.counter("TcpRetransSegs")?,
            Some(gateway) => {
                let name = "longhaul_retransmitted_segments_total";
                let total = gateway.metrics()?.sum(name, &[("leg", "wan")]);
                total.with_context(|| format!("the gateway has no {name}"))? as u64
            }
        };
        Ok(Totals {
            traffic,
            retransmissions,
        })
    }

    pub fn ensure_spliced(&mut self, case: &Case) -> Result<()> {
        let Some(gateway) = &mut self.gateway else {
            return Ok(());
        };
        gateway.ensure_spliced(case.workload.flows.into())?;
        ensure_never_stalled(gateway)
    }

    /// For a run in which some connections may not have got through their handshake.
    pub fn ensure_spliced_at_least(&mut self, flows: u64) -> Result<()> {
        let Some(gateway) = &mut self.gateway else {
            return Ok(());
        };
        gateway.process.ensure_running()?;
        ensure_never_stalled(gateway)?;
        let spliced = gateway.metrics()?.flows();
        ensure!(
            spliced >= flows,
            "the gateway spliced {spliced} of {flows} transfers. Its log:\n{}",
            gateway.process.log()
        );
        Ok(())
    }
}

impl Totals {
    /// The share of packets, in both directions, that the emulator delivered late.
    pub fn late_share_since(&self, before: &Self) -> f64 {
        let packets = |all: &Traffic| all.outbound.transmitted + all.inbound.transmitted;
        let carried = packets(&self.traffic) - packets(&before.traffic);
        (self.traffic.late - before.traffic.late) as f64 / carried.max(1) as f64
    }
}

fn ensure_never_stalled(gateway: &Gateway) -> Result<()> {
    let stalls = gateway
        .metrics()?
        .sum("longhaul_port_capture_lapses_total", &[]);
    let complaint = "the gateway stalled until traffic went around it: the machine is too busy";
    ensure!(stalls == Some(0.0), complaint);
    Ok(())
}
